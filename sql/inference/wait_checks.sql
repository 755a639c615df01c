-- Transfer waits are measured, not inferred, so they check each route's inferred mean.
WITH inferred AS (SELECT route_id, sum(total_s) / sum(riders) AS mean_wait_s FROM read_parquet($wait_sums) GROUP BY ALL),

measured AS (
    SELECT route_id, sum(wait_s * transfers) / sum(transfers) AS transfer_wait_s, sum(transfers)::BIGINT AS transfers
    FROM read_parquet($transfer_waits)
    GROUP BY ALL
)

SELECT
    $day_type AS day_type, route_id, mean_wait_s, transfer_wait_s, coalesce(transfers, 0) AS transfers,
    abs(transfer_wait_s - mean_wait_s) <= 0.25 * mean_wait_s + 30 AS agrees
FROM inferred LEFT JOIN measured USING (route_id)
ORDER BY route_id
