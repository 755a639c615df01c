-- The time from each stop to the next, parted into standing and moving, by hour, from the days that the latest plan
-- learned from. The three parts add up to about the seconds of link_times.
CREATE TABLE moving_times (
    day_type VARCHAR, -- weekday, saturday or sunday. A holiday counts as a Sunday.
    from_stop_id VARCHAR, -- The stop where the link begins.
    to_stop_id VARCHAR, -- The next stop.
    start_s INTEGER, -- When the period begins, in seconds of the service day.
    end_s INTEGER, -- When it ends.
    dwell_s DOUBLE, -- The mean time at the first stop for riders to get on and off; null if no bus was timed.
    hold_s DOUBLE, -- The mean time there beyond that, waiting for the published time.
    moving_s DOUBLE, -- The mean time from leaving the one stop to reaching the other.
    moving_sd_s DOUBLE, -- Its standard deviation from bus to bus.
    observations INTEGER -- The buses that were timed over the link in this period.
)
