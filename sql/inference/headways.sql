-- Over all the stops of a pattern, by the hour in which the bus called.
SELECT
    service_date, route_id, direction_id, pattern_id,
    time_s // 3600 AS hour,
    count(*) AS visits,
    avg(headway_s) AS mean_headway_s,
    stddev_pop(headway_s) / nullif(avg(headway_s), 0) AS headway_cv,
    avg(is_bunched::INTEGER) AS bunched_share
FROM bus_visits
WHERE headway_s IS NOT NULL
GROUP BY ALL
ORDER BY ALL
