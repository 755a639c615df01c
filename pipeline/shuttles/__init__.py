"""Shared feeder buses and school shuttles: plans whose routes are made from nothing."""
