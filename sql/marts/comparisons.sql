-- The trials of every taptable compare, with today's timetable under the solver name today.
CREATE TABLE comparisons (
    comparison VARCHAR, -- The comparison's name, which is also its chart's.
    service_date DATE, -- The date that was planned.
    day_scored_on DATE, -- The day whose riders every trial was scored on.
    solver VARCHAR, -- The solver.
    threshold_s INTEGER, -- The wait within which a rider is served.
    fleet_limit INTEGER, -- The buses that the solver was given, if it takes a fleet.
    served_share DOUBLE, -- The share of riders whose bus comes within the threshold.
    mean_wait_s DOUBLE, -- The mean wait, counting an hour at most.
    p95_wait_s INTEGER, -- The wait that 95% of riders keep within.
    stranded_share DOUBLE, -- The share with no bus for an hour.
    overloaded_trip_share DOUBLE, -- The share of trips that are over capacity somewhere.
    trips INTEGER, -- Trips in the day.
    service_hours DOUBLE, -- Their running time.
    fleet INTEGER, -- The buses that they need.
    note VARCHAR -- Why the solver made no plan, if it made none.
)
