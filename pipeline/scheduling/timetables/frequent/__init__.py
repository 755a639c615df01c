"""The timetable search for frequent service, which may put a departure in any minute of the day (any slot).

The method is block coordinate descent: one pattern at a time is re-solved by dynamic programming, given all the others.

- `streams` smooths the riders into rates of arrival.
- `gains` works out what a departure saves those riders, given the departure before it.
- `headways` says which gaps between departures the rules allow.
- `value` is the cost that is minimised.
- `respacing` is the dynamic programme for one pattern.
- `buses` counts the buses that each terminal needs, and penalises those over the fleet.
- `search` sweeps over the patterns, and holds the plan to its hours and its fleet by Lagrangian penalties.
- `planner` runs the search for one fleet, and `least_fleet` for many. `candidates` makes a timetable of the result.
- `tuning` has the constants.
"""
