-- One row for each check that applies to the day. `score` is the number that its limits apply to.
-- Scores leave out three standard deviations of chance, so small counts raise no alarm.
CREATE MACRO ratio_beyond_chance(observed, expected) AS
    1 + sign(observed - expected) * greatest(abs(observed - expected) - 3 * sqrt(expected), 0) / expected;
CREATE MACRO share_beyond_chance(part, whole) AS greatest(part - 3 * sqrt(part), 0) / whole;

WITH day AS (
    SELECT
        sum(rides) AS rides, sum(rejected) AS rejected, sum(duplicates) AS duplicates,
        sum(unpaired) AS unpaired, sum(impossible) AS impossible, sum(unplaced) AS unplaced,
        nullif(sum(rides + rejected + duplicates), 0) AS all_rows
    FROM counts
),

like_days AS (
    SELECT
        service_date, sum(unpaired) / sum(rides) AS unpaired_share,
        sum(if(route_id IS NULL, rides, 0)) / sum(rides) AS routeless_share
    FROM like_counts GROUP BY ALL HAVING sum(rides) > 0
),

-- Rides with no route count under '', for the day's checks alone. Routes can be compared only between days
-- that have much the same share of them. If most like days have not, all rides count under ''.
comparable_days AS (
    SELECT service_date FROM like_days
    WHERE abs(routeless_share - (SELECT coalesce(sum(rides) FILTER (route_id IS NULL) / nullif(sum(rides), 0), 0) FROM counts)) <= 0.1
),

comparison AS (SELECT 2 * (SELECT count(*) FROM comparable_days) >= (SELECT count(*) FROM like_days) AS by_route),

hours AS (
    SELECT coalesce(if(by_route, route_id, NULL), '') AS route_id, quarter // 4 AS hour, sum(rides) AS rides
    FROM counts, comparison WHERE quarter IS NOT NULL GROUP BY ALL
),

like_hours AS (
    SELECT service_date, coalesce(if(by_route, route_id, NULL), '') AS route_id, quarter // 4 AS hour, sum(rides) AS rides
    FROM like_counts, comparison
    WHERE quarter IS NOT NULL AND (service_date IN (FROM comparable_days) OR NOT by_route)
    GROUP BY ALL
),

-- A route is compared with the like days on which it had rides, so a long outage never becomes the norm.
like_routes AS (SELECT service_date, route_id, sum(rides) AS rides FROM like_hours GROUP BY ALL),

routes AS (
    SELECT route_id, coalesce(seen.rides, 0) AS rides, usual.rides AS expected
    FROM (SELECT route_id, median(rides) AS rides FROM like_routes WHERE route_id <> '' GROUP BY ALL) AS usual
    LEFT JOIN (SELECT route_id, sum(rides) AS rides FROM hours GROUP BY ALL) AS seen USING (route_id)
    WHERE seen.rides > 0 OR route_id IN (SELECT route_id FROM scheduled) OR NOT EXISTS (FROM scheduled)
),

routeless AS (
    SELECT (SELECT coalesce(sum(rides), 0) FROM hours WHERE route_id = '') AS rides, median(usual.rides) AS expected
    FROM (SELECT sum(if(route_id = '', rides, 0)) AS rides FROM like_routes GROUP BY service_date) AS usual
),

route_hours AS (
    SELECT route_id, hour, coalesce(any_value(hours.rides), 0) AS rides, median(coalesce(like_hours.rides, 0)) AS expected
    FROM like_routes
    JOIN (SELECT DISTINCT route_id, hour FROM like_hours) USING (route_id)
    LEFT JOIN like_hours USING (service_date, route_id, hour)
    LEFT JOIN hours USING (route_id, hour)
    WHERE (route_id, hour) IN (SELECT (route_id, hour) FROM scheduled) OR NOT EXISTS (FROM scheduled)
        OR (route_id = '' AND hour IN (SELECT hour FROM scheduled))
    GROUP BY route_id, hour
),

network_hours AS (SELECT hour, sum(rides) AS rides, sum(expected) AS expected FROM route_hours GROUP BY ALL),

-- While at least half of the routes are well, an outage counts against its route and not against the day.
sound_routes AS (
    SELECT *, ratio_beyond_chance(rides, expected) < $route_outage_ratio AS is_out FROM routes
    QUALIFY NOT coalesce(is_out, false) OR avg(is_out::INTEGER) OVER () > 0.5
),

day_checks (check_name, observed, expected, score) AS (
    SELECT 'has_rides', rides, 1, rides FROM day
    UNION ALL
    SELECT 'stray_day', rides, $other_days_rides, rides / $other_days_rides FROM day WHERE $other_days_rides >= 200
    UNION ALL
    SELECT 'volume', sum(rides), sum(expected), ratio_beyond_chance(sum(rides), nullif(sum(expected), 0))
    FROM (SELECT rides, expected FROM sound_routes UNION ALL FROM routeless)
    UNION ALL
    SELECT 'empty_hours', sum(if(rides = 0 AND expected >= 25, expected, 0)) / nullif(sum(expected), 0) AS share, 0, share
    FROM network_hours
    UNION ALL
    SELECT 'rejected_share', rejected / all_rows, 0, share_beyond_chance(rejected, all_rows) FROM day
    UNION ALL
    SELECT 'duplicate_share', duplicates / all_rows, 0, share_beyond_chance(duplicates, all_rows) FROM day
    UNION ALL
    -- With no like day, a system that has no tap-outs at all is taken to be meant so.
    SELECT
        'unpaired_share', unpaired / rides,
        coalesce(like_share, if(unpaired = rides, 1, 0.1)) AS usual,
        greatest(share_beyond_chance(unpaired, rides) - usual, 0)
    FROM day, (SELECT median(unpaired_share) AS like_share FROM like_days) WHERE rides > 0
    UNION ALL
    SELECT 'impossible_speed_share', impossible / rides, 0, share_beyond_chance(impossible, rides) FROM day WHERE rides > 0
    UNION ALL
    SELECT 'unplaced_share', unplaced / rides, 0, share_beyond_chance(unplaced, rides) FROM day WHERE unplaced > 0
    UNION ALL
    SELECT 'clock_shift_s', $clock_shift_s::INTEGER, 0, abs($clock_shift_s::INTEGER)
    UNION ALL
    SELECT 'outside_service_share', outside / rides, 0, share_beyond_chance(outside, rides)
    FROM (SELECT sum(if(hour IN (SELECT hour FROM scheduled), 0, rides)) AS outside, sum(rides) AS rides FROM hours)
    WHERE EXISTS (FROM scheduled)
    UNION ALL
    SELECT 'schema_change', $changed_columns::INTEGER, 0, $changed_columns::INTEGER
    UNION ALL
    SELECT 'unknown_words', $unknown_words::BIGINT, 0, $unknown_words::BIGINT
),

route_checks (check_name, route_id, observed, expected, score) AS (
    SELECT 'missing_route', route_id, rides, expected, rides FROM routes WHERE expected >= 20
    UNION ALL
    SELECT 'route_volume', route_id, rides, expected, ratio_beyond_chance(rides, expected) FROM routes WHERE rides > 0
    UNION ALL
    SELECT
        'route_empty_hours', route_id,
        sum(if(rides = 0 AND expected >= 25, expected, 0)) / nullif(sum(expected), 0) AS share, 0, share
    FROM route_hours WHERE route_id <> '' GROUP BY route_id HAVING sum(rides) > 0
)

SELECT check_name, route_id, observed::DOUBLE AS observed, expected::DOUBLE AS expected, score::DOUBLE AS score
FROM (FROM day_checks UNION ALL BY NAME FROM route_checks)
WHERE score IS NOT NULL
ORDER BY route_id NULLS FIRST, check_name
