"""What a solver is given, and what it gives back.

A pattern may leave once in each minute of the day, its slot. A slot stands for the top of its minute, unless one of
today's trips leaves during that minute: then it stands for that very second, so that the trip can stay as it is.
Solvers that start from nothing ask for slots `on_the_minute`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, firsts, firsts_of, integers, ranges
from pipeline.network.patterns import Network
from pipeline.network.service import Service, published
from pipeline.network.terminals import Berths, find_berths
from pipeline.network.timetable import Timetable
from pipeline.scheduling.model import LearnedModel, Model
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.slots import SLOT_S, on_mean_times, slot_times


class Departures(NamedTuple):
    """Trips as two parallel arrays: the pattern of each, and the slot in which it leaves."""

    pattern: Ints
    slot: Ints


@dataclass(frozen=True, eq=False)
class Schedule:
    """A solver's result: trips with their published times, and the bus of each."""

    service: Service
    block: Ints  # by trip
    notes: Mapping[str, Any] = field(default_factory=dict)  # on how it was found, for the manifest


@dataclass(frozen=True, eq=False)
class Problem:
    """A solver's input: a model, the patterns that may change, and the times of every trip that could be run."""

    model: Model
    plannable: Bools  # by pattern; the others keep today's trips
    today: Timetable  # today's departures, by pattern and time; those that may change are on the mean running times
    times_s: Ints  # [call, slot]: when the bus that leaves in a slot reaches a call; never falls from slot to slot
    earlier: Service | None = None  # the starting plan: the last one that was promoted, on this network

    @property
    def network(self) -> Network:
        """The stops and patterns."""
        return self.model.network

    @property
    def published(self) -> Service:
        """Today's timetable as the feed has it, in the order of `today`."""
        return self.model.published

    @property
    def riders(self) -> Riders:
        """The rides to plan for."""
        return self.model.riders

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
        """The departures of the starting plan, if there is one."""
        trips = self.earlier.trips if self.earlier else None
        return Departures(trips.pattern, trips.departure_s // SLOT_S) if trips else None

    @cached_property
    def berths(self) -> Berths:
        """The stops where patterns begin or end."""
        return find_berths(self.network, self.model.empty_running.deadheads)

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
        """By call: the time from its pattern's first stop, in the middle of the day."""
        noon = self.slots // 2
        return integers(self.times_s[:, noon] - self.departure_s[self.network.call_pattern, noon])

    @cached_property
    def end_dwells_s(self) -> Ints:
        """[first or last stop, pattern]: the longest that a kept trip stands there. Planned trips do not stand."""
        network, kept = self.network, self.today.take(~self.plannable[self.today.pattern])
        first_row = network.schedule.first_time
        dwell_s = np.zeros((2, self.patterns), np.int64)
        np.maximum.at(dwell_s[0], kept.pattern, network.dwell_s[first_row[kept.source_trip]])
        np.maximum.at(dwell_s[1], kept.pattern, network.dwell_s[first_row[kept.source_trip + 1] - 1])
        return dwell_s

    @cached_property
    def first_trip(self) -> Ints:
        """By pattern: where its trips begin in `today`. The last entry is where they all end."""
        return firsts_of(self.today.pattern, self.patterns)

    @cached_property
    def ridden(self) -> Bools:
        """By pattern: whether it is plannable, and some rider could take its route."""
        is_wanted = np.repeat(np.diff(self.riders.first) > 0, np.diff(self.riders.choices.first))
        patterns = np.unique(self.network.call_pattern[self.riders.choices.board[is_wanted]])
        return self.plannable & self.network.on_routes(self.network.patterns["route_id"].gather(patterns).to_list())

    def todays_slots(self, pattern: int) -> Ints:
        """Return the slots in which a pattern leaves in today's timetable, in order."""
        trips = slice(self.first_trip[pattern], self.first_trip[pattern + 1])
        return self.today.times_s[self.today.first_time[trips]] // SLOT_S

    def timetable(self, departures: Departures, planned: Bools) -> Timetable:
        """Return a trip for each departure, followed by today's trips on the patterns that are not planned.

        Args:
            departures: Each new trip takes the headsign and shape of today's nearest.
            planned: By pattern: whether `departures` replace today's trips.
        """
        pattern, slot = departures
        sizes = np.diff(self.network.first_call)[pattern]
        times_s = integers(self.times_s[ranges(self.network.first_call[pattern], sizes), np.repeat(slot, sizes)])
        nearest = self.today.nearest(pattern, self.departure_s[pattern, slot])
        new = Timetable(pattern, self.today.source_trip[nearest], firsts(sizes), times_s)
        return new.plus(self.today.take(~planned[self.today.pattern]))

    def service(self, timetable: Timetable) -> Service:
        """Give each trip the dwells and timepoints of its source trip. No dwell lasts past the next arrival."""
        service = published(self.network, timetable)
        next_arrival_s = np.append(timetable.times_s[1:], 0)
        next_arrival_s[timetable.first_time[1:] - 1] = timetable.arrival_s
        return replace(service, leaves_s=np.minimum(service.leaves_s, next_arrival_s))


def departures_of(slots: Mapping[int, Ints]) -> Departures:
    """Flatten each pattern's slots into `Departures`, in the order of the patterns.

    Args:
        slots: For each pattern, the slots in which it leaves.
    """
    patterns = integers(sorted(slots))
    sizes = integers([len(slots[pattern]) for pattern in patterns])
    return Departures(
        np.repeat(patterns, sizes), integers(np.concatenate([[], *(slots[pattern] for pattern in patterns)]))
    )


def make_problem(model: Model, plannable: Bools, *, on_the_minute: bool = False) -> Problem:
    """Build a problem, working out when the bus of each slot reaches each call.

    Args:
        model: If it is learned, plannable patterns run on its mean link times. All else runs on the feed's own.
        plannable: By pattern: whether the plan may change it. One that does not run today, or that a learned model
            knows too little of, is never changed.
        on_the_minute: Whether every slot stands for the top of its minute.
    """
    today, traffic = model.published.trips, None
    plannable = plannable & np.isin(np.arange(len(plannable)), today.pattern)
    if isinstance(model, LearnedModel):
        plannable, traffic = plannable & model.is_known, model.traffic
        today = on_mean_times(today, plannable, traffic)
    return Problem(model, plannable, today, slot_times(model.network, today, plannable, traffic, on_the_minute))
