"""The demo's streets, and the way that each of its routes takes. All of it is made up."""

import datetime as dt
from collections.abc import Sequence
from itertools import pairwise

import polars as pl

from pipeline.foundation.clock import clock
from pipeline.network.calendar import WEEK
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
ROUTES: dict[str, list[Corner]] = {  # the corners at which each turns
    "1": [(-9, 2), (-4, 2), (-4, 0), (6, 0), (6, -1), (10, -1)],
    "2": [(2, 8), (2, 3), (0, 3), (0, -4), (-3, -4), (-3, -7)],
    "3": [(0, 0), (0, 3), (2, 3), (2, 8)],
    "4": [(0, 0), (4, 0), (4, 6), (8, 6)],
    "5": [(-9, 2), (-9, -4), (-3, -4), (-3, -7)],
    "6": [(8, 6), (10, 6), (10, -1)],
}


def corners_of(route_id: str, direction: int = 0) -> list[Corner]:
    """Return the corners that a route passes, in order. Each has a stop."""
    way = [ROUTES[route_id][0]]
    for (x, y), (to_x, to_y) in pairwise(ROUTES[route_id]):
        steps = abs(to_x - x) + abs(to_y - y)
        way += [(x + (to_x - x) * step // steps, y + (to_y - y) * step // steps) for step in range(1, steps + 1)]
    return way[::-1] if direction else way


def stop_id(corner: Corner) -> str:
    """Return the id of the stop at a corner: its two coordinates, each raised by 20."""
    return f"{corner[0] + 20}{corner[1] + 20}"


def degrees(corner: tuple[float, float]) -> tuple[float, float]:
    """Return the latitude and longitude of a place given in blocks. The station is at 45 north, 10 east."""
    return 45 + corner[1] * BLOCK_M / METRES_PER_DEGREE, 10 + corner[0] * BLOCK_M / METRES_PER_DEGREE * 2**0.5


def feed_tables(trips: pl.DataFrame, calls: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """Return the tables, by file name, of a feed that runs these trips every day.

    Args:
        trips: The rows of trips.txt, less `service_id`.
        calls: The rows of stop_times.txt, with one `time_s` in place of the arrival and departure times.
    """
    corners = sorted({corner for route_id in ROUTES for corner in corners_of(route_id)})
    stops = [
        (
            stop_id(at),
            TERMINALS.get(at, f"Avenue {at[0] + 10} at Street {at[1] + 8}"),
            *(round(x, 6) for x in degrees(at)),
        )
        for at in corners
    ]
    routes = [(name, "demo", name, f"{TERMINALS[way[0]]} to {TERMINALS[way[-1]]}", 3) for name, way in ROUTES.items()]
    time = clock(pl.col("time_s"))
    return {
        "agency.txt": table(
            [("demo", "Demo City Buses", "https://example.org", "Europe/Rome")],
            "agency_id agency_name agency_url agency_timezone",
        ),
        "calendar.txt": table(
            [("daily", *[1] * 7, "20260101", "20361231")], f"service_id {' '.join(WEEK)} start_date end_date"
        ),
        "stops.txt": table(stops, "stop_id stop_name stop_lat stop_lon"),
        "routes.txt": table(routes, "route_id agency_id route_short_name route_long_name route_type"),
        "trips.txt": trips.with_columns(service_id=pl.lit("daily")),
        "stop_times.txt": calls.with_columns(arrival_time=time, departure_time=time).drop("time_s"),
    }


def table(rows: Sequence[Sequence[object]], columns: str) -> pl.DataFrame:
    """Make a table of these rows. `columns` is their names, parted by spaces."""
    return pl.DataFrame(rows, columns.split(), orient="row")
