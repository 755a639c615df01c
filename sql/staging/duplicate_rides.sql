-- A ride is a duplicate if its card has the same ride in another row, or a fuller record of it.
-- Without a card id, equal rows are different riders. Without a route or a stop, the vehicle tells rides apart.
UPDATE named SET reason = 'duplicate'
WHERE rowid IN (
    WITH repeated AS (
        SELECT card_key, board_at FROM named
        WHERE card_key IS NOT NULL AND reason IS NULL
        GROUP BY ALL HAVING count(*) > 1
    ),

    rides AS (
        SELECT named.rowid AS ride, *, (route_id IS NULL)::INTEGER + (board_stop_id IS NULL)::INTEGER AS blanks
        FROM named SEMI JOIN repeated USING (card_key, board_at)
        WHERE reason IS NULL
    )

    SELECT ride FROM rides
    WINDOW boarding AS (PARTITION BY card_key, board_at, route_id, board_stop_id, if(blanks > 0, vehicle_id, NULL))
    QUALIFY
        row_number() OVER (
            PARTITION BY card_key, board_at, route_id, board_stop_id, if(blanks > 0, vehicle_id, NULL), alight_stop_id, alight_at
            ORDER BY source_file, source_line
        ) > 1
        OR (alight_stop_id IS NULL AND count(alight_stop_id) OVER boarding > 0)
        OR blanks > min(blanks) OVER (PARTITION BY card_key, board_at, vehicle_id)
)
