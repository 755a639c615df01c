"""Drivers' duties, cut from any blocks at the least pay.

A task is the work between two chances to change drivers, a piece is a run of tasks on one bus, and a duty is a
driver's pieces of one day. `tasks` lists the work. `pricing` finds duties that are worth their pay, within `bounds`,
and `cutting` chooses among them with a linear `program`. `crews` does that for whole timetables, and writes each duty
out as events, which `checker` holds to the `rules`.
"""
