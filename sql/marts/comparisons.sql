-- The trials of every taptable compare, with today's timetable under the solver name today.
CREATE TABLE comparisons (
    comparison VARCHAR, -- The comparison's name, which is also its chart's.
    service_date DATE, -- The date that was planned.
    day_scored_on DATE, -- The newest day kept back, which every trial was scored on.
    solver VARCHAR, -- The solver.
    threshold_s INTEGER, -- The wait within which a rider is served.
    fleet_limit INTEGER, -- The buses that the solver was given, if it takes a fleet.
    served_share DOUBLE, -- The share of riders whose bus comes within the threshold.
    mean_wait_s DOUBLE, -- The mean wait at the first stop, with that of riders who give up.
    p95_wait_s INTEGER, -- The wait that 95% of riders keep within.
    stranded_share DOUBLE, -- The share who give up, as no bus comes for an hour or so.
    overloaded_trip_share DOUBLE, -- The share of trips that fill up somewhere.
    trips INTEGER, -- Trips in the day.
    service_hours DOUBLE, -- Their running time.
    fleet INTEGER, -- The most buses that are out at once, added up over the groups of routes that cannot share them.
    note VARCHAR, -- Why the solver made no plan, if it made none.
    felt_s DOUBLE, -- A journey as it is felt: time aboard, weighted time at stops, and time spent staying away.
    transfer_wait_s DOUBLE, -- The mean wait of those who change buses. This and the next two need taps.
    missed_connection_share DOUBLE, -- Of the riders who planned on a connection, the share who missed it.
    left_behind_share DOUBLE, -- The share of journeys on which a full bus passed the rider.
    on_time_share DOUBLE, -- The simulated share of departures from the input feed's timepoints that are neither early nor late.
    early_share DOUBLE, -- The simulated share of departures from any stop that are early.
    bus_hours DOUBLE, -- From depot to depot, layovers included.
    duties INTEGER, -- Drivers' duties, if they were cut.
    paid_hours DOUBLE, -- What those are paid.
    budget_share DOUBLE, -- The share of today's buses and bus hours that the solver was given, if that was the trial.
    bus_km DOUBLE, -- The kilometres driven, with deadheads and runs to and from the depot.
    route_changes INTEGER, -- The turns at which a bus goes on to another route.
    layover_share DOUBLE, -- The published time between trips, less deadheads, over the service hours.
    rest_share DOUBLE, -- The time that drivers really stand between trips, over the time that they drive, as simulated.
    replay_on_time_share DOUBLE, -- The share of departures from timepoints that are on time when real buses are replayed.
    replay_early_share DOUBLE, -- The share of those that are early.
    replay_late_share DOUBLE, -- And the share that are late.
    demand VARCHAR -- What a timetable's riders rest on: taps, or assumed. If they are assumed, no figure of riders is given.
)
