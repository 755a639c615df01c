-- The scores of every timetable version, and of today's timetable on the same riders.
CREATE TABLE scorecards (
    plan VARCHAR, -- The plan's name in taptable.toml.
    version VARCHAR, -- The version's name: its service date, and a hash of its content.
    service_date DATE, -- The date that the version was planned for.
    timetable VARCHAR, -- current or planned.
    served_share DOUBLE, -- The share of riders whose bus comes within the threshold.
    mean_wait_s DOUBLE, -- The mean wait, counting an hour at most.
    p95_wait_s INTEGER, -- The wait that 95% of riders keep within.
    stranded_share DOUBLE, -- The share with no bus for an hour.
    overloaded_trip_share DOUBLE, -- The share of trips that are over capacity somewhere.
    trips INTEGER, -- Trips in the day.
    service_hours DOUBLE, -- Their running time.
    fleet INTEGER -- The buses that they need.
)
