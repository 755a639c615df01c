"""Tap files to rides: `reader` types one file, and `days` builds one service date from all its files."""
