-- Transfer waits are measured, and riders who change cannot time their arrival, so they check the inferred gaps.
WITH inferred AS (
    SELECT route_id, sum(total_s) / sum(riders) AS mean_wait_s, sum(gaps_s) / sum(riders) / 2 AS half_gap_s
    FROM read_parquet($wait_sums)
    GROUP BY ALL
),

measured AS (
    SELECT route_id, sum(wait_s * transfers) / sum(transfers) AS transfer_wait_s, sum(transfers)::BIGINT AS transfers
    FROM read_parquet($transfer_waits)
    GROUP BY ALL
)

SELECT
    $day_type AS day_type, route_id, mean_wait_s, transfer_wait_s, coalesce(transfers, 0) AS transfers,
    abs(transfer_wait_s - half_gap_s) <= 0.25 * half_gap_s + 30 AS agrees
FROM inferred LEFT JOIN measured USING (route_id)
ORDER BY route_id
