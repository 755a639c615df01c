-- The staged rows of one service date. A row that is a single tap has its stop and time under board_.
CREATE TABLE staged (
    source_file VARCHAR,
    source_line BIGINT,
    kind VARCHAR,
    card_key UBIGINT,
    route_id VARCHAR,
    trip_id VARCHAR,
    direction_id TINYINT,
    vehicle_id VARCHAR,
    board_stop_id VARCHAR,
    alight_stop_id VARCHAR,
    board_at BIGINT,
    alight_at BIGINT,
    fault VARCHAR
)
