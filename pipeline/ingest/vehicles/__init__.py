"""Reads positions, stop visits and performed trips: `reader` types one file, and `staging` dates its rows."""
