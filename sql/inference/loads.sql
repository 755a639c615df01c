SELECT
    service_date, route_id, direction_id, pattern_id, position, stop_id,
    sum(boardings)::INTEGER AS boardings,
    sum(alightings)::INTEGER AS alightings,
    avg(load) AS mean_load,
    max(load) AS peak_load
FROM bus_visits
GROUP BY ALL
ORDER BY ALL
