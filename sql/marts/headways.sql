-- The real headways of each pattern in each hour, over all its stops.
CREATE TABLE headways (
    service_date DATE, -- The service day, which begins at the day_start setting.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    pattern_id VARCHAR, -- The route's sequence of stops, as in pattern_stops.
    hour INTEGER, -- The hour of the service day in which the buses called.
    visits INTEGER, -- How many headways were measured.
    mean_headway_s DOUBLE, -- Their mean.
    headway_cv DOUBLE, -- Their standard deviation over their mean: 0 is perfectly even.
    bunched_share DOUBLE -- The share that are under a quarter of the mean.
)
