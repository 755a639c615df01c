"""Reads the timetable of a version's workbook, which a person may have edited.

A sheet has whole minutes at a few stops. Each row takes the rest from the version's trip with its id, or else from the
nearest one, moved by as much as the row's times were. So a row that was left alone is just the trip that it was.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.clock import DAY_S, clock_text
from pipeline.foundation.errors import InputError, nearest
from pipeline.network.service import Service
from pipeline.publish.reports.sheets import shown_places
from pipeline.publish.versions.cells import Cells, Row
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.reading import version_service
from pipeline.scheduling.problem import Problem

HALF_DAY_S = DAY_S // 2
LONGEST_LINK_S = 6 * 3600  # a longer time between two columns is a slip of the hand


class Placed(NamedTuple):
    """A row, with the trip that it is modelled on."""

    trip: int
    places: Ints  # of its times, in that trip's pattern
    times_s: Ints


def read_workbook(path: Path, problem: Problem, versions: Iterable[Version]) -> Service:
    """If the workbook's version is not among these, today's trips stand in for its trips."""
    cells = Cells(path)
    if not (rows := list(cells.rows())):
        raise InputError(f"{path}: there is no trip in it. Give a version's timetables.xlsx, or a GTFS feed.")
    services = {row.block_id.rpartition("-")[0] for row in rows if row.block_id}
    version = next((own for own in versions if own.manifest["service_id"] in services), None)
    source = version_service(version, problem) if version else problem.published.take(np.zeros(0, np.int64))
    others = np.flatnonzero(~np.isin(problem.today.pattern, source.trips.pattern))
    source = source.plus(problem.published.take(others))
    placer = _Placer(cells, problem, source.take(source.trips.order()))
    placed = [placer.place(row) for row in rows]
    service = placer.source.take(integers([own.trip for own in placed]))
    for trip, own in enumerate(placed):
        _move(service, trip, own)
    ids = service.ids.with_columns(block_id=pl.Series([row.block_id for row in rows], dtype=pl.String))
    return replace(service, ids=ids).take(service.trips.order())


def _move(service: Service, trip: int, placed: Placed) -> None:
    rows = slice(*service.trips.first_time[trip : trip + 2])
    arrives_s, leaves_s = service.trips.times_s[rows], service.leaves_s[rows]
    shown_s = leaves_s[placed.places]
    is_same = placed.times_s == shown_s // 60 * 60
    moved_s = np.where(is_same, 0, placed.times_s - shown_s)
    along = leaves_s + 1e-3 * np.arange(len(leaves_s))
    moves_s = integers(np.round(np.interp(along, along[placed.places], moved_s)))
    leaves_s[:] = np.maximum.accumulate(leaves_s + moves_s)
    arrives_s[:] = np.clip(arrives_s + moves_s, np.append(leaves_s[0], leaves_s[:-1]), leaves_s)


class _Placer:
    """Finds each row's pattern from its trip's id if that fits, and else from its route and its stops' names."""

    def __init__(self, cells: Cells, problem: Problem, source: Service) -> None:
        self.cells, self.network, self.source = cells, problem.network, source
        network, names = self.network, problem.network.stops["stop_name"].str.strip_chars()
        self.shown, self.trips = (
            shown_places(network, source),
            {own: trip for trip, own in enumerate(source.ids["trip_id"])},
        )
        self.names = {
            pattern: names.gather(network.stop[network.first_call[pattern] : network.first_call[pattern + 1]]).to_list()
            for pattern in self.shown
        }
        self.route_ids = network.patterns["route_id"].to_list()
        self.departures_s = source.trips.departure_s
        self.found: dict[tuple[str, tuple[str, ...], int | None], dict[int, Ints]] = {}

    def place(self, row: Row) -> Placed:
        trip, names = self.trips.get(row.trip_id), tuple(call.stop_name for call in row.calls)
        key = row.title, names, None if trip is None else int(self.source.trips.pattern[trip])
        if key not in self.found:
            self.found[key] = self._patterns(row, names, key[2])
        patterns, times_s = self.found[key], self._times(row)
        own = (
            integers([trip])
            if key[2] in patterns
            else np.flatnonzero(np.isin(self.source.trips.pattern, list(patterns)))
        )
        # A time after midnight may be typed as 0:15, for 24:15.
        days = int(
            times_s[0] < self.departures_s[own].max() - HALF_DAY_S and times_s[0] < self.departures_s.min() - 3600
        )
        times_s += days * DAY_S
        trip = int(own[np.argmin(np.abs(self.departures_s[own] - times_s[0]))])
        return Placed(trip, patterns[self.source.trips.pattern[trip]], times_s)

    def _times(self, row: Row) -> Ints:
        times_s = [row.calls[0].time_s]
        for call in row.calls[1:]:
            time_s = call.time_s + DAY_S * (call.time_s < times_s[-1] - HALF_DAY_S)
            if not 0 <= time_s - times_s[-1] <= LONGEST_LINK_S:
                before = row.calls[len(times_s) - 1]
                how = "before" if time_s < times_s[-1] else "over six hours after"
                cause = f"{clock_text(call.time_s)} is {how} the {clock_text(before.time_s)} of cell {before.cell}"
                raise self.cells.error(row.sheet, call.cell, cause)
            times_s.append(time_s)
        return integers(times_s)

    def _patterns(self, row: Row, names: Sequence[str], own: int | None) -> dict[int, Ints]:
        """The patterns that a row may be of, each with the places of its times."""
        titles = self.network.route_names
        of_route = [
            pattern
            for pattern in self.names
            if row.title.startswith((f"Route {self.route_ids[pattern]}:", f"Route {titles[self.route_ids[pattern]]}:"))
        ]
        for patterns in ([] if own is None else [own], of_route or self.names):
            found = {pattern: places for pattern in patterns if (places := self._places(pattern, names)) is not None}
            exact = {
                pattern: places for pattern, places in found.items() if np.array_equal(places, self.shown[pattern])
            }
            if found:
                return exact or found
        known = {name for pattern in of_route or self.names for name in self.names[pattern]}
        for call in row.calls:
            if call.stop_name not in known:
                cause = f"its column's {call.stop_name!r} is no stop of this route{nearest(call.stop_name, known)}"
                raise self.cells.error(row.sheet, call.cell, cause)
        is_start = any(self.names[pattern][0] == names[0] for pattern in of_route or self.names)
        cause = f"no trip of today's runs from {names[0]} to {names[-1]} this way; a trip needs a time at both its ends"
        raise self.cells.error(row.sheet, row.calls[-1 if is_start else 0].cell, cause)

    def _places(self, pattern: int, names: Sequence[str]) -> Ints | None:
        """Where a pattern calls at these stops, from its first to its last. Timepoints are tried first."""
        own = self.names[pattern]
        if len(names) > 1 and (own[0], own[-1]) == (names[0], names[-1]):
            for places in (self.shown[pattern][1:-1], range(1, len(own) - 1)):
                remaining = iter(places)
                found = [next((place for place in remaining if own[place] == name), -1) for name in names[1:-1]]
                if -1 not in found:
                    return integers([0, *found, len(own) - 1])
        return None
