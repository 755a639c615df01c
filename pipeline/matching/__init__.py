"""Matches what was recorded to the timetable: vehicle positions to trips, and taps with no stop to stop visits.

`day` runs these steps for one service date:

1. `records` reads the day's vehicle files. `tracks` joins all positions into one track for each bus, without those that
   `screening` finds impossible.
2. `reported` and `report_chains` place the stop visits that the files report outright.
3. `projection` lays the positions on the patterns' lines, `runs` chains them into runs, and `timing` times each
   run at its stops.
4. `assignment` gives the runs their scheduled trips, with the starts and statuses that `stated` reads. `driven` writes
   their times, and `second_buses` those of a bus that took over. `performed` adds trips with only a start or an end.
5. `boardings` places the rides at those visits. `joining` finds a tap's bus, and `fareboxes` corrects its clock.
6. `punctuality`, `spans` and `vehicle_days` make the tables that users see.

Words used throughout:

- A *call* is one place in a pattern's sequence of stops. A *row* is one call of one trip, as in `Service`.
- A *run* is a stretch of one vehicle's day in which it drove along one pattern. It is not a driver's duty.
- A *visit* is a bus's real arrival at a stop, and its departure.
- Times are seconds since the service day's midnight, and `x_m` and `y_m` are metres on the network's flat map.
"""
