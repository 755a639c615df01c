-- What the checks need of a day, by route and quarter hour. Rejected rows count under no route and no quarter.
WITH measured AS (
    SELECT
        named.*,
        -- The extra minute allows for clocks that keep whole minutes.
        sqrt((alight.x_m - board.x_m) ** 2 + (alight.y_m - board.y_m) ** 2) / (alight_at - board_at + 60) * 3.6 AS km_per_h
    FROM named
    LEFT JOIN stops AS board ON board.stop_id = named.board_stop_id
    LEFT JOIN stops AS alight ON alight.stop_id = named.alight_stop_id
)

SELECT
    CASE WHEN reason IS NULL THEN route_id END AS route_id,
    CASE WHEN reason IS NULL THEN ((board_at - $midnight_at) // 900)::INTEGER END AS quarter,
    count(*) FILTER (reason IS NULL) AS rides,
    count(*) FILTER (reason = 'duplicate') AS duplicates,
    count(*) FILTER (reason NOT IN ('duplicate', 'not_a_tap', 'denied', 'voided', 'unknown_word')) AS rejected,
    count(*) FILTER (reason IS NULL AND alight_stop_id IS NULL) AS unpaired,
    count(*) FILTER (reason IS NULL AND (km_per_h > 130 OR alight_at - board_at > 6 * 3600)) AS impossible
FROM measured
GROUP BY ALL
ORDER BY ALL
