-- Single taps become rides: a tap-out joins the same card's tap-in just before it.

-- One tap sent twice counts once, whatever its transaction ids.
UPDATE named SET reason = 'duplicate'
WHERE rowid IN (
    SELECT rowid FROM named
    WHERE kind <> 'ride' AND card_key IS NOT NULL AND reason IS NULL
    QUALIFY row_number() OVER (
        PARTITION BY card_key, kind, board_at, board_stop_id, CASE WHEN board_stop_id IS NULL THEN vehicle_id END
        ORDER BY route_id, source_file, source_line
    ) > 1
);

CREATE TABLE pairs AS
WITH taps AS (
    SELECT
        rowid AS tap, *,
        -- Within one minute, a card may leave one bus and board the next, or ride for one stop.
        coalesce(
            nullif(min(route_id) OVER moment <> max(route_id) OVER moment, false),
            min(board_stop_id) OVER moment = max(board_stop_id) OVER moment,
            min(vehicle_id) OVER moment <> max(vehicle_id) OVER moment,
            false
        ) AS changes_bus
    FROM named
    WHERE kind <> 'ride' AND card_key IS NOT NULL AND reason IS NULL
    WINDOW moment AS (PARTITION BY card_key, board_at)
)

SELECT
    lag(tap) OVER card AS tap_in,
    tap AS tap_out,
    coalesce(
        if(lag(route_id) OVER card IS NULL, vehicle_id = lag(vehicle_id) OVER card, route_id = lag(route_id) OVER card), true
    ) AS agrees,
    board_stop_id AS stop_id, board_at AS tap_at, board_lat AS lat, board_lon AS lon, source_file, source_line
FROM taps
WINDOW card AS (PARTITION BY card_key ORDER BY board_at, (kind = 'in') = changes_bus, source_file, source_line)
QUALIFY kind = 'out' AND lag(kind) OVER card = 'in' AND board_at - lag(board_at) OVER card <= 4 * 3600;

UPDATE named SET
    alight_stop_id = pairs.stop_id,
    alight_at = pairs.tap_at,
    alight_lat = pairs.lat,
    alight_lon = pairs.lon,
    alight_source_file = pairs.source_file,
    alight_source_line = pairs.source_line
FROM pairs
WHERE named.rowid = pairs.tap_in AND pairs.agrees;

UPDATE named SET
    alight_stop_id = board_stop_id, alight_at = board_at, board_stop_id = NULL, board_at = NULL,
    alight_lat = board_lat, alight_lon = board_lon, board_lat = NULL, board_lon = NULL,
    reason = coalesce(
        reason, CASE WHEN rowid IN (SELECT tap_out FROM pairs WHERE NOT agrees) THEN 'route_mismatch' ELSE 'no_tap_in' END
    )
WHERE kind = 'out';

DELETE FROM named WHERE rowid IN (SELECT tap_out FROM pairs WHERE agrees)
