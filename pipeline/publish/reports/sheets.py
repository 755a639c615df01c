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
    stops: list[int]  # [column]: its stop
    trips: Ints  # [line]: its trip in the service, in the order in which they pass
    times_s: Ints  # [line, column]: the departure; `NO_CALL` where a trip has no timepoint


def sheet_title(network: Network, sheet: RouteSheet) -> str:
    """Return the title that a sheet has in a workbook: its route, and its first and last stops."""
    first, last = network.stops["stop_name"].gather([sheet.stops[0], sheet.stops[-1]])
    return f"Route {network.route_names[sheet.route_id]}: {first} to {last}"


def shown_places(network: Network, service: Service) -> dict[int, Ints]:
    """Return, for each pattern that runs, the positions in it at which its times are shown.

    Those are the calls that are timepoints on at least half of its trips, thinned evenly if there are too many.
    """
    call = service.trips.calls(network.first_call)
    calls = len(network.stop)
    is_timepoint = 2 * np.bincount(call, service.is_timepoint, calls) >= np.bincount(call, minlength=calls)
    shown = {}
    for pattern in np.unique(service.trips.pattern).tolist():
        is_timed = is_timepoint[network.first_call[pattern] : network.first_call[pattern + 1]]
        places = np.flatnonzero(is_timed)
        most = UNMARKED_POINTS if is_timed.all() else MOST_POINTS
        shown[pattern] = places[np.unique(integers(np.linspace(0, len(places) - 1, most).round()))]
    return shown


def timetable_sheets(network: Network, service: Service) -> Iterator[RouteSheet]:
    """Yield a sheet for each route and direction. Its branches and short trips share it, with all their timepoints."""
    shown = shown_places(network, service)
    counts = np.bincount(service.trips.pattern, minlength=network.patterns.height)
    running = (
        network.patterns.with_columns(trips=counts)
        .filter(counts > 0)
        .sort("trips", "pattern", descending=[True, False])
    )
    ways = running.group_by("route_id", "direction_id", maintain_order=True).agg("pattern")
    for route_id, _, patterns in ways.sort("route_id", "direction_id").iter_rows():
        stops = {pattern: network.stop[network.first_call[pattern] + shown[pattern]].tolist() for pattern in patterns}
        for together in _same_way(stops):
            yield _sheet(route_id, service, {pattern: stops[pattern] for pattern in together}, shown)


def _sheet(route_id: str, service: Service, stops: dict[int, list[int]], shown: dict[int, Ints]) -> RouteSheet:
    """Lay out the trips of some patterns on one sheet.

    Args:
        stops: The stops to show, for each of the sheet's patterns.
        shown: The positions of those stops in each pattern.
    """
    trips = service.trips
    columns = list[int]()
    for pattern_stops in stops.values():
        columns = _merged(columns, pattern_stops)
    sheet_trips = np.flatnonzero(np.isin(trips.pattern, list(stops)))
    times_s = np.full((len(sheet_trips), len(columns)), NO_CALL)
    for pattern, pattern_stops in stops.items():
        lines = np.flatnonzero(trips.pattern[sheet_trips] == pattern)
        # Each stop takes the next column that has it, so a stop that a loop passes twice takes two.
        remaining = iter(enumerate(columns))
        places = [next(place for place, other in remaining if other == stop) for stop in pattern_stops]
        times_s[lines[:, None], places] = service.leaves_s[trips.first_time[sheet_trips[lines], None] + shown[pattern]]
    busiest = np.argmax((times_s != NO_CALL).sum(axis=0))
    passes_s = np.where(times_s[:, busiest] == NO_CALL, trips.departure_s[sheet_trips], times_s[:, busiest])
    order = np.argsort(passes_s, kind="stable")
    return RouteSheet(route_id, columns, sheet_trips[order], times_s[order])


def _same_way(stops: dict[int, list[int]]) -> list[list[int]]:
    """Group the patterns that pass two stops in the same order, as some feeds give both ways one direction."""
    groups: list[tuple[list[int], set[tuple[int, int]]]] = []
    for pattern, pattern_stops in stops.items():
        pairs = {(stop, later) for place, stop in enumerate(pattern_stops) for later in pattern_stops[place + 1 :]}
        for patterns, group_pairs in groups:
            if pairs & group_pairs:
                patterns.append(pattern)
                group_pairs.update(pairs)
                break
        else:
            groups.append(([pattern], pairs))
    return [patterns for patterns, _ in groups]


def _merged(one: list[int], other: list[int]) -> list[int]:
    """Return a short common supersequence: a list that has both within it, each in its own order."""
    merged = []
    for tag, start, end, other_start, other_end in SequenceMatcher(a=one, b=other, autojunk=False).get_opcodes():
        merged += one[start:end] + (other[other_start:other_end] if tag != "equal" else [])
    return merged
