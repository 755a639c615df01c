-- The mean time from each stop to the next, by quarter hour, from the days that the latest plan learned from.
CREATE TABLE link_times (
    day_type VARCHAR, -- weekday, saturday or sunday. A holiday counts as a Sunday.
    from_stop_id VARCHAR, -- The stop where the link begins.
    to_stop_id VARCHAR, -- The next stop.
    start_s INTEGER, -- When the period begins, in seconds of the service day.
    end_s INTEGER, -- When it ends.
    seconds DOUBLE, -- From arrival at the one to arrival at the other.
    observations INTEGER, -- The buses that were timed over the link in this period.
    method VARCHAR -- visits or wang; or timetable for a link that nobody rode.
)
