"""Recovers which buses ran on a day, and when each called at each stop.

`recovery` runs the steps: `rides` places each ride on the network, `tracking` groups the rides into buses, `trips` ties
those to the timetable, and `sightings` times their visits.

A "bus" here is one run of a vehicle along one pattern, a "call" is one place in a pattern's sequence of stops, and a
"visit" is one bus at one call. Times of day are in seconds since the service date began.
"""
