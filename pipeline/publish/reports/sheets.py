"""Timetables as people read them: a route's trips one way, at their timepoints."""

from collections.abc import Iterator
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Ints, integers
from pipeline.network.patterns import Network
from pipeline.network.service import Service

UNMARKED_POINTS = 8  # evenly spaced stops stand in, where a feed has every stop for a timepoint
MOST_POINTS = 16  # more would not fit across a page
NO_CALL = -1


class RouteSheet(NamedTuple):
    """One route's timetable in one direction."""

    route_id: str
    stops: list[int]  # of the columns
    trips: Ints  # their places in the service, in the order in which they pass
    times_s: Ints  # [trip, column]; `NO_CALL` where a trip has no timepoint


def shown_places(network: Network, service: Service) -> dict[int, Ints]:
    """For each pattern that runs, the places in it at which its times are shown."""
    call, calls = service.trips.calls(network.first_call), len(network.stop)
    is_timepoint = 2 * np.bincount(call, service.is_timepoint, calls) >= np.bincount(call, minlength=calls)
    shown = {}
    for pattern in np.unique(service.trips.pattern).tolist():
        own = is_timepoint[network.first_call[pattern] : network.first_call[pattern + 1]]
        places, most = np.flatnonzero(own), UNMARKED_POINTS if own.all() else MOST_POINTS
        shown[pattern] = places[np.unique(integers(np.linspace(0, len(places) - 1, most).round()))]
    return shown


def timetable_sheets(network: Network, service: Service) -> Iterator[RouteSheet]:
    """A route's branches and short trips share a sheet, whose columns are the timepoints of all of them."""
    shown, trips = shown_places(network, service), service.trips
    counts = np.bincount(trips.pattern, minlength=network.patterns.height)
    running = (
        network.patterns.with_columns(trips=counts)
        .filter(counts > 0)
        .sort("trips", "pattern", descending=[True, False])
    )
    ways = running.group_by("route_id", "direction_id", maintain_order=True).agg("pattern")
    for route_id, _, patterns in ways.sort("route_id", "direction_id").iter_rows():
        stops = {pattern: network.stop[network.first_call[pattern] + shown[pattern]].tolist() for pattern in patterns}
        for together in _same_way(stops):
            columns = list[int]()
            for pattern in together:
                columns = _merged(columns, stops[pattern])
            own = np.flatnonzero(np.isin(trips.pattern, together))
            times_s = np.full((len(own), len(columns)), NO_CALL)
            for pattern in together:
                rows, remaining = np.flatnonzero(trips.pattern[own] == pattern), iter(enumerate(columns))
                places = [next(place for place, other in remaining if other == stop) for stop in stops[pattern]]
                times_s[rows[:, None], places] = service.leaves_s[trips.first_time[own[rows], None] + shown[pattern]]
            busiest = np.argmax((times_s != NO_CALL).sum(axis=0))
            order = np.argsort(
                np.where(times_s[:, busiest] == NO_CALL, trips.departure_s[own], times_s[:, busiest]), kind="stable"
            )
            yield RouteSheet(route_id, columns, own[order], times_s[order])


def _same_way(stops: dict[int, list[int]]) -> list[list[int]]:
    """Group the patterns that pass two stops in the same order, as some feeds give both ways one direction."""
    groups: list[tuple[list[int], set[tuple[int, int]]]] = []
    for pattern, own in stops.items():
        pairs = {(stop, later) for place, stop in enumerate(own) for later in own[place + 1 :]}
        if group := next((group for group in groups if pairs & group[1]), None):
            group[0].append(pattern)
            group[1].update(pairs)
        else:
            groups.append(([pattern], pairs))
    return [patterns for patterns, _ in groups]


def _merged(one: list[int], other: list[int]) -> list[int]:
    """A short sequence that has both within it, each in its own order."""
    merged = []
    for tag, start, end, other_start, other_end in SequenceMatcher(a=one, b=other, autojunk=False).get_opcodes():
        merged += one[start:end] + (other[other_start:other_end] if tag != "equal" else [])
    return merged
