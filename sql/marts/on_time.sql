-- Departures from timepoints that were early, on time and late, by the limits under [punctuality].
CREATE TABLE on_time (
    service_date DATE, -- The service day, which begins at the day_start setting.
    route_id VARCHAR, -- The route, as in routes.txt.
    direction_id TINYINT, -- 0 or 1, as in trips.txt.
    stop_id VARCHAR, -- The timepoint.
    hour INTEGER, -- The hour of the published departure.
    departures INTEGER, -- How many were timed.
    early INTEGER, -- Those that left too early: by default, by over a minute.
    on_time INTEGER, -- Those that were neither early nor late.
    late INTEGER, -- Those that left too late: by default, by over five minutes.
    mean_delay_s DOUBLE -- Their mean time after the published one.
)
