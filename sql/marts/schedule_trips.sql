-- The trips of every version.
CREATE TABLE schedule_trips (
    plan VARCHAR, -- The plan's name in taptable.toml.
    version VARCHAR, -- The version's name: its service date, and a hash of its content.
    service_date DATE, -- The date that the version was planned for.
    trip_id VARCHAR, -- The trip, in the version's feed.
    block_id VARCHAR, -- The bus's day that it is part of.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    pattern_id VARCHAR, -- The route's sequence of stops, as in pattern_stops.
    from_stop_id VARCHAR, -- Its first stop.
    to_stop_id VARCHAR, -- Its last.
    departure_s INTEGER, -- When it leaves the first, in seconds of the service day.
    arrival_s INTEGER, -- When it reaches the last.
    peak_load INTEGER, -- The most riders aboard at once, on the day that it was scored on. Null without taps.
    is_overloaded BOOLEAN -- Whether it fills up, by the plan's capacity. Null without taps.
)
