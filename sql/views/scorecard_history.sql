-- How each plan has done over time: every timetable version beside today's timetable.
CREATE VIEW scorecard_history AS
SELECT
    plan, -- The plan.
    service_date, -- The date that it was planned for.
    version, -- The version.
    promoted, -- Whether it is promoted now.
    planned.served_share, -- The share of riders that it serves within the threshold.
    planned.served_share - today.served_share AS served_share_change, -- Less today's.
    planned.mean_wait_s, -- Its mean wait.
    planned.mean_wait_s - today.mean_wait_s AS mean_wait_change_s, -- Less today's.
    planned.fleet, -- Its buses.
    planned.fleet - today.fleet AS fleet_change, -- Less today's.
    planned.service_hours - today.service_hours AS service_hours_change, -- Its hours, less today's.
    planned.felt_s, -- Its mean journey, as felt.
    planned.felt_s - today.felt_s AS felt_change_s, -- Less today's.
    planned.on_time_share, -- Its departures from timepoints that are on time, as simulated.
    planned.on_time_share - today.on_time_share AS on_time_share_change, -- Less today's.
    planned.bus_hours, -- Its hours from depot to depot.
    planned.bus_hours - today.bus_hours AS bus_hours_change, -- Less today's.
    planned.replay_on_time_share, -- Its departures from timepoints that are on time when real buses are replayed.
    planned.replay_on_time_share - today.replay_on_time_share AS replay_on_time_share_change -- Less today's.
FROM schedule_versions
JOIN (FROM scorecards WHERE timetable = 'planned') AS planned USING (plan, service_date, version)
JOIN (FROM scorecards WHERE timetable = 'current') AS today USING (plan, service_date, version)
ORDER BY plan, service_date, version
