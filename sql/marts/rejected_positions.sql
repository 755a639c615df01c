-- Every row of a vehicle file that could not be used, with the reason.
CREATE TABLE rejected_positions (
    service_date DATE, -- The service day, which begins at the day_start setting.
    reason VARCHAR, -- Such as no_place or bad_time.
    source_file VARCHAR, -- The file, within the vehicles folder.
    source_line BIGINT, -- The line of that file, or the number of its GTFS-Realtime entity, from 1.
    vehicle_id VARCHAR -- The bus, if the row names it.
)
