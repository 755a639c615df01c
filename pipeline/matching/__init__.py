"""Matches what was recorded to the timetable: vehicle positions to trips, and taps with no stop to stop visits.

`day` runs these steps for one service date:

1. `records` reads the day's vehicle files, and joins all positions into one track for each vehicle.
2. `projection` lays the positions on the patterns' lines, `runs` chains them into runs, and `timing` times each
   run at its stops.
3. `assignment` gives the runs their scheduled trips, and `visits` merges them with the reported stop visits.
4. `boardings` places the rides at those visits, after `fareboxes` has corrected the taps' clocks.
5. `punctuality`, `spans` and `vehicle_days` make the tables that users see.

Words used throughout:

- A *call* is one place in a pattern's sequence of stops. A *row* is one call of one trip, as in `Service`.
- A *run* is a stretch of one vehicle's day in which it drove along one pattern. It is not a driver's duty.
- A *visit* is a bus's real arrival at a stop, and its departure.
- Times are seconds since the service day's midnight, and `x_m` and `y_m` are metres on the network's flat map.
"""
