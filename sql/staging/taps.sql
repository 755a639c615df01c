-- One file's rows, pseudonymised. Card ids go no further than the first SELECT.
CREATE TABLE taps AS
SELECT
    * EXCLUDE (card_id, malformed, bad_time),
    -- A keyed SHA-256. The key has a fixed length and the hash is cut short, so it cannot be extended.
    ('0x' || sha256($secret || card_id)[:16])::UBIGINT AS card_key,
    CASE
        WHEN malformed THEN 'malformed_row'
        WHEN kind IN ('other', 'void') THEN 'not_a_tap'
        WHEN kind IN ('denied', 'voided') THEN kind
        WHEN bad_time THEN 'bad_time'
        WHEN board_at IS NULL OR kind = 'blank' THEN 'missing_value'
        WHEN kind = 'unknown' THEN 'unknown_word'
    END AS fault
FROM tap_file;

-- A tap-out belongs to the day of its tap-in.
UPDATE taps SET service_date = earlier.tap_in_date
FROM (
    SELECT rowid AS tap, lag(service_date) OVER card AS tap_in_date
    FROM taps
    WHERE kind IN ('in', 'out') AND card_key IS NOT NULL AND fault IS NULL
    WINDOW card AS (PARTITION BY card_key ORDER BY board_at, kind)
    QUALIFY kind = 'out' AND lag(kind) OVER card = 'in' AND board_at - lag(board_at) OVER card <= 4 * 3600
) AS earlier
WHERE taps.rowid = earlier.tap AND taps.service_date <> earlier.tap_in_date;

-- A row whose cells may have slipped could have its card id in any of them, so it keeps none.
-- It counts against the day that most of its file is about.
UPDATE taps SET
    route_id = NULL, trip_id = NULL, vehicle_id = NULL, board_stop_id = NULL, alight_stop_id = NULL,
    board_at = NULL, alight_at = NULL,
    service_date = (
        SELECT service_date FROM taps WHERE service_date IS NOT NULL
        GROUP BY ALL ORDER BY count(*) DESC, service_date LIMIT 1
    )
WHERE fault = 'malformed_row' OR board_at IS NULL;

SELECT service_date, count(*) FILTER (kind <> 'performed_trip') AS taps FROM taps GROUP BY ALL ORDER BY ALL
