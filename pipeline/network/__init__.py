"""GTFS in: a feed's stop patterns, its terminals, and the service of a date."""
