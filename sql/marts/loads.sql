-- The real loads of each pattern at each stop, over a day.
CREATE TABLE loads (
    service_date DATE, -- The service day, which begins at the day_start setting.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    pattern_id VARCHAR, -- The route's sequence of stops, as in pattern_stops.
    position INTEGER, -- The stop's place in the pattern, from 0.
    stop_id VARCHAR, -- The stop, as in stops.txt.
    boardings INTEGER, -- Riders who got on.
    alightings INTEGER, -- Riders who got off.
    mean_load DOUBLE, -- Riders aboard the mean bus as it left.
    peak_load INTEGER -- Riders aboard the fullest.
)
