SELECT
    service_date, route_id, direction_id, pattern_id, trip,
    min(time_s) AS departure_s,
    max(time_s) - min(time_s) AS running_s,
    (max(time_s) FILTER (is_seen) - min(time_s) FILTER (is_seen)) / greatest(max(time_s) - min(time_s), 1) AS seen_share,
    sum(boardings)::INTEGER AS boardings,
    max(load) AS peak_load
FROM bus_visits
GROUP BY ALL
ORDER BY trip
