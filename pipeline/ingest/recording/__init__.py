"""Records vehicle positions from a GTFS-Realtime address, into files that are then taken in like any others."""
