-- The vehicle files that have been taken in, with one row for each service day in each.
CREATE TABLE vehicle_files (
    source_file VARCHAR, -- The file, within the vehicles folder.
    sha256 VARCHAR, -- The hash of the file's bytes.
    service_date DATE, -- The service day, which begins at the day_start setting.
    records BIGINT -- How many of the file's rows belong to that day.
)
