WITH sums AS (FROM read_parquet($wait_sums)),

methods AS (
    SELECT route_id, first(method ORDER BY riders DESC, method) AS method, sum(riders) AS riders
    FROM (SELECT route_id, method, sum(riders) AS riders FROM sums GROUP BY ALL)
    GROUP BY ALL
)

SELECT
    $day_type AS day_type,
    route_id,
    sum(total_s) / sum(sums.riders) AS wait_s,
    sum(sums.riders) / methods.riders AS probability,
    methods.method
FROM sums JOIN methods USING (route_id)
GROUP BY route_id, bin, methods.method, methods.riders
ORDER BY route_id, bin
