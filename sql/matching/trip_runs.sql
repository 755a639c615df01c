WITH driven AS (
    SELECT
        trip,
        count(*) AS stops_made,
        (min(departure_s) FILTER (NOT is_last))::INTEGER AS start_s,
        max(arrival_s)::INTEGER AS end_s,
        count(*) FILTER (method <> 'extrapolated') AS stops_timed
    FROM visits GROUP BY ALL
)

SELECT
    $service_date::DATE AS service_date,
    route_id, direction_id, pattern_id, trip_id, block_id, vehicle_id,
    CASE
        WHEN stops_made = stops THEN 'ran'
        WHEN stops_made > 0 THEN 'partial'
        WHEN would_show THEN 'missed'
        ELSE 'unknown'
    END AS status,
    scheduled_start_s,
    scheduled_end_s - scheduled_start_s AS scheduled_running_s,
    start_s,
    CASE WHEN stops_made = stops AND stops_timed >= 0.8 * stops THEN end_s - start_s END AS running_s
FROM trips LEFT JOIN driven USING (trip)
ORDER BY trip
