-- A void cancels its card's last transaction that still stands, if that was within half an hour, on the same vehicle.
-- The transaction may be a top-up, and then no ride is lost. Rows with no card go by their vehicle.
UPDATE named SET reason = 'voided'
WHERE reason IS NULL AND rowid IN (
    WITH voids AS (SELECT card_key, vehicle_id FROM named WHERE kind = 'void'),

    -- Copies of one row are one transaction.
    transactions AS (
        SELECT
            coalesce(card_key::VARCHAR, 'on ' || vehicle_id) AS payer, board_at, kind, kind = 'void' AS is_void,
            min(vehicle_id) AS vehicle_id, list(rowid) AS copies, min((source_file, source_line)) AS place
        FROM named
        WHERE EXISTS (FROM voids) AND kind <> 'denied' AND board_at IS NOT NULL AND (
            card_key IN (SELECT card_key FROM voids)
            OR (card_key IS NULL AND vehicle_id IN (SELECT vehicle_id FROM voids WHERE card_key IS NULL))
        )
        GROUP BY payer, board_at, kind, CASE WHEN card_key IS NULL THEN rowid END
    ),

    -- Voids close transactions as brackets do: each has the depth of the one that it cancels.
    nested AS (
        SELECT *, row_number() OVER turns AS turn, sum(if(is_void, -1, 1)) OVER turns + is_void::INTEGER AS depth
        FROM transactions
        WINDOW turns AS (PARTITION BY payer ORDER BY board_at, is_void, place ROWS UNBOUNDED PRECEDING)
    )

    SELECT unnest(cancelled.copies)
    FROM (FROM nested WHERE is_void) AS void
    ASOF JOIN (FROM nested WHERE NOT is_void) AS cancelled
        ON void.payer = cancelled.payer AND void.depth = cancelled.depth AND void.turn > cancelled.turn
    WHERE void.board_at - cancelled.board_at <= 1800 AND coalesce(void.vehicle_id = cancelled.vehicle_id, true)
)
