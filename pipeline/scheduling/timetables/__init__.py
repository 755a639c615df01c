"""Our own solvers: `retime`, `replan` and `min_fleet`.

Each makes candidates with one of two searches, and the simulation chooses among them (`choice`). `timed` is for
service where riders go by the timetable, and `frequent` for service where they just come.
"""
