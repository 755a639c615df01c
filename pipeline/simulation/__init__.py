"""A day on the road, compiled and seeded.

`journeys` are the demand, `intentions` what each rider means to do under a timetable, `operation` what each bus is
meant to do, and `day` what then happens. `road` puts them together, and says how each journey felt.
"""
