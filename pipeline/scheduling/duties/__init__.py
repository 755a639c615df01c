"""Cuts any blocks into drivers' duties at the least pay (the run cut).

A task is the work between two chances to change drivers. A piece is a run of consecutive tasks on one bus, and a duty
is one driver's pieces of a day. A duty's spread is the time from signing on to signing off, and a stretch is the time
on the road between two breaks. An outing is a bus's work from a pull-out to the next pull-in.

- `rules` has the limits on a duty, and the terms of its pay.
- `tasks` lists the work, in groups that are each cut alone.
- `program` is the set-partitioning program that chooses among duties, and puts a price on each task.
- `pricing` finds duties that are worth more than their pay at those prices, guided by `bounds`.
- `generation` alternates those two (column generation), and `cutting` dives from its result to whole duties.
- `crews` does that for whole timetables, and `events` writes out each driver's day.
- `checker` holds those events to the rules.
- `tuning` has the constants.
"""
