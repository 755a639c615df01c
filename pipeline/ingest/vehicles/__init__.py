"""Files of vehicle positions, stop visits and performed trips: `reader` types one file."""
