-- The tap files that have been taken in, with one row for each service day in each.
CREATE TABLE tap_files (
    source_file VARCHAR, -- The tap file, within the taps folder.
    sha256 VARCHAR, -- The hash of the file's bytes.
    service_date DATE, -- The service day, which begins at the day_start setting.
    taps BIGINT -- How many of the file's rows belong to that day.
)
