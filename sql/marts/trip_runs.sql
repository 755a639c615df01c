-- Each scheduled trip of each day in stop_visits: whether it ran, and how long it took.
CREATE TABLE trip_runs (
    service_date DATE, -- The service day, which begins at the day_start setting.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    pattern_id VARCHAR, -- The route's sequence of stops, as in pattern_stops.
    trip_id VARCHAR, -- The trip, as in the feed that the day ran on.
    block_id VARCHAR, -- Its block there.
    vehicle_id VARCHAR, -- The bus that drove it, or most of it.
    status VARCHAR, -- ran; partial; missed, if the records would have shown it; or else unknown.
    scheduled_start_s INTEGER, -- The published departure, in seconds of the service day.
    scheduled_running_s INTEGER, -- The published time from end to end.
    start_s INTEGER, -- When it left the first stop that it is known to have served.
    running_s INTEGER -- The real time from end to end; null unless nearly all of it was seen.
)
