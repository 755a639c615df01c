"""What a solver is given, and what it gives back.

A pattern may leave once in each minute of the day, its slot. A slot stands for the top of its
minute, unless one of today's trips leaves during that minute: then it stands for that very second,
so that the trip can stay as it is. Solvers that start from nothing ask for slots `on_the_minute`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts, firsts_of, integers, kernel, ranges
from pipeline.foundation.cores import in_parallel
from pipeline.network.depots import EmptyRunning
from pipeline.network.links import Traffic, drive, retimed
from pipeline.network.patterns import Network
from pipeline.network.service import Service, published
from pipeline.network.terminals import Berths, find_berths
from pipeline.network.timetable import Timetable
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.rules import Rules
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.road import Road

SLOT_S = 60
LEAST_SLOTS = 24 * 60 + 1


class Departures(NamedTuple):
    """Trips as two parallel arrays: the pattern of each, and the slot in which it leaves."""

    pattern: Ints
    slot: Ints


@dataclass(frozen=True, eq=False)
class Problem:
    """A timetable solver's input: the network, today's timetable, the running times and the riders."""

    network: Network
    published: Service  # today's timetable as the feed has it, by pattern and departure
    today: Timetable  # the same departures, on the mean running times
    plannable: Bools  # by pattern; the others keep today's trips
    times_s: Ints  # [call, slot]: when the bus that leaves in a slot reaches a call; never falls from slot to slot
    riders: Riders
    p85_pace: Floats | None = None  # [pattern, hour]: the 85th percentile running time over the mean
    earlier: Service | None = None  # the last promoted plan, on this network
    road: Road | None = None  # what the taps tell of how buses are driven
    journeys: Sequence[Journeys] = ()  # of each day that is learned from
    empty_running: EmptyRunning = field(default_factory=EmptyRunning)
    costed: dict[str, Any] = field(default_factory=dict, init=False, repr=False)  # today's, by their rules

    @property
    def patterns(self) -> int:
        """The number of patterns."""
        return len(self.plannable)

    @property
    def planned_trips(self) -> int:
        """How many of today's trips may be changed."""
        return int(self.plannable[self.today.pattern].sum())

    @property
    def slots(self) -> int:
        """The number of slots: the minutes from midnight in which a trip may leave."""
        return int(self.times_s.shape[1])

    @cached_property
    def start(self) -> Departures | None:
        """The departures of the last promoted plan."""
        if self.earlier is None:
            return None
        return Departures(self.earlier.trips.pattern, self.earlier.trips.departure_s // SLOT_S)

    @cached_property
    def berths(self) -> Berths:
        """The stops where patterns begin or end."""
        return find_berths(self.network, self.empty_running.deadheads)

    @cached_property
    def departure_s(self) -> Ints:
        """[pattern, slot]: when the bus leaves the first stop."""
        return integers(self.times_s[self.network.first_call[:-1]])

    @cached_property
    def arrival_s(self) -> Ints:
        """[pattern, slot]: when the bus reaches the last stop."""
        return integers(self.times_s[self.network.first_call[1:] - 1])

    @cached_property
    def along_s(self) -> Ints:
        """The time from its pattern's first stop to each call, in the middle of the day."""
        noon = self.slots // 2
        return integers(self.times_s[:, noon] - self.departure_s[self.network.call_pattern, noon])

    @cached_property
    def end_dwells_s(self) -> Ints:
        """[first or last stop, pattern]: the longest that a kept trip stands there. Planned trips do not."""
        network, kept = self.network, self.today.take(~self.plannable[self.today.pattern])
        ends = network.schedule.first_time[kept.source_trip], network.schedule.first_time[kept.source_trip + 1] - 1
        dwell_s = np.zeros((2, self.patterns), np.int64)
        for longest_s, rows in zip(dwell_s, ends, strict=True):
            np.maximum.at(longest_s, kept.pattern, network.dwell_s[rows])
        return dwell_s

    @cached_property
    def first_trip(self) -> Ints:
        """Where each pattern's trips begin in `today`."""
        return firsts_of(self.today.pattern, self.patterns)

    @cached_property
    def ridden(self) -> Bools:
        """The plannable patterns of the routes that some rider could take."""
        wanted = np.repeat(np.diff(self.riders.first) > 0, np.diff(self.riders.choices.first))
        patterns = np.unique(self.network.call_pattern[self.riders.choices.board[wanted]])
        return self.plannable & self.network.on_routes(self.network.patterns["route_id"].gather(patterns).to_list())

    def todays_slots(self, pattern: int) -> Ints:
        """The slots in which a pattern leaves in today's timetable, in order."""
        trips = slice(self.first_trip[pattern], self.first_trip[pattern + 1])
        return self.today.times_s[self.today.first_time[trips]] // SLOT_S

    def timetable(self, departures: Departures, planned: Bools) -> Timetable:
        """These departures in their order, and after them today's trips on the patterns that are not `planned`."""
        pattern, slot = departures
        sizes = np.diff(self.network.first_call)[pattern]
        times_s = integers(self.times_s[ranges(self.network.first_call[pattern], sizes), np.repeat(slot, sizes)])
        nearest = self.today.nearest(pattern, self.departure_s[pattern, slot])
        new = Timetable(pattern, self.today.source_trip[nearest], firsts(sizes), times_s)
        return new.plus(self.today.take(~planned[self.today.pattern]))


@dataclass(frozen=True, eq=False)
class Solution:
    """A timetable solver's result: the trips, the block of each, and the rules that the checker holds it to."""

    timetable: Timetable
    block: Ints  # of each trip
    rules: Rules  # that it promises to keep, with every default worked out
    notes: Mapping[str, Any] = field(default_factory=dict)  # for the manifest
    timed: Service | None = None  # the timetable with its dwells and timepoints, if the solver set those too

    def service(self, problem: Problem) -> Service:
        """Unless the solver set them, each trip has the dwells and timepoints of its model."""
        if self.timed is not None:
            return self.timed
        service = published(problem.network, self.timetable)
        next_s = np.append(self.timetable.times_s[1:], 0)
        next_s[self.timetable.first_time[1:] - 1] = self.timetable.arrival_s
        return replace(service, leaves_s=np.minimum(service.leaves_s, next_s))


def departures_of(slots: Mapping[int, Ints]) -> Departures:
    """Flatten each pattern's slots into `Departures`, in the order of the patterns."""
    patterns = integers(sorted(slots))
    sizes = integers([len(slots[pattern]) for pattern in patterns])
    return Departures(
        np.repeat(patterns, sizes), integers(np.concatenate([[], *(slots[pattern] for pattern in patterns)]))
    )


def make_problem(
    network: Network,
    scheduled: Timetable,
    riders: Riders,
    plannable: Bools,
    traffic: Traffic | None = None,
    *,
    on_the_minute: bool = False,
) -> Problem:
    """Build a problem, working out when the bus of each slot reaches each call.

    Plannable patterns run on `traffic` if it is given. All else runs on the feed's own times.
    """
    plannable = plannable & np.isin(np.arange(len(plannable)), scheduled.pattern)
    today = scheduled
    if traffic is not None:
        is_retimed = np.repeat(plannable[today.pattern], np.diff(today.first_time))
        today = today._replace(times_s=np.where(is_retimed, retimed(today, traffic).times_s, today.times_s))
    slots = max(int(today.departure_s.max()) // SLOT_S + 121, LEAST_SLOTS)
    times_s = np.zeros((len(network.stop), slots), np.int32)
    first_trip, departures_s = firsts_of(today.pattern, len(plannable)), today.departure_s

    def fill(pattern: int) -> None:
        start, end = first_trip[pattern : pattern + 2]
        known_s = departures_s[start:end]
        departure_s = np.arange(slots) * SLOT_S
        if not on_the_minute:
            departure_s[known_s // SLOT_S] = known_s
            departure_s[known_s[0] // SLOT_S] = known_s[0]
        table = times_s[network.first_call[pattern] : network.first_call[pattern + 1]]
        if traffic is not None and plannable[pattern]:
            driven_s = drive(traffic, np.full(slots, pattern), departure_s).reshape(slots, -1).T
            table[:] = np.maximum.accumulate(driven_s, axis=1)
        else:
            trips_s = today.times_s[today.first_time[start] : today.first_time[end]].reshape(end - start, -1)
            _between_trips(np.ascontiguousarray(trips_s.T - known_s), known_s, departure_s, table)

    in_parallel(fill, np.unique(today.pattern))
    return Problem(network, published(network, scheduled), today, plannable, times_s, riders)


@kernel
def _between_trips(after_s: Ints, known_s: Ints, departure_s: Ints, table: Ints) -> None:
    """table[call, slot] = departure_s[slot] + the time to that call, on the straight line between the known
    trips before and after; and no less than table[call, slot - 1]. `after_s` is by call and known trip.
    """
    before = np.maximum(np.searchsorted(known_s, departure_s, side="right") - 1, 0)
    after = np.minimum(before + 1, len(known_s) - 1)
    share = np.maximum(departure_s - known_s[before], 0) / np.maximum(known_s[after] - known_s[before], 1)
    for call, own_s in enumerate(after_s):
        latest_s = 0
        for slot in range(len(departure_s)):
            taken_s = own_s[before[slot]] + share[slot] * (own_s[after[slot]] - own_s[before[slot]])
            latest_s = max(latest_s, departure_s[slot] + int(taken_s + 0.5))
            table[call, slot] = latest_s
