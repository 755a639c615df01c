"""A discrete-event simulation of a day's buses and riders, compiled and seeded.

`journeys` are the demand. `intentions` are what each rider means to do under a timetable, `operation` is what each bus
is meant to do, and `day` is what then happens, by the random numbers of `draws`. `road` puts these together, and
`felt` says how long each journey seemed to its rider. `replay` drives the same `operation` through a real day.
"""
