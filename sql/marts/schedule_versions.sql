-- Every version that has been published.
CREATE TABLE schedule_versions (
    plan VARCHAR, -- The plan's name in taptable.toml.
    version VARCHAR, -- The version's name: its service date, and a hash of its content.
    service_date DATE, -- The date that it was planned for.
    until DATE, -- The last date that it applies to.
    kind VARCHAR, -- timetable, feeder or school.
    solver VARCHAR, -- The solver that made it.
    service_id VARCHAR, -- The service of its trips in its feed.
    day_scored_on DATE, -- The newest day kept back, which it was scored on.
    passed_gate BOOLEAN, -- Whether it is fit to be promoted.
    promoted BOOLEAN, -- Whether it is promoted now, for any of its dates.
    reason VARCHAR, -- Why not.
    demand VARCHAR -- What a timetable's riders rest on: taps, or assumed. If they are assumed, no figure of riders is given.
)
