"""What goes out: GTFS, version folders, promotions, reports and the warehouse."""
