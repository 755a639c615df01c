-- Each call of each bus at each stop, recovered from the taps or from its positions.
CREATE TABLE bus_visits (
    service_date DATE, -- The service day, which begins at the day_start setting.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    pattern_id VARCHAR, -- The route's sequence of stops, as in pattern_stops.
    trip INTEGER, -- The number of the bus's trip within its day.
    position INTEGER, -- The stop's place in the pattern, from 0.
    stop_id VARCHAR, -- The stop, as in stops.txt.
    time_s INTEGER, -- When the bus called, in seconds of the service day.
    is_seen BOOLEAN, -- Whether a tap or a position times it. If not, the time is filled in from the visits around it.
    headway_s INTEGER, -- The time since the pattern's bus before; null for the first.
    is_bunched BOOLEAN, -- Whether that is under a quarter of the hour's mean headway.
    boardings INTEGER, -- Riders who got on.
    alightings INTEGER, -- Riders who got off, estimates included.
    load INTEGER -- Riders aboard as it left.
)
