"""The demo's timetable: an ordinary town's, with two frequent routes, four half-hourly ones, and a hub."""

from collections import defaultdict
from itertools import count
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.demo.streets import SCHEDULED_LINK_S, TERMINALS, corners_of, feed_tables, stop_id, table

FIRST_MINUTE, EVENING_MINUTE, LAST_MINUTE = 6 * 60, 19 * 60, 22 * 60
LEAST_LAYOVER_S = 120
STOPS_TO_A_TIMEPOINT = 5
RELIEF_CORNERS = [(0, 0), (-9, 2), (2, 8), (8, 6)]  # where drivers may change: one end of each route


class Clockface(NamedTuple):
    """When a route leaves its two ends, in minutes. In the evening it comes half as often."""

    headway: int
    past_the_hour: tuple[int, int]


# Routes 3 and 4 meet at the station on each hour and half hour.
TIMETABLE = {
    "1": Clockface(10, (5, 0)),
    "2": Clockface(15, (4, 7)),
    "3": Clockface(30, (0, 15)),
    "4": Clockface(30, (0, 6)),
    "5": Clockface(30, (10, 8)),
    "6": Clockface(30, (22, 7)),
}


def town_feed() -> dict[str, pl.DataFrame]:
    """Return the town's GTFS tables, by file name. As in many a real feed, running times are the same all day.

    Each trip takes the bus that came in last of those that are ready, so that spare ones go home in the evening.
    """
    trips, calls = [], []
    for route_id, clockface in TIMETABLE.items():
        standing: dict[int, list[tuple[int, int]]] = defaultdict(list)  # by direction: (ready_s, bus)
        new_buses = count(1)
        for minute, direction in _departures(clockface):
            way = corners_of(route_id, direction)
            trip_id = f"{route_id}-{direction}-{minute // 60:02}{minute % 60:02}"
            times_s, timepoints = _times(minute, len(way))
            ready = [(ready_s, bus) for ready_s, bus in standing[direction] if ready_s <= times_s[0]]
            if ready:
                ready_s, bus = max(ready)
                standing[direction].remove((ready_s, bus))
            else:
                bus = next(new_buses)
            standing[1 - direction].append((times_s[-1] + LEAST_LAYOVER_S, bus))
            trips.append((route_id, trip_id, TERMINALS[way[-1]], direction, f"{route_id}{bus:02}"))
            calls += [
                (trip_id, stop_id(at), place, times_s[place], int(place in timepoints)) for place, at in enumerate(way)
            ]
    return feed_tables(
        table(trips, "route_id trip_id trip_headsign direction_id block_id"),
        table(calls, "trip_id stop_id stop_sequence time_s timepoint"),
    )


def _departures(clockface: Clockface) -> list[tuple[int, int]]:
    """Return each trip's minute of the day and direction, in time order."""
    return sorted(
        (minute, direction)
        for direction, past in enumerate(clockface.past_the_hour)
        for number, minute in enumerate(range(FIRST_MINUTE + past, LAST_MINUTE + 1, clockface.headway))
        if minute < EVENING_MINUTE or number % 2 == 0
    )


def _times(minute: int, stops: int) -> tuple[list[int], list[int]]:
    """Return a trip's time in seconds at each stop, and the positions of its timepoints, which are on whole minutes."""
    timepoints = np.unique(np.linspace(0, stops - 1, round(stops / STOPS_TO_A_TIMEPOINT) + 1).round().astype(int))
    times_s = np.interp(np.arange(stops), timepoints, 60 * np.round(minute + timepoints * SCHEDULED_LINK_S / 60))
    return times_s.round().astype(int).tolist(), timepoints.tolist()
