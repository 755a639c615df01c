-- Wang's samples of waiting: a card leaves one bus, and boards another route at the same stop within 30 minutes.
SELECT earlier.card_key, earlier.route_id AS from_route_id, later.board_stop_id AS stop_id, later.route_id,
    later.board_s - earlier.alight_s AS wait_s
FROM read_parquet($rides) AS earlier
JOIN read_parquet($rides) AS later ON later.card_key = earlier.card_key AND later.board_stop_id = earlier.alight_stop_id
WHERE later.route_id <> earlier.route_id AND later.board_s > earlier.board_s
    AND later.board_s - earlier.alight_s BETWEEN 0 AND 1800
    AND NOT list_contains($left_out::VARCHAR[], later.route_id)
