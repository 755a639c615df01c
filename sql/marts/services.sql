-- The candidate departures for the latest planned date: one each minute, on each pattern that runs.
CREATE TABLE services (
    service_date DATE, -- The service day, which begins at the day_start setting.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    pattern_id VARCHAR, -- The route's sequence of stops, as in pattern_stops.
    departure_s INTEGER, -- When it would leave the first stop, in seconds of the service day.
    arrival_s INTEGER, -- When it would reach the last.
    riders DOUBLE -- The riders a day whom it could serve within the default plan's threshold.
)
