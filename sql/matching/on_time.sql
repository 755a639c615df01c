-- A bus does not leave its last stop, and a time that lies beyond all records of the bus is only a guess.
WITH departures AS (
    SELECT *, round(departure_s) - scheduled_s AS delay_s
    FROM visits WHERE is_timepoint AND NOT is_last AND method <> 'extrapolated'
)

SELECT
    $service_date::DATE AS service_date,
    calls.route_id, calls.direction_id, calls.stop_id,
    scheduled_s // 3600 AS hour,
    count(*) AS departures,
    count(*) FILTER (delay_s < -$early_s) AS early,
    count(*) FILTER (delay_s BETWEEN -$early_s AND $late_s) AS on_time,
    count(*) FILTER (delay_s > $late_s) AS late,
    round(avg(delay_s), 1) AS mean_delay_s
FROM departures JOIN calls USING (call)
GROUP BY ALL
ORDER BY ALL
