-- Runs from one recorded visit to the next that have no wait for a published time in them, summed by hour.
WITH visits AS (
    SELECT
        *,
        -- Where all of a trip's stops are timepoints, the feed singles out none to wait at.
        position = 0 OR (is_timepoint AND NOT bool_and(is_timepoint) OVER (PARTITION BY trip)) AS may_wait
    FROM read_parquet($stop_visits, hive_partitioning = false)
),

counted AS (
    SELECT *, sum(may_wait::INTEGER) OVER (PARTITION BY trip ORDER BY position) AS waits_so_far
    FROM visits
),

runs AS (
    SELECT
        stop_id AS from_stop_id,
        lead(stop_id) OVER onward AS to_stop_id,
        departure_s // 3600 AS hour,
        lead(arrival_s) OVER onward - departure_s AS seconds,
        lead(waits_so_far - may_wait::INTEGER) OVER onward > waits_so_far AS passes_a_wait,
        -- Taps do not show when a bus that waited left.
        may_wait AND method = 'taps' AS has_guessed_start
    FROM counted
    WHERE method IN ('reported', 'positions', 'taps')
    WINDOW onward AS (PARTITION BY trip ORDER BY position)
)

SELECT from_stop_id, to_stop_id, hour, count(*) AS runs, sum(seconds)::BIGINT AS seconds
FROM runs
WHERE seconds > 0 AND NOT passes_a_wait AND NOT has_guessed_start
GROUP BY ALL
ORDER BY ALL
