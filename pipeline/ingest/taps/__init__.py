"""Turns tap files into rides: `reader` types one file, and `days` builds one service date from all its files.

`headers`, `words`, `times` and `tides` serve the reader, and `matching` finds a day's ids in the feed.
"""
