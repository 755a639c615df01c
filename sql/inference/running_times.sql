-- The spread of running times about their mean, from the narrowest group with 20 trips to show it.
WITH paces AS (SELECT pattern, departure_s // 3600 AS hour, running_s / greatest(mean_s, 1) AS pace FROM observed),

by_hour AS (
    SELECT typical.pattern, typical.hour, quantile_cont(pace, [0.5, 0.85]) AS paces, count(*) AS trips
    FROM typical JOIN paces ON paces.pattern = typical.pattern AND abs(paces.hour - typical.hour) <= 1
    GROUP BY ALL
),

by_pattern AS (SELECT pattern, quantile_cont(pace, [0.5, 0.85]) AS paces, count(*) AS trips FROM paces GROUP BY ALL),

by_network AS (SELECT quantile_cont(pace, [0.5, 0.85]) AS paces, count(*) AS trips FROM paces),

chosen AS (
    SELECT
        typical.*,
        coalesce(by_hour.trips, 0) AS trips,
        CASE
            WHEN by_hour.trips >= 20 THEN {'paces': by_hour.paces, 'method': 'hour'}
            WHEN by_pattern.trips >= 20 THEN {'paces': by_pattern.paces, 'method': 'pattern'}
            WHEN by_network.trips >= 20 THEN {'paces': by_network.paces, 'method': 'network'}
            ELSE {'paces': [1.0, 1.0]::DOUBLE[], 'method': 'mean'}
        END AS spread
    FROM typical LEFT JOIN by_hour USING (pattern, hour) LEFT JOIN by_pattern USING (pattern) CROSS JOIN by_network
)

SELECT
    $day_type AS day_type, route_id, direction_id, pattern_id,
    hour * 3600 AS start_s,
    hour * 3600 + 3600 AS end_s,
    mean_s,
    round(mean_s * spread.paces[1])::INTEGER AS median_s,
    round(mean_s * spread.paces[2])::INTEGER AS p85_s,
    trips,
    spread.method AS method
FROM chosen
ORDER BY pattern, hour
