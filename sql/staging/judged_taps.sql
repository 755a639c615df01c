-- A ride is a duplicate if its card has the same ride in another row, or a fuller record of it.
-- Without a card id, equal rows are different riders.
UPDATE named SET reason = 'duplicate'
WHERE rowid IN (
    WITH repeated AS (
        SELECT card_key, board_at FROM named
        WHERE card_key IS NOT NULL AND reason IS NULL
        GROUP BY ALL HAVING count(*) > 1
    )

    SELECT named.rowid
    FROM named SEMI JOIN repeated USING (card_key, board_at)
    WHERE reason IS NULL
    WINDOW boarding AS (PARTITION BY card_key, board_at, route_id, board_stop_id)
    QUALIFY
        row_number() OVER (
            PARTITION BY card_key, board_at, route_id, board_stop_id, alight_stop_id, alight_at
            ORDER BY source_file, source_line
        ) > 1
        OR (alight_stop_id IS NULL AND count(alight_stop_id) OVER boarding > 0)
)
