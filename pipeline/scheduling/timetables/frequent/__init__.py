"""The search for frequent service, which may put a departure in any minute.

It is block coordinate descent: one pattern at a time is re-solved by dynamic programming, given all the others.
`streams` is the demand, `gains` what each pair of consecutive departures is worth to it, `value` the cost that is
minimised, and `respacing` the dynamic programme. `search` and `buses` hold the plan to its hours and its fleet by
Lagrangian penalties. `planner` runs it for a fleet, and `least_fleet` for many. Their constants are in `tuning`.
"""
