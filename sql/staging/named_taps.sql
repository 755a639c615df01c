-- The day's rows under the feed's ids, each with the first reason to reject it.
CREATE TABLE named AS
WITH stop_ids AS (FROM ids WHERE kind = 'stop')

SELECT
    staged.* EXCLUDE (trip_id, fault) REPLACE (
        coalesce(route.id, CASE WHEN trip.fault IS NULL THEN trip.id END) AS route_id,
        board.id AS board_stop_id,
        alight.id AS alight_stop_id
    ),
    NULL::VARCHAR AS alight_source_file,
    NULL::BIGINT AS alight_source_line,
    CASE
        WHEN staged.fault IS NOT NULL THEN staged.fault
        -- Many readers do not know the route at a tap-out. The tap-in does.
        WHEN board.id IS NULL OR (coalesce(route.id, trip.id) IS NULL AND staged.kind <> 'out') THEN 'missing_value'
        WHEN coalesce(board.fault, alight.fault) IS NOT NULL THEN coalesce(board.fault, alight.fault) || '_stop'
        WHEN coalesce(route.fault, trip.fault) IS NOT NULL THEN coalesce(route.fault, trip.fault) || '_route'
        WHEN staged.alight_at < staged.board_at THEN 'time_reversed'
    END AS reason
FROM staged
LEFT JOIN stop_ids AS board ON board.source_file = staged.source_file AND board.text = staged.board_stop_id
LEFT JOIN stop_ids AS alight ON alight.source_file = staged.source_file AND alight.text = staged.alight_stop_id
LEFT JOIN (FROM ids WHERE kind = 'route') AS route
    ON route.source_file = staged.source_file AND route.text = staged.route_id
LEFT JOIN (FROM ids WHERE kind = 'trip') AS trip ON trip.source_file = staged.source_file AND trip.text = staged.trip_id;

DROP TABLE staged
