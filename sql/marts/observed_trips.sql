-- Each trip that the taps show to have run. One that carried nobody leaves no trace.
CREATE TABLE observed_trips (
    service_date DATE, -- The service day, which begins at the day_start setting.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    pattern_id VARCHAR, -- The route's sequence of stops, as in pattern_stops.
    trip INTEGER, -- The number of the bus's trip within its day.
    departure_s INTEGER, -- When it left the first stop, in seconds of the service day.
    running_s INTEGER, -- How long it took to the last.
    seen_share DOUBLE, -- The share of that time between its first tap and its last.
    boardings INTEGER, -- Riders who got on.
    peak_load INTEGER -- The most riders aboard at once.
)
