-- Every id that the day's files use, to be matched with the feed's.
-- `is_other_name` is true if its header says that it is a stop's code or a route's short name.
WITH used AS (
    SELECT 'stop' AS kind, source_file, board_stop_id AS text, by_stop_code AS is_other_name FROM staged
    UNION ALL SELECT 'stop', source_file, alight_stop_id, by_stop_code FROM staged
    UNION ALL SELECT 'route', source_file, route_id, by_short_name FROM staged
    UNION ALL SELECT 'trip', source_file, trip_id, NULL FROM staged
)

SELECT kind, source_file, text, count(*) AS taps, count(is_other_name) > 0 AS is_other_name
FROM used WHERE text IS NOT NULL GROUP BY ALL
