"""A solution as the tables that are published."""

from collections.abc import Hashable, Iterable
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar

import polars as pl

from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.problem import FeederSolution

Key = TypeVar("Key", bound=Hashable)


class Tables(NamedTuple):
    """A solution as rows: its calls, its empty drives, and its served and unserved orders."""

    calls: pl.DataFrame  # trip_id, bus_id, route_id, station_id, time_s, and load and meters as it leaves
    deadheads: pl.DataFrame  # bus_id, from_id, to_id, departure_s, arrival_s, meters
    assignments: pl.DataFrame  # order_id, trip_id, pickup_s, wait_s
    unserved: pl.DataFrame  # order_id, station_id, arrival_s, reason, explanation


def tables_of(area: Area, solution: FeederSolution) -> Tables:
    """Lay a solution out as tables.

    Trips, buses and routes are numbered as they first appear, so an online method's ids never change.
    """
    trips, ids = solution.trips, area.ids
    bus_ids = _numbered("B", (trip.bus for trip in trips))
    route_ids = _numbered("F", (trip.line for trip in trips))
    calls, assignments, deadheads = [], [], []
    for trip, trip_id in _numbered("T", trips).items():
        places = [place for _, place in trip.boardings]
        loads = [*accumulate(places.count(place) for place in range(len(trip.line) - 1)), 0]
        meters = [*(area.legs[pair].meters(trip.times_s[place]) for place, pair in enumerate(pairwise(trip.line))), 0]
        calls += [
            (trip_id, bus_ids[trip.bus], route_ids[trip.line], ids[station], *figures)
            for station, *figures in zip(trip.line, trip.times_s, loads, meters, strict=True)
        ]
        assignments += [
            (order.order_id, trip_id, trip.times_s[place], trip.times_s[place] - order.arrival_s)
            for order, place in trip.boardings
        ]
    for done, trip in pairwise(sorted(trips, key=lambda trip: (trip.bus, trip.times_s[0]))):
        if done.bus == trip.bus:
            back = area.legs[area.hub, trip.line[0]]
            leave_s = done.times_s[-1]
            ends = ids[area.hub], ids[trip.line[0]]
            deadheads.append((bus_ids[trip.bus], *ends, leave_s, back.arrive(leave_s), back.meters(leave_s)))
    unserved = [
        (order.order_id, ids[order.station], order.arrival_s, refusal.value, refusal.explanation)
        for order, refusal in sorted(solution.refused.items())
    ]
    return Tables(
        _table(calls, "trip_id bus_id route_id station_id time_s load meters"),
        _table(deadheads, "bus_id from_id to_id departure_s arrival_s meters"),
        _table(assignments, "order_id trip_id pickup_s wait_s"),
        _table(unserved, "order_id station_id arrival_s reason explanation"),
    )


def _numbered(prefix: str, keys: Iterable[Key]) -> dict[Key, str]:
    """Give each distinct key an id, such as B1, B2 and so on, in the order of first appearance."""
    return {key: f"{prefix}{number}" for number, key in enumerate(dict.fromkeys(keys), 1)}


def _table(rows: Iterable[tuple[object, ...]], columns: str) -> pl.DataFrame:
    """Make a table of rows under these space-separated names. Ids and reasons are text, and the rest integers."""
    is_text = ("_id", "reason", "explanation")
    schema = {name: pl.String if name.endswith(is_text) else pl.Int64 for name in columns.split()}
    return pl.DataFrame(list(rows), schema, orient="row")
