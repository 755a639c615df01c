-- How long each pattern takes from end to end, by the hour in which it leaves.
CREATE TABLE running_times (
    day_type VARCHAR, -- weekday, saturday or sunday. A holiday counts as a Sunday.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    pattern_id VARCHAR, -- The route's sequence of stops, as in pattern_stops.
    start_s INTEGER, -- When the period begins, in seconds of the service day.
    end_s INTEGER, -- When it ends.
    mean_s INTEGER, -- The mean, from link_times.
    median_s INTEGER, -- The median.
    p85_s INTEGER, -- The 85th percentile, which padded layovers allow for.
    trips INTEGER, -- The trips that were observed within an hour of the period.
    method VARCHAR -- Whose spread is used: the hour's, the pattern's or the network's; or mean if none is known.
)
