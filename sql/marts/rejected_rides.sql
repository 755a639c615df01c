-- Every row of a tap file that did not become part of a ride, with the reason.
CREATE TABLE rejected_rides (
    service_date DATE, -- The service day, which begins at the day_start setting.
    reason VARCHAR, -- Such as duplicate, unknown_stop or time_reversed.
    source_file VARCHAR, -- The tap file, within the taps folder.
    source_line BIGINT, -- The line of that file, or the row of a Parquet file or a sheet, from 1.
    card_key VARCHAR, -- A keyed hash of the card id: the same for one card throughout this workspace.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    vehicle_id VARCHAR, -- The bus, if the taps name it.
    board_stop_id VARCHAR, -- Where the rider tapped in.
    board_time TIMESTAMP, -- When, in the feed's time zone.
    alight_stop_id VARCHAR, -- Where the rider tapped out; null if they did not.
    alight_time TIMESTAMP -- When, in the feed's time zone.
)
