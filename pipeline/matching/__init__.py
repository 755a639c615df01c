"""Ties what was recorded to the timetable: positions to trips, and taps with no stop to the buses' visits.

Positions are laid on the patterns' lines (`projection`), chained into `runs`, and timed at each stop (`timing`).
`assignment` gives the runs their trips. `day` joins these up.
"""
