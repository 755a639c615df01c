"""Infers where riders got off, and links their rides into journeys."""
