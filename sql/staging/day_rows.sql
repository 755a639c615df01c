-- The day's rides, or its rejected rows, as they are stored.
SELECT
    $service_date::DATE AS service_date,
    card_key,
    route_id,
    trip_id,
    direction_id,
    vehicle_id,
    board_stop_id,
    timezone($zone, make_timestamptz(board_at * 1000000)) AS board_time,
    alight_stop_id,
    timezone($zone, make_timestamptz(alight_at * 1000000)) AS alight_time,
    (board_at - $midnight_at)::INTEGER AS board_s,
    try_cast(alight_at - $midnight_at AS INTEGER) AS alight_s,
    board_lat,
    board_lon,
    alight_lat,
    alight_lon,
    source_file,
    source_line,
    rider_number,
    alight_source_file,
    alight_source_line,
    reason
FROM named
WHERE (reason IS NOT NULL) = $rejected
