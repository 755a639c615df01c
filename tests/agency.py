"""A small agency on the tiny network: its feed, its daily exports, and what its feeds run."""

import datetime as dt
from collections import Counter

import numpy as np
import polars as pl
import tiny
from workspaces import configure, write_taps

import pipeline
from pipeline.network.calendar import Calendar
from pipeline.network.feed import read_feed

MONDAY = dt.date(2026, 3, 2)
ROUTES = [*tiny.ROUTES, ("tram", 0, "AE", [400, 460])]


def day(number):
    """Counted from a Monday."""
    return MONDAY + dt.timedelta(number)


def rides(date, count=60, seed=0):
    """Rows of a tap file. Riders crowd the first buses, which take a minute a link longer than planned."""
    rng, rows = np.random.default_rng([date.toordinal(), seed]), []
    for rider in range(count):
        route, _, stops, minutes = tiny.ROUTES[rider % 4]
        board, alight = sorted(rng.choice(len(stops), 2, replace=False))
        leaves_s = 60 * minutes[rng.integers(5 if rider % 5 else len(minutes))]
        on, off = (f"{date} {tiny.clock(leaves_s + 360 * place)}" for place in (board, alight))
        rows.append(f"c{seed}-{rider},{route},{stops[board]},{on},{stops[alight]},{off}")
    return rows


def set_up(folder, files=None, days=(0, 1), plan=""):
    """A workspace with a file of taps for each of these days."""
    (folder / "taps").mkdir(parents=True)
    pipeline.init(
        folder, gtfs=tiny.write_zip(folder / "gtfs.zip", files or tiny.feed_files(ROUTES)), taps=folder / "taps"
    )
    configure(folder, "plans.default", f'solver = "line"\n{plan}')
    for number in days:
        write_taps(folder, f"{day(number)}.csv", *rides(day(number)))
    return folder


def handed_on(folder):
    return folder / "schedules/default/gtfs.zip"


def running(path, date):
    """Each trip that a feed runs on a date, by its id: its row less the service, and its stop times."""
    feed = read_feed(path)
    trips = feed.raw("trips").filter(pl.col("service_id").is_in(sorted(Calendar(feed).services_on(date))))
    calls = feed.raw("stop_times").sort(pl.col("stop_sequence").cast(int))
    calls = calls.rows_by_key("trip_id", named=True, include_key=True)

    def stated(row):
        return {key: value for key, value in row.items() if value is not None and key != "service_id"}

    return {
        row["trip_id"]: stated(row) | {"calls": list(map(stated, calls[row["trip_id"]]))} for row in trips.to_dicts()
    }


def timetable(trips):
    """What riders see of those trips, whatever their ids."""
    return Counter(
        (trip["route_id"], *((call.get("stop_id"), call.get("departure_time")) for call in trip["calls"]))
        for trip in trips.values()
    )


def with_rows(files, **rows):
    """The feed's files, each with rows added. A row is a dict, and may bring new columns."""
    files = dict(files)
    for name, new in rows.items():
        old = pl.read_csv(files[f"{name}.txt"], infer_schema=False) if f"{name}.txt" in files else pl.DataFrame()
        files[f"{name}.txt"] = pl.concat([old, pl.DataFrame(new).cast(str)], how="diagonal").write_csv().encode()
    return files


def with_column(files, name, **columns):
    table = pl.read_csv(files[f"{name}.txt"], infer_schema=False).with_columns(**columns)
    return files | {f"{name}.txt": table.write_csv().encode()}


def with_route(files, route, service="all", weekdays=None):
    """One more route, with one trip. With `weekdays`, such as "0000100", it gets a service of its own."""
    calls = [("A", "12:00:00"), ("F", "12:20:00")]
    rows = {
        "routes": [{"route_id": route, "agency_id": "x", "route_short_name": route, "route_type": 3}],
        "trips": [{"route_id": route, "service_id": service, "trip_id": f"{route}-trip"}],
        "stop_times": [
            {
                "trip_id": f"{route}-trip",
                "arrival_time": at,
                "departure_time": at,
                "stop_id": stop,
                "stop_sequence": place,
            }
            for place, (stop, at) in enumerate(calls)
        ],
    }
    if weekdays:
        header = files["calendar.txt"].decode().splitlines()[0].split(",")
        rows["calendar"] = [dict(zip(header, [service, *weekdays, "20260101", "20301231"], strict=True))]
    return with_rows(files, **rows)
