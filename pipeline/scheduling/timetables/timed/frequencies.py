"""Moves service to the routes and hours where a bus's time buys the most.

A change gives one route a new headway, off the clock-face ladder, for one band of the day or several. Its gain comes
from the flows, and its cost is first estimated from its trips. The best are then blocked in full, since a route's real
cost goes in whole buses, and kept if they still pay.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, owners
from pipeline.foundation.cores import in_parallel
from pipeline.scheduling.timetables.timed.flows import HOUR_S, Running, flows_cost
from pipeline.scheduling.timetables.timed.lines import an_hour_later, is_lone
from pipeline.scheduling.timetables.timed.local_search import LocalSearch
from pipeline.scheduling.timetables.timed.state import SearchState

LONGEST_HEADWAY_S = 7200  # a longer gap is a break in the service, which is left as it is
LEAST_SPAN_S = 5400  # a headway is kept for this long at least
LOAD_SPREAD = 0.25  # of a trip's load, beyond chance, as buses bunch and days differ
WIDEST_STEP = 2.1  # a headway may be halved or doubled, which takes or frees whole buses


class HeadwayChange(NamedTuple):
    """Some of a sheet's trips go, and copies of others come at new times."""

    route: int
    bands: tuple[int, ...]
    headway_s: int
    removed: Ints
    source: Ints
    start_s: Ints
    gain: float = 0.0  # in riders' seconds


class Trips(NamedTuple):
    """A sheet's trips after some changes, by pattern and start."""

    source: Ints
    start_s: Ints
    is_new: Bools

    def changed(self, change: HeadwayChange, pattern: Ints) -> "Trips":
        """`pattern` is of the sheet's trips."""
        stays = self.is_new | ~np.isin(self.source, change.removed)
        source, start_s = np.append(self.source[stays], change.source), np.append(self.start_s[stays], change.start_s)
        order = np.lexsort((start_s, pattern[source]))
        return Trips(
            source[order], start_s[order], np.append(self.is_new[stays], np.ones(len(change.source), np.bool_))[order]
        )


class Proposer:
    """The changes that one sheet's rules allow, each with its gain."""

    def __init__(self, local_search: LocalSearch, sheet: SearchState) -> None:
        self.local_search, self.inputs, self.sheet, self.draft = local_search, local_search.inputs, sheet, sheet.draft
        inputs, draft, flows = self.inputs, self.draft, local_search.flows
        self.trips = Trips(
            local_search.running(sheet).trip, np.zeros(0, np.int64), np.zeros(len(draft.pattern), np.bool_)
        )
        self.trips = self.trips._replace(start_s=draft.start_s[self.trips.source])
        self.route, self.line = inputs.lines.route[draft.pattern], inputs.lines.line[draft.pattern]
        self.passes_s = draft.start_s + inputs.lines.along_s[draft.pattern]
        is_end = (sheet.state.trips["previous"] < 0) | (sheet.state.trips["following"] < 0)
        self.stays = draft.is_fixed | is_end | is_lone(inputs.lines, draft.pattern, draft.start_s, inputs.tuning.lone_s)
        self.flow_of_call = owners(np.append(flows.flows["start"], len(flows.calls)))
        self.route_of_call = inputs.lines.route[flows.call_pattern[flows.calls]]

    def changes(self) -> list[HeadwayChange]:
        """For every route whose trips may change."""
        draft = self.draft
        may_change = (
            self.inputs.problem.ridden[draft.pattern] & ~self.inputs.by_pattern["clock_face"].to_numpy()[draft.pattern]
        )
        found = in_parallel(lambda route: list(self._of_route(route)), np.unique(self.route[may_change]).tolist())
        return [change for own in found for change in [*own, *_joined(own)]]

    def _of_route(self, route: int) -> Iterator[HeadwayChange]:
        own, flows = np.flatnonzero(self.route == route), self.local_search.flows.flows
        own = own[np.argsort(self.passes_s[own], kind="stable")]
        lines = [own[self.line[own] == line] for line in np.unique(self.line[own])]
        its_flows = np.unique(self.flow_of_call[self.route_of_call == route])
        ladder_s = 60 * np.array(self.inputs.tuning.ladder)
        longest_s = (self.sheet.ends["due_s"] - self.draft.start_s)[own].max()
        for band, hours in enumerate(pairwise(self.inputs.tuning.band_hours)):
            runs = [run for line in lines for run in self._runs(line, *hours)]
            if not runs:
                continue
            headway_s = np.median(np.concatenate([np.diff(self.passes_s[run]) for run in runs]))
            runs = [run for run in runs if 2 / 3 < np.median(np.diff(self.passes_s[run])) / max(headway_s, 1) < 3 / 2]
            starts_s = self.draft.start_s[np.concatenate([own[:1], *runs])[1:]]
            if not len(starts_s):
                continue
            from_s = flows["from_s"][its_flows]
            near = its_flows[
                (from_s > starts_s.min() - 2 * HOUR_S) & (from_s < starts_s.max() + longest_s + HOUR_S / 2)
            ]
            before = self._cost(self.trips, near)
            for target_s in ladder_s[(ladder_s >= headway_s / WIDEST_STEP) & (ladder_s <= WIDEST_STEP * headway_s)]:
                parts = [self._respaced(run, int(target_s)) for run in runs]
                removed, source, start_s = (np.concatenate(column) for column in zip(*parts, strict=True))
                change = HeadwayChange(route, (band,), int(target_s), removed, source, start_s)
                after = self.trips.changed(change, self.draft.pattern)
                share = 1 + (len(source) - len(removed)) / len(trips := np.concatenate(runs))
                if (len(removed) or len(source)) and self._is_allowed(change, after, trips, share):
                    roomier_s = self._crowding_s(trips, headway_s, 1) - self._crowding_s(trips, headway_s, share)
                    yield change._replace(
                        gain=before - self._cost(after, near) + roomier_s - self._upset(change, after)
                    )

    def _runs(self, line: Ints, from_hour: int, until_hour: int) -> list[Ints]:
        """A line's trips in a band, with the first of the next. They are parted where the service breaks.

        A stretch at either end of the day that is too short to have its own headway goes with the band beside it.
        """
        passes_s = self.passes_s[line]
        start, end = np.minimum(np.searchsorted(passes_s, [3600 * from_hour, 3600 * until_hour]), len(line) - 1)
        if passes_s[end] - passes_s[start] >= LEAST_SPAN_S:
            start = 0 if passes_s[start] - passes_s[0] < LEAST_SPAN_S else start
            end = len(line) if passes_s[-1] - passes_s[end] < LEAST_SPAN_S else end
        own = line[start : end + 1]
        gaps_s = np.diff(self.passes_s[own])
        longest_s = min(3 * np.median(gaps_s), LONGEST_HEADWAY_S) if len(gaps_s) else 0
        runs = np.split(own, np.flatnonzero(gaps_s > longest_s) + 1)
        return [run for run in runs if len(run) > 1 and np.ptp(self.passes_s[run]) >= LEAST_SPAN_S]

    def _respaced(self, run: Ints, headway_s: int) -> tuple[Ints, Ints, Ints]:
        """The trips that go, and the sources and starts of those that come, to run evenly between a run's two ends."""
        passes_s, inner = self.passes_s[run], run[1:-1]
        # The minutes past the hour are those that most of the trips have already.
        phases_s = passes_s[:-1] // 60 * 60 % headway_s
        phase_s = phases_s[np.argmax(np.bincount(phases_s)[phases_s])]
        wanted_s = np.arange(phase_s, passes_s[-1] - headway_s // 4, headway_s)
        wanted_s = wanted_s[wanted_s > passes_s[0] + headway_s // 4]
        stays = self.stays[inner] | np.isin(passes_s[1:-1], wanted_s)
        if stays.any():
            wanted_s = wanted_s[np.abs(wanted_s[:, None] - passes_s[1:-1][stays]).min(axis=1) >= headway_s / 2]
        pattern, first, start_s = (
            self.draft.pattern[run],
            self.inputs.problem.first_trip,
            self.inputs.problem.today.departure_s,
        )
        starts_s = wanted_s[:, None] - self.inputs.lines.along_s[pattern]
        # A new trip is a copy of the nearest one whose pattern runs at that time of day.
        reach_s = self.inputs.rules.max_shift_s
        is_within = (starts_s > start_s[first[pattern]] + reach_s) & (
            starts_s < start_s[first[pattern + 1] - 1] - reach_s
        )
        apart_s = np.where(is_within & ~self.draft.is_fixed[run], np.abs(wanted_s[:, None] - passes_s), np.inf)
        nearest, can = apart_s.argmin(axis=1), np.isfinite(apart_s.min(axis=1))
        return inner[~stays], run[nearest[can]], integers(starts_s[can, nearest[can]])

    def _is_allowed(self, change: HeadwayChange, after: Trips, trips: Ints, share: float) -> bool:
        """Whether the gaps keep their rules, and the remaining trips have room for the riders."""
        own = self.route[after.source] == change.route
        pattern, start_s = self.draft.pattern[after.source[own]], after.start_s[own]
        (shortest_s, longest_s), gap_s = self.inputs.gaps_allowed_s(pattern, start_s), np.diff(start_s, prepend=0)
        is_kept = (np.diff(pattern, prepend=-1) != 0) | ((gap_s >= shortest_s) & (gap_s <= longest_s))
        fullest = self.inputs.tuning.fullest * self.inputs.baseline.parameters.capacity
        return bool(is_kept.all() and (share >= 1 or self.sheet.peak_load[trips].max() / share <= fullest))

    def _crowding_s(self, trips: Ints, headway_s: float, share: float) -> float:
        """The waits of the riders whom full buses leave behind, if there were `share` times as many of these trips."""
        load = self.sheet.peak_load[trips] / share
        scale = 0.55 * np.sqrt(load + (LOAD_SPREAD * load) ** 2) + 1e-9  # of a logistic distribution
        left = scale * np.logaddexp(0, (load - self.inputs.baseline.parameters.capacity) / scale)
        return float(self.local_search.prices.wait_weight * headway_s * left.sum())

    def _cost(self, trips: Trips, flows: Ints) -> float:
        moved_s: Floats = (trips.start_s - self.draft.start_s[trips.source]) * 1.0
        running = Running(self.inputs.first_trips(self.draft.pattern[trips.source]), trips.source, moved_s)
        return flows_cost(self.local_search.flows, flows, running, self.sheet.state.points, self.inputs.timepoints)

    def _upset(self, change: HeadwayChange, after: Trips) -> float:
        """The charges for trips that do not repeat hourly, and for changing the starting plan."""

        def irregular(trips: Trips) -> int:
            own = self.route[trips.source] == change.route
            pattern, start_s = self.draft.pattern[trips.source[own]], trips.start_s[own]
            later, is_minded = an_hour_later(self.inputs.problem.network, self.inputs.lines.route, pattern, start_s)
            return int((is_minded & (later < 0)).sum())

        prices = self.local_search.prices
        changed = max(len(change.removed), len(change.source))
        return prices.irregular * (irregular(after) - irregular(self.trips)) + prices.moved * changed


def _joined(changes: list[HeadwayChange]) -> Iterator[HeadwayChange]:
    """One route's changes to the same headway in bands that follow each other, which may save a bus for all of them."""

    def kind(change: HeadwayChange) -> tuple[int, bool]:
        return change.headway_s, len(change.source) > len(change.removed)

    for _, alike in groupby(sorted(changes, key=kind), key=kind):
        for _, places in groupby(enumerate(alike), key=lambda item: item[1].bands[0] - item[0]):
            if len(run := [change for _, change in places]) > 1:
                yield run[0]._replace(
                    bands=tuple(change.bands[0] for change in run),
                    removed=np.concatenate([change.removed for change in run]),
                    source=np.concatenate([change.source for change in run]),
                    start_s=np.concatenate([change.start_s for change in run]),
                    gain=sum(change.gain for change in run),
                )
