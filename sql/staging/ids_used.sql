-- Every id that the day's files use, to be matched with the feed's.
WITH used AS (
    SELECT 'stop' AS kind, source_file, board_stop_id AS text FROM staged
    UNION ALL SELECT 'stop', source_file, alight_stop_id FROM staged
    UNION ALL SELECT 'route', source_file, route_id FROM staged
    UNION ALL SELECT 'trip', source_file, trip_id FROM staged WHERE route_id IS NULL
)

SELECT kind, source_file, text, count(*) AS taps FROM used WHERE text IS NOT NULL GROUP BY ALL
