-- The staged rows of one service date. A row that is a single tap has its stop and time under board_.
CREATE TABLE staged (
    source_file VARCHAR,
    source_line BIGINT,
    kind VARCHAR, -- ride, in, out, void, performed_trip, or another word for a row that has a fault
    card_key UBIGINT,
    route_id VARCHAR,
    trip_id VARCHAR,
    direction_id TINYINT,
    vehicle_id VARCHAR,
    board_stop_id VARCHAR,
    alight_stop_id VARCHAR,
    board_at BIGINT,
    alight_at BIGINT,
    fault VARCHAR,
    board_lat DOUBLE,
    board_lon DOUBLE,
    alight_lat DOUBLE,
    alight_lon DOUBLE,
    trip_id_performed VARCHAR,
    stop_sequence INTEGER, -- as in stop_times.txt
    trip_stop_sequence INTEGER, -- the stop's place in its trip, from 1
    num_riders SMALLINT, -- -1 if it cannot be read
    unknown_word VARCHAR,
    by_short_name BOOLEAN, -- true if the header says that routes go by their short names
    by_stop_code BOOLEAN -- likewise, stops by their codes
)
