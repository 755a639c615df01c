-- The day's rows under the feed's ids, each with the first reason to reject it.
CREATE TABLE named AS
WITH stop_ids AS (FROM ids WHERE kind = 'stop'),

trip_ids AS (
    SELECT source_file, text, of_route.fault, of_route.id AS route_id, CASE WHEN own.fault IS NULL THEN own.id END AS id
    FROM (FROM ids WHERE kind = 'trip') AS of_route
    LEFT JOIN (FROM ids WHERE kind = 'trip_id') AS own USING (source_file, text)
),

matched AS (
    SELECT
        staged.* REPLACE (
            -- Many readers do not know the route at a tap-out, or make one up. The tap-in knows it.
            coalesce(
                CASE WHEN route.fault IS NULL OR staged.kind <> 'out' THEN route.id END,
                CASE WHEN trip.fault IS NULL THEN trip.route_id END
            ) AS route_id,
            CASE WHEN coalesce(route.id = trip.route_id, true) THEN trip.id END AS trip_id,
            board.id AS board_stop_id,
            alight.id AS alight_stop_id
        ),
        coalesce(board.fault, alight.fault) AS stop_fault,
        route.fault AS route_fault,
        coalesce(trip.fault, CASE WHEN trip.id IS NULL AND trip_id_performed IS NOT NULL THEN 'unknown' END) AS trip_fault,
        vehicle_id IS NOT NULL OR board_lat IS NOT NULL AS can_be_placed
    FROM staged
    LEFT JOIN stop_ids AS board ON board.source_file = staged.source_file AND board.text = staged.board_stop_id
    LEFT JOIN stop_ids AS alight ON alight.source_file = staged.source_file AND alight.text = staged.alight_stop_id
    LEFT JOIN (FROM ids WHERE kind = 'route') AS route
        ON route.source_file = staged.source_file AND route.text = staged.route_id
    LEFT JOIN trip_ids AS trip ON trip.source_file = staged.source_file AND trip.text = staged.trip_id
),

with_stops AS (
    SELECT matched.* REPLACE (coalesce(board_stop_id, by_sequence.stop_id, by_order.stop_id) AS board_stop_id)
    FROM matched
    LEFT JOIN trip_stops AS by_sequence
        ON by_sequence.trip_id = matched.trip_id AND by_sequence.stop_sequence = matched.stop_sequence
    LEFT JOIN trip_stops AS by_order
        ON by_order.trip_id = matched.trip_id AND by_order.trip_stop_sequence = matched.trip_stop_sequence
)

SELECT
    source_file, source_line, kind, card_key, route_id, trip_id, direction_id, vehicle_id,
    board_stop_id, alight_stop_id, board_at, alight_at, board_lat, board_lon, alight_lat, alight_lon, num_riders,
    1::SMALLINT AS rider_number,
    NULL::VARCHAR AS alight_source_file,
    NULL::BIGINT AS alight_source_line,
    CASE
        WHEN fault IS NOT NULL THEN fault
        WHEN num_riders = 0 AND kind <> 'out' THEN 'not_a_tap'
        WHEN num_riders < 0 AND kind <> 'out' THEN 'bad_count'
        -- A vehicle or coordinates stand in for a stop and a route.
        WHEN NOT can_be_placed AND board_stop_id IS NULL THEN CASE
            WHEN coalesce(stop_sequence, trip_stop_sequence) IS NULL THEN 'missing_value'
            WHEN trip_id IS NOT NULL OR trip_fault IS NOT NULL THEN 'unknown_stop'
            ELSE 'missing_value'
        END
        WHEN NOT can_be_placed AND route_id IS NULL AND kind <> 'out' THEN coalesce(trip_fault || '_route', 'missing_value')
        WHEN stop_fault IS NOT NULL THEN stop_fault || '_stop'
        WHEN route_fault IS NOT NULL AND kind <> 'out' THEN route_fault || '_route'
        WHEN alight_at < board_at THEN 'time_reversed'
    END AS reason
FROM with_stops;

DROP TABLE staged;

-- No rider taps at over a hundred times of one day. Such an id is a driver's key, or stands for all who pay cash.
UPDATE named SET card_key = NULL
WHERE card_key IN (
    SELECT card_key FROM named
    WHERE card_key IN (SELECT card_key FROM named GROUP BY ALL HAVING count(*) > 100)
    GROUP BY ALL HAVING count(DISTINCT board_at) > 100
)
