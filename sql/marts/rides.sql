-- Every ride that was accepted, as it was tapped. Days that failed their checks are here too.
CREATE TABLE rides (
    service_date DATE, -- The service day, which begins at the day_start setting.
    card_key VARCHAR, -- A keyed hash of the card id: the same for one card throughout this workspace.
    route_id VARCHAR, -- The route, as in routes.txt; null if the taps name no route and no trip.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    vehicle_id VARCHAR, -- The bus, if the taps name it.
    board_stop_id VARCHAR, -- Where the rider tapped in; null if the taps do not say.
    board_time TIMESTAMP, -- When, in the feed's time zone.
    alight_stop_id VARCHAR, -- Where the rider tapped out; null if they did not.
    alight_time TIMESTAMP, -- When, in the feed's time zone.
    board_s INTEGER, -- The tap-in, in seconds of the service day.
    alight_s INTEGER, -- The tap-out, likewise.
    source_file VARCHAR, -- The tap file, within the taps folder.
    source_line BIGINT, -- The line of that file, or the row of a Parquet file or a sheet, from 1. The riders of one row share it.
    alight_source_file VARCHAR, -- The file of the tap-out, if it was a row of its own.
    alight_source_line BIGINT -- Its line there.
)
