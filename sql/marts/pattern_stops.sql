-- The stops of each pattern, in order. A pattern is one sequence of stops of one route and direction.
CREATE TABLE pattern_stops (
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    pattern_id VARCHAR, -- The route, the direction and a hash of the stops.
    position INTEGER, -- The stop's place in the pattern, from 0.
    stop_id VARCHAR -- The stop, as in stops.txt.
)
