"""Proposes to move service to the routes and hours where a bus's time buys the most.

A change gives one route a new headway, off the clock-face ladder, for one band of the day or several. What it gains
comes from the flows. What it costs is for `rounds` to find.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple, Self

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, integers, owners
from pipeline.foundation.clock import HOUR_S
from pipeline.foundation.cores import in_parallel
from pipeline.scheduling.blocks.turns import LOGISTIC_SCALE
from pipeline.scheduling.timetables.stated_service import must_keep_start
from pipeline.scheduling.timetables.timed.flow_costs import Running, flows_cost
from pipeline.scheduling.timetables.timed.flows import Flows
from pipeline.scheduling.timetables.timed.forecast import Prices
from pipeline.scheduling.timetables.timed.lines import an_hour_later, is_lone
from pipeline.scheduling.timetables.timed.state import SearchState

LONGEST_HEADWAY_S = 7200  # a longer gap is a break in the service, which is left as it is
LEAST_SPAN_S = 5400  # a headway is kept for this long at least
LOAD_SPREAD = 0.25  # of a trip's load, beyond chance, as buses bunch and days differ
WIDEST_STEP = 2.1  # a headway may be halved or doubled, which takes or frees whole buses


class HeadwayChange(NamedTuple):
    """A new headway for one route: some of a draft's trips go, and copies of others come at new times."""

    route: int
    bands: tuple[int, ...]  # of the day, by their places in `band_hours`
    headway_s: int
    removed: Ints  # the draft's trips that go
    source: Ints  # by new trip: the draft's trip that it is a copy of
    start_s: Ints  # by new trip
    gain: float = 0.0  # in riders' felt seconds


class ChangedTrips(NamedTuple):
    """A draft's trips after some changes of headway, by pattern and start. Every array is by trip."""

    source: Ints  # the draft's trip that it is, or is a copy of
    start_s: Ints
    is_new: Bools

    @classmethod
    def of(cls, state: SearchState) -> Self:
        """Return a draft's trips, with no change yet."""
        source = state.running.trip
        return cls(source, state.draft.start_s[source], np.zeros(len(source), np.bool_))

    def changed(self, change: HeadwayChange, pattern: Ints) -> Self:
        """Return these trips after one more change.

        Args:
            pattern: By trip of the draft.
        """
        stays = self.is_new | ~np.isin(self.source, change.removed)
        source, start_s = np.append(self.source[stays], change.source), np.append(self.start_s[stays], change.start_s)
        is_new = np.append(self.is_new[stays], np.ones(len(change.source), np.bool_))
        order = np.lexsort((start_s, pattern[source]))
        return type(self)(source[order], start_s[order], is_new[order])


class HeadwayProposer:
    """Finds the changes of headway that the rules allow in one draft.

    A run is a line's evenly spaced trips in one band of the day.
    """

    def __init__(self, state: SearchState, flows: Flows, prices: Prices) -> None:
        self.state, self.flows, self.prices = state, flows, prices
        self.inputs, self.draft, self.trips = state.inputs, state.draft, ChangedTrips.of(state)
        draft, lines, records = self.draft, self.inputs.lines, state.arrays.trips
        self.route, self.line = lines.route[draft.pattern], lines.line[draft.pattern]  # by trip, as are the next two
        self.passes_s = draft.start_s + lines.along_s[draft.pattern]  # when it passes its line's busiest link
        is_first_or_last = (records["previous"] < 0) | (records["following"] < 0)
        is_alone = is_lone(lines, draft.pattern, draft.start_s, self.inputs.tuning.lone_s)
        self.must_stay = draft.is_fixed | is_first_or_last | is_alone
        self.must_stay |= must_keep_start(self.inputs.problem, self.inputs.rules, draft.pattern, draft.start_s)
        # Two trips that riders stay seated between are one to them.
        own = self.inputs.baseline.cost_model.own
        self.must_stay |= own.is_linked[draft.source_trip] | np.isin(draft.source_trip, own.onward[own.is_linked])
        self.flow_of_call = owners(
            np.append(flows.flows["start"], len(flows.calls))
        )  # by `flows.calls`, as is the next
        self.route_of_call = lines.route[flows.call_pattern[flows.calls]]

    def changes(self) -> list[HeadwayChange]:
        """Return the changes for every route whose trips may change, each with its gain."""
        is_free = self.inputs.problem.ridden & ~self.inputs.by_pattern["clock_face"].to_numpy()
        routes = np.unique(self.route[is_free[self.draft.pattern]]).tolist()
        by_route = in_parallel(lambda route: list(self._changes_of_route(route)), routes)
        return [change for changes in by_route for change in [*changes, *_joined(changes)]]

    def _changes_of_route(self, route: int) -> Iterator[HeadwayChange]:
        """Yield a route's changes in each single band, to each headway of the ladder that is near its present one."""
        trips = np.flatnonzero(self.route == route)
        trips = trips[np.argsort(self.passes_s[trips], kind="stable")]
        lines = [trips[self.line[trips] == line] for line in np.unique(self.line[trips])]
        its_flows = np.unique(self.flow_of_call[self.route_of_call == route])
        flows_from_s, ladder_s = self.flows.flows["from_s"][its_flows], 60 * np.array(self.inputs.tuning.ladder)
        longest_trip_s = (self.state.ends["due_s"] - self.draft.start_s)[trips].max()
        for band, hours in enumerate(pairwise(self.inputs.tuning.band_hours)):
            runs = [run for line in lines for run in self._runs(line, *hours)]
            if not runs:
                continue
            headway_s = np.median(np.concatenate([np.diff(self.passes_s[run]) for run in runs]))
            runs = [run for run in runs if 2 / 3 < np.median(np.diff(self.passes_s[run])) / max(headway_s, 1) < 3 / 2]
            if not runs:
                continue
            in_runs = np.concatenate(runs)
            from_s = self.draft.start_s[in_runs].min() - 2 * HOUR_S
            until_s = self.draft.start_s[in_runs].max() + longest_trip_s + HOUR_S / 2
            affected = its_flows[(flows_from_s > from_s) & (flows_from_s < until_s)]
            cost_before = self._flows_cost(self.trips, affected)
            for target_s in ladder_s[(ladder_s >= headway_s / WIDEST_STEP) & (ladder_s <= WIDEST_STEP * headway_s)]:
                respaced = [self._respaced(run, int(target_s)) for run in runs]
                removed, source, start_s = (np.concatenate(column) for column in zip(*respaced, strict=True))
                change = HeadwayChange(route, (band,), int(target_s), removed, source, start_s)
                after = self.trips.changed(change, self.draft.pattern)
                growth = 1 + (len(source) - len(removed)) / len(in_runs)
                if (len(removed) or len(source)) and self._is_allowed(route, after, in_runs, growth):
                    roomier_s = self._crowding_s(in_runs, headway_s, 1) - self._crowding_s(in_runs, headway_s, growth)
                    saved_s = cost_before - self._flows_cost(after, affected)
                    yield change._replace(gain=saved_s + roomier_s - self._disruption(change, after))

    def _runs(self, line: Ints, from_hour: int, until_hour: int) -> list[Ints]:
        """Return a line's trips in a band, with the first of the next, in runs that are parted where service breaks.

        A stretch at either end of the day that is too short to have its own headway goes with the band beside it.
        """
        passes_s = self.passes_s[line]
        start, end = np.minimum(np.searchsorted(passes_s, [3600 * from_hour, 3600 * until_hour]), len(line) - 1)
        if passes_s[end] - passes_s[start] >= LEAST_SPAN_S:
            start = 0 if passes_s[start] - passes_s[0] < LEAST_SPAN_S else start
            end = len(line) if passes_s[-1] - passes_s[end] < LEAST_SPAN_S else end
        in_band = line[start : end + 1]
        gaps_s = np.diff(self.passes_s[in_band])
        longest_s = min(3 * np.median(gaps_s), LONGEST_HEADWAY_S) if len(gaps_s) else 0
        runs = np.split(in_band, np.flatnonzero(gaps_s > longest_s) + 1)
        return [run for run in runs if len(run) > 1 and np.ptp(self.passes_s[run]) >= LEAST_SPAN_S]

    def _respaced(self, run: Ints, headway_s: int) -> tuple[Ints, Ints, Ints]:
        """Space a run at a new headway between its two end trips, which stay.

        Returns:
            The trips that go; and for those that come, the trips that they are copies of, and their starts.
        """
        passes_s, inner, problem = self.passes_s[run], run[1:-1], self.inputs.problem
        # The minutes past the hour are those that most of the trips have already.
        phases_s = passes_s[:-1] // 60 * 60 % headway_s
        phase_s = phases_s[np.argmax(np.bincount(phases_s)[phases_s])]
        wanted_s = np.arange(phase_s, passes_s[-1] - headway_s // 4, headway_s)
        wanted_s = wanted_s[wanted_s > passes_s[0] + headway_s // 4]
        stays = self.must_stay[inner] | np.isin(passes_s[1:-1], wanted_s)
        if stays.any():
            wanted_s = wanted_s[np.abs(wanted_s[:, None] - passes_s[1:-1][stays]).min(axis=1) >= headway_s / 2]

        # A new trip is a copy of the nearest one whose pattern runs at that time of day. Arrays are [new, old trip].
        pattern, margin_s = self.draft.pattern[run], self.inputs.rules.max_shift_s
        starts_s = wanted_s[:, None] - self.inputs.lines.along_s[pattern]
        first_bus_s = problem.today.departure_s[problem.first_trip[pattern]]
        last_bus_s = problem.today.departure_s[problem.first_trip[pattern + 1] - 1]
        can_copy = (starts_s > first_bus_s + margin_s) & (starts_s < last_bus_s - margin_s) & ~self.draft.is_fixed[run]
        can_copy &= self.inputs.rules.is_in_hours(starts_s)
        apart_s = np.where(can_copy, np.abs(wanted_s[:, None] - passes_s), np.inf)
        nearest, has_source = apart_s.argmin(axis=1), can_copy.any(axis=1)
        return inner[~stays], run[nearest[has_source]], integers(starts_s[has_source, nearest[has_source]])

    def _of_route(self, trips: ChangedTrips, route: int) -> tuple[Ints, Ints]:
        """Return the pattern and the start of each of one route's trips."""
        is_its = self.route[trips.source] == route
        return self.draft.pattern[trips.source[is_its]], trips.start_s[is_its]

    def _is_allowed(self, route: int, after: ChangedTrips, replaced: Ints, growth: float) -> bool:
        """Return whether a route's new gaps keep their rules, and `growth` times the `replaced` trips have room."""
        pattern, start_s = self._of_route(after, route)
        (shortest_s, longest_s), gap_s = self.inputs.gaps_allowed_s(pattern, start_s), np.diff(start_s, prepend=0)
        is_kept = (np.diff(pattern, prepend=-1) != 0) | ((gap_s >= shortest_s) & (gap_s <= longest_s))
        fullest = (self.state.peak_load[replaced] / self.inputs.capacity[self.draft.pattern[replaced]]).max()
        return bool(is_kept.all() and (growth >= 1 or fullest / growth <= self.inputs.tuning.fullest))

    def _crowding_s(self, trips: Ints, headway_s: float, growth: float) -> float:
        """Return the felt waits of riders whom full buses leave behind, if there were `growth` times these trips."""
        load = self.state.peak_load[trips] / growth
        scale = LOGISTIC_SCALE * np.sqrt(load + (LOAD_SPREAD * load) ** 2) + 1e-9
        left_behind = scale * np.logaddexp(0, (load - self.inputs.capacity[self.draft.pattern[trips]]) / scale)
        return float(self.prices.wait_weight * headway_s * left_behind.sum())

    def _flows_cost(self, trips: ChangedTrips, numbers: Ints) -> float:
        """Return the cost of some flows under these trips, each of which runs as its source does, moved in time."""
        moved_s = (trips.start_s - self.draft.start_s[trips.source]).astype(np.float64)
        running = Running(self.inputs.first_trips(self.draft.pattern[trips.source]), trips.source, moved_s)
        return flows_cost(self.flows, numbers, running, self.state.arrays.points, self.inputs.timepoints)

    def _disruption(self, change: HeadwayChange, after: ChangedTrips) -> float:
        """Return a change's charges for trips that do not repeat hourly, and for altering the starting plan."""

        def irregular(trips: ChangedTrips) -> int:
            network, route = self.inputs.problem.network, self.inputs.lines.route
            later, is_learned = an_hour_later(network, route, *self._of_route(trips, change.route))
            return int((is_learned & (later < 0)).sum())

        altered = max(len(change.removed), len(change.source))
        return self.prices.irregular * (irregular(after) - irregular(self.trips)) + self.prices.moved * altered


def _joined(changes: list[HeadwayChange]) -> Iterator[HeadwayChange]:
    """Yield, as one change, a route's changes to the same headway in adjacent bands, which may save a whole bus."""

    def kind(change: HeadwayChange) -> tuple[int, bool]:
        return change.headway_s, len(change.source) > len(change.removed)

    for _, alike in groupby(sorted(changes, key=kind), key=kind):
        # Along adjacent bands, the band less the place in the list stays the same.
        for _, numbered in groupby(enumerate(alike), key=lambda item: item[1].bands[0] - item[0]):
            adjacent = [change for _, change in numbered]
            if len(adjacent) > 1:
                yield adjacent[0]._replace(
                    bands=tuple(change.bands[0] for change in adjacent),
                    removed=np.concatenate([change.removed for change in adjacent]),
                    source=np.concatenate([change.source for change in adjacent]),
                    start_s=np.concatenate([change.start_s for change in adjacent]),
                    gain=sum(change.gain for change in adjacent),
                )
