"""Our own solvers: `retime`, `replan` and `min_fleet`.

Each makes candidates with one of two searches, and the `evaluator` chooses among them. `timed` is for service where
riders go by the timetable, and `frequent` for service where they just come.
"""
