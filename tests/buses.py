"""Buses that drive the tiny network's trips, and what their positions and fareboxes record."""

import datetime as dt
from itertools import pairwise

import numpy as np
import polars as pl
import tiny

import pipeline

DAY = dt.date(2026, 3, 2)
DWELL_S = 30


def shuttle(number=0):
    """The trips of one bus that goes to and fro on route 1, as (trip_id, stops, departure_s)."""
    return [
        (f"t{(place + number) % 2}-{place}", "DCBA" if (place + number) % 2 else "ABCD", 60 * minute)
        for place, minute in enumerate(tiny.EVERY_20)
    ]


def visits(trips, late_s=40):
    """(trip_id, stop, arrival_s, departure_s) of each call, for a bus that is always as late."""
    return [
        (trip_id, stop, start_s + late_s + 300 * place - DWELL_S, start_s + late_s + 300 * place)
        for trip_id, stops, start_s in trips
        for place, stop in enumerate(stops)
    ]


def stamp(seconds, date=DAY):
    return f"{date} {tiny.clock(int(seconds))}"


def degrees(x_km, y_km):
    return 10 + y_km / 111.2, 20 + x_km / 109.5


def positions(vehicle, calls, every_s=20, date=DAY):
    """Along straight lines between the calls, with a few metres of noise."""
    knots = np.ravel([call[2:] for call in calls])
    at, rng = np.arange(knots[0] - 60, knots[-1] + 60, every_s), np.random.default_rng(0)
    places = np.repeat([tiny.PLACES[call[1]] for call in calls], 2, axis=0).T
    lat, lon = degrees(*(np.interp(at, knots, axis) + rng.normal(0, 0.005, len(at)) for axis in places))
    return pl.DataFrame({"vehicle_id": vehicle, "timestamp": [stamp(s, date) for s in at], "lat": lat, "lon": lon})


def farebox(vehicle, calls, error_s=lambda time_s: 0, date=DAY):
    """Three riders board at each call but a trip's last. Also has each one's true `stop` and `trip`."""
    rows = [
        (f"{vehicle}-{arrival_s}-{rider}", vehicle, stamp(arrival_s + 8 * rider + error_s(arrival_s), date), stop, trip)
        for (trip, stop, arrival_s, _), after in pairwise(calls)
        if after[0] == trip
        for rider in (1, 2, 3)
    ]
    return pl.DataFrame(rows, ["card_id", "vehicle_id", "board_time", "stop", "trip"], orient="row")


def set_up(folder, files=None, **tables):
    """A workspace with a vehicles folder. `taps` is written to the taps folder, and other tables to that one."""
    for name in ("taps", "vehicles"):
        (folder / name).mkdir(parents=True)
    feed = tiny.write_zip(folder / "gtfs.zip", files or tiny.feed_files())
    pipeline.init(folder, gtfs=feed, taps=folder / "taps", vehicles=folder / "vehicles")
    for name, table in tables.items():
        table.drop("stop", "trip", strict=False).write_csv(
            folder / ("taps" if name == "taps" else "vehicles") / f"{name}.csv"
        )
    return folder


def finding(checks, name):
    """The check's finding, which is None if it passed."""
    return checks.filter(check_name=name)["finding"].item()
