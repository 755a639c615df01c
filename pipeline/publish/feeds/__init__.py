"""GTFS and TODS out: a version's feed, the feed that is handed on, and the validator."""
