"""The demo's streets, routes and timetable. All of it is made up."""

import datetime as dt
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import polars as pl

from pipeline.foundation.clock import clock
from pipeline.network.calendar import WEEK
from pipeline.network.feed import write_zip
from pipeline.network.patterns import METRES_PER_DEGREE

Corner = tuple[int, int]  # blocks east and north of the railway station

BLOCK_M = 450
FIRST_DAY = dt.date(2026, 3, 2)
SCHEDULED_LINK_S = 80
TERMINALS = {
    (0, 0): "Central Station",
    (-9, 2): "Westfield",
    (10, -1): "Harbour",
    (2, 8): "University",
    (-3, -7): "Hospital",
    (8, 6): "Orchard Park",
}
# Each route's corners, and its headway in minutes. As in many a real timetable, demand had no say in them.
ROUTES: dict[str, tuple[list[Corner], int]] = {
    "1": ([(-9, 2), (-4, 2), (-4, 0), (6, 0), (6, -1), (10, -1)], 12),
    "2": ([(2, 8), (2, 3), (0, 3), (0, -4), (-3, -4), (-3, -7)], 12),
    "3": ([(0, 0), (0, 3), (2, 3), (2, 8)], 15),
    "4": ([(0, 0), (4, 0), (4, 6), (8, 6)], 10),
    "5": ([(-9, 2), (-9, -4), (-3, -4), (-3, -7)], 12),
    "6": ([(8, 6), (10, 6), (10, -1)], 12),
}


def corners_of(route_id: str) -> list[Corner]:
    """The corners that a route passes, in order. Each has a stop."""
    way = [ROUTES[route_id][0][0]]
    for (x, y), (to_x, to_y) in pairwise(ROUTES[route_id][0]):
        steps = abs(to_x - x) + abs(to_y - y)
        way += [(x + (to_x - x) * step // steps, y + (to_y - y) * step // steps) for step in range(1, steps + 1)]
    return way


def stop_id(corner: Corner) -> str:
    """The id of the stop at a corner: its two coordinates, each raised by 20."""
    return f"{corner[0] + 20}{corner[1] + 20}"


def degrees(corner: tuple[float, float]) -> tuple[float, float]:
    """Latitude and longitude, at 45 degrees north."""
    return 45 + corner[1] * BLOCK_M / METRES_PER_DEGREE, 10 + corner[0] * BLOCK_M / METRES_PER_DEGREE * 2**0.5


def write_feed(path: Path) -> None:
    """Write the city's GTFS feed: six routes, each at one headway from 06:00 to 22:00 every day."""
    trips, stop_times = [], []
    for route_id, (_, headway) in ROUTES.items():
        for direction, way in enumerate([corners_of(route_id), corners_of(route_id)[::-1]]):
            for minute in range(6 * 60, 22 * 60 + 1, headway):
                trip_id = f"{route_id}-{direction}-{minute}"
                trips.append((route_id, "daily", trip_id, TERMINALS[way[-1]], direction))
                stop_times += [
                    (trip_id, stop_id(at), place, minute * 60 + place * SCHEDULED_LINK_S)
                    for place, at in enumerate(way)
                ]
    corners = sorted({corner for route_id in ROUTES for corner in corners_of(route_id)})
    stops = [
        (
            stop_id(at),
            TERMINALS.get(at, f"Avenue {at[0] + 10} at Street {at[1] + 8}"),
            *(round(x, 6) for x in degrees(at)),
        )
        for at in corners
    ]
    routes = [
        (name, "demo", name, f"{TERMINALS[way[0]]} to {TERMINALS[way[-1]]}", 3) for name, (way, _) in ROUTES.items()
    ]

    def table(rows: Sequence[Sequence[object]], columns: str) -> pl.DataFrame:
        return pl.DataFrame(rows, columns.split(), orient="row")

    times = table(stop_times, "trip_id stop_id stop_sequence time_s")
    write_zip(
        path,
        {
            "agency.txt": table(
                [("demo", "Demo City Buses", "https://example.org", "Europe/Rome")],
                "agency_id agency_name agency_url agency_timezone",
            ),
            "calendar.txt": table(
                [("daily", *[1] * 7, "20260101", "20361231")], f"service_id {' '.join(WEEK)} start_date end_date"
            ),
            "stops.txt": table(stops, "stop_id stop_name stop_lat stop_lon"),
            "routes.txt": table(routes, "route_id agency_id route_short_name route_long_name route_type"),
            "trips.txt": table(trips, "route_id service_id trip_id trip_headsign direction_id"),
            "stop_times.txt": times.with_columns(
                arrival_time=clock(pl.col("time_s")), departure_time=clock(pl.col("time_s"))
            ).drop("time_s"),
        },
    )
