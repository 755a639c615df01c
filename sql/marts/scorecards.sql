-- The scores of every timetable version, and of today's timetable on the same riders.
CREATE TABLE scorecards (
    plan VARCHAR, -- The plan's name in taptable.toml.
    version VARCHAR, -- The version's name: its service date, and a hash of its content.
    service_date DATE, -- The date that the version was planned for.
    timetable VARCHAR, -- current or planned.
    served_share DOUBLE, -- The share of riders whose bus comes within the threshold.
    mean_wait_s DOUBLE, -- The mean wait at the first stop, with that of riders who give up.
    p95_wait_s INTEGER, -- The wait that 95% of riders keep within.
    stranded_share DOUBLE, -- The share who give up, as no bus comes for an hour or so.
    overloaded_trip_share DOUBLE, -- The share of trips that fill up somewhere.
    trips INTEGER, -- Trips in the day.
    service_hours DOUBLE, -- Their running time.
    fleet INTEGER, -- The most buses that are out at once, added up over the groups of routes that cannot share them.
    felt_s DOUBLE, -- A journey as it is felt: time aboard, weighted time at stops, and time spent staying away.
    transfer_wait_s DOUBLE, -- The mean wait of those who change buses. This and the next four need taps.
    missed_connection_share DOUBLE, -- Of the riders who planned on a connection, the share who missed it.
    left_behind_share DOUBLE, -- The share of journeys on which a full bus passed the rider.
    on_time_share DOUBLE, -- The share of departures from the input feed's timepoints that are neither early nor late.
    early_share DOUBLE, -- The share of departures from any stop that are early.
    bus_hours DOUBLE, -- From depot to depot, layovers included.
    duties INTEGER, -- Drivers' duties, if they were cut.
    paid_hours DOUBLE -- What those are paid.
)
