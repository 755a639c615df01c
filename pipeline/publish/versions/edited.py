"""Reads the timetable of a version's workbook, which a person may have edited.

A sheet has whole minutes at a few stops. Each row takes the rest from the version's trip with its id, or else from the
nearest one, moved by as much as the row's times were. So a row that was left alone is just the trip that it was.
What is merely gone, such as a sheet or one time of a trip, could mean several things, and so is asked about.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.clock import DAY_S, clock_text
from pipeline.foundation.errors import InputError, first_few, nearest
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.publish.reports.cases import CELL_SCHEMA
from pipeline.publish.reports.sheets import sheet_title, shown_places, timetable_sheets
from pipeline.publish.versions.cells import AUTO, Cells, Gap, Row, TimetableSheet
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.reading import version_service
from pipeline.scheduling.problem import Problem

HALF_DAY_S = DAY_S // 2
LONGEST_LINK_S = 6 * 3600  # a longer time between two columns is a slip of the hand
WAYS_TO_FILL = f"type its time, or {AUTO} to have it worked out from those beside it, or a dash if the trip passes by"


class Placed(NamedTuple):
    """A row, with the trip that it is modelled on."""

    trip: int
    places: Ints  # of its times, in that trip's pattern
    times_s: Ints


def read_workbook(path: Path, problem: Problem, versions: Iterable[Version]) -> tuple[Service, pl.DataFrame]:
    """Return a workbook's trips, and by trip the `sheet` and the `cell` of its first time.

    Args:
        versions: Those that the workbook may have come from. If it came from none, today's trips stand in for its own.
    """
    cells = Cells(path, problem.network.stops["stop_name"])
    sheets = list(cells.sheets())
    if not (rows := [row for sheet in sheets for row in sheet.rows]):
        raise InputError(f"{path}: there is no trip in it. Give a version's timetables.xlsx, or a GTFS feed.")
    version = _version_of(rows, versions)
    source = version_service(version, problem) if version else problem.published.take(np.zeros(0, np.int64))
    unedited = source if version else problem.published
    others = np.flatnonzero(~np.isin(problem.today.pattern, source.trips.pattern))
    source = source.plus(problem.published.take(others))
    placer = _Placer(cells, problem, source.take(source.trips.order()))
    placed = [placer.place(row) for row in rows]
    service = placer.source.take(integers([own.trip for own in placed]))
    if missing := _missing_sheets(problem.network, unedited, service, sheets):
        original = version.path / "timetables.xlsx" if version else "the workbook that this was made from"
        raise InputError(
            f"{path}: there is no sheet for {first_few([repr(title) for title in missing])}. To keep a sheet's trips, "
            f"copy it back from {original}. To run none of them, keep its title and headers, and delete or strike out "
            "its rows."
        )
    for trip, own in enumerate(placed):
        _move(service, trip, own)
    ids = service.ids.with_columns(block_id=pl.Series([row.block_id for row in rows], dtype=pl.String))
    first_cells = pl.DataFrame([(row.sheet, row.calls[0].cell) for row in rows], CELL_SCHEMA, orient="row")
    order = service.trips.order()
    return replace(service, ids=ids).take(order), first_cells[order]


def _version_of(rows: Sequence[Row], versions: Iterable[Version]) -> Version | None:
    """Return the version whose service_id begins the rows' ids: a block's is SERVICE-BUS, and a trip's has -N too."""
    services = {row.block_id.rsplit("-", 1)[0] for row in rows if row.block_id}
    services |= {row.trip_id.rsplit("-", 2)[0] for row in rows if row.trip_id}
    return next((version for version in versions if version.manifest["service_id"] in services), None)


def _missing_sheets(
    network: Network, unedited: Service, edited: Service, sheets: Sequence[TimetableSheet]
) -> list[str]:
    """Return the titles of the sheets that are gone: none of their trips is left, and no emptied sheet says so.

    Args:
        unedited: The trips that the workbook was written with.
        edited: Those that it has now.
        sheets: Its sheets as they are now. An emptied one is known by its title, or else by its stops.
    """
    emptied = [sheet for sheet in sheets if not sheet.rows]
    gone = [
        (sheet_title(network, sheet), network.stops["stop_name"].gather(sheet.stops).to_list())
        for sheet in timetable_sheets(network, unedited)
        if not np.isin(unedited.trips.pattern[sheet.trips], edited.trips.pattern).any()
    ]
    titles = {title for title, _ in gone}
    missing = []
    for title, stop_names in gone:
        by_title = [sheet for sheet in emptied if sheet.title == title]
        by_stops = [sheet for sheet in emptied if sheet.title not in titles and sheet.stop_names == stop_names]
        if stand_ins := by_title or by_stops:
            emptied.remove(stand_ins[0])
        else:
            missing.append(title)
    return missing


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


def _stops_called_at(row: Row) -> Counter[str]:
    """Count the stops, by name, at which a row has a time or `AUTO`."""
    auto = [gap for gap in row.gaps if gap.mark == "auto"]
    return Counter(call.stop_name for call in row.calls) + Counter(gap.stop_name for gap in auto)


def _is_subsequence(some: Sequence[str], names: Sequence[str]) -> bool:
    """Return whether some names are all among others, in the same order."""
    remaining = iter(names)
    return all(name in remaining for name in some)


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
        self.found: dict[tuple[object, ...], dict[int, Ints]] = {}

    def place(self, row: Row) -> Placed:
        """Return a row's times, with the trip that it is modelled on. Raise an error if it fits no pattern."""
        trip, names = self.trips.get(row.trip_id), tuple(call.stop_name for call in row.calls)
        own_pattern = None if trip is None else int(self.source.trips.pattern[trip])
        gaps = tuple((gap.stop_name, gap.mark) for gap in row.gaps)
        key = row.title, names, gaps, own_pattern, row.trip_id is None
        if key not in self.found:
            if own_pattern is not None and _is_subsequence(names, self.names[own_pattern]):
                self._refuse_lost_times(row, own_pattern, is_its_own=True)
            self.found[key] = self._patterns(row, names, own_pattern)
            if row.trip_id:  # only a new row may leave its times to be worked out without saying so
                self._refuse_lost_times(row, next(iter(self.found[key])), is_its_own=False)
        patterns, times_s = self.found[key], self._times(row)
        own = (
            integers([trip])
            if own_pattern in patterns
            else np.flatnonzero(np.isin(self.source.trips.pattern, list(patterns)))
        )
        # A time after midnight may be typed as 0:15, for 24:15.
        days = int(
            times_s[0] < self.departures_s[own].max() - HALF_DAY_S and times_s[0] < self.departures_s.min() - 3600
        )
        times_s += days * DAY_S
        trip = int(own[np.argmin(np.abs(self.departures_s[own] - times_s[0]))])
        return Placed(trip, patterns[self.source.trips.pattern[trip]], times_s)

    def _lacking(self, row: Row, pattern: int) -> Counter[str]:
        """Count the timepoints of a pattern, by name, for which a row has neither a time nor `AUTO`."""
        shown = Counter(self.names[pattern][place] for place in self.shown[pattern])
        return shown - _stops_called_at(row)

    def _refuse_lost_times(self, row: Row, pattern: int, *, is_its_own: bool) -> None:
        """Raise an error if a row is blank at one of a pattern's timepoints.

        Args:
            is_its_own: Whether the row was written for this pattern, so that a column that it lacks was deleted.
        """
        lacking = self._lacking(row, pattern) - Counter(gap.stop_name for gap in row.gaps if gap.mark == "passes")
        for gap in row.gaps:
            if gap.mark == "blank" and gap.stop_name in lacking:
                raise self.cells.error(row.sheet, gap.cell, f"the time at {gap.stop_name} is blank; {WAYS_TO_FILL}")
        if lacking and is_its_own:
            cause = f"this trip's column for {next(iter(lacking))} is gone; put it back, and {WAYS_TO_FILL}"
            raise self.cells.error(row.sheet, row.calls[0].cell, cause)

    def _unmet_gap(self, row: Row, pattern: int) -> Gap | None:
        """Return a row's dash at a timepoint of the pattern, or its `AUTO` where the pattern has no call to time."""
        lacking, too_many = self._lacking(row, pattern), _stops_called_at(row) - Counter(self.names[pattern])
        unmet = {"passes": lacking, "auto": too_many}
        return next((gap for gap in row.gaps if gap.stop_name in unmet.get(gap.mark, ())), None)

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
        unmet = None
        for patterns in ([] if own is None else [own], of_route or self.names):
            found = {pattern: places for pattern in patterns if (places := self._places(pattern, names)) is not None}
            gaps = {pattern: self._unmet_gap(row, pattern) for pattern in found}
            unmet = unmet or next(filter(None, gaps.values()), None)
            found = {pattern: places for pattern, places in found.items() if not gaps[pattern]}
            exact = {
                pattern: places for pattern, places in found.items() if np.array_equal(places, self.shown[pattern])
            }
            if found:
                return exact or found
        if unmet:
            way = "passes by" if unmet.mark == "passes" else "calls at"
            cause = (
                f"no trip of today's between these ends {way} {unmet.stop_name}, and only today's ways can be scored"
            )
            raise self.cells.error(row.sheet, unmet.cell, cause)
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
