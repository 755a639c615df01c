"""Shared feeder buses to one hub: Ning's JUST framework, and a search that improves on it."""
