-- The riders of each day that has been learned from or scored on, with when they came to the stop.
CREATE TABLE passengers (
    service_date DATE, -- The service day, which begins at the day_start setting.
    route_id VARCHAR, -- The route, as in routes.txt.
    origin VARCHAR, -- The stop where the rider boarded.
    destination VARCHAR, -- The stop where they alighted, tapped or estimated.
    arrival_s INTEGER, -- When they came to the origin, in seconds of the service day. It is drawn, not observed.
    board_s INTEGER, -- When their bus called there.
    destination_method VARCHAR, -- tap_out; or an estimate from next_boarding, other_days, like_riders or route_only.
    is_expansion BOOLEAN, -- Whether the row is a copy that stands in for a rider who paid cash.
    source_file VARCHAR, -- The tap file, within the taps folder.
    source_line BIGINT, -- The line of that file, or the row of a Parquet file or a sheet, from 1.
    journey_id BIGINT, -- The journey, as in legs.
    leg_number SMALLINT, -- The ride's place in it, from 1.
    wanted_s INTEGER, -- When they wanted to go. It is drawn too, and is earlier than arrival_s if they stayed away.
    is_timed BOOLEAN -- Whether they are taken to have gone by the timetable.
)
