"""A trip whose riders and line are chosen, and whose times are still free."""

from collections.abc import Sequence
from functools import cached_property
from statistics import fmean
from typing import NamedTuple, Self

from pipeline.shuttles.feeder.problem import Boarding, FeederProblem, Order, Trip

METERS_PER_SECOND_OUT = 1
"""What a second on the road costs beside the distance. It deters a bus from dawdling with riders aboard."""


class Visit(NamedTuple):
    """A call at a station, with the riders who board there."""

    station: int
    riders: Sequence[Order]  # sorted, and never empty


class Tour:
    """A start and the visits on the way to the hub. It works out its own times and cost."""

    def __init__(self, problem: FeederProblem, start: int, visits: Sequence[Visit]) -> None:
        self.area, self.limits = problem.area, problem.limits
        self.visits = visits
        calls = [*visits, Visit(self.area.hub, [])]
        if visits[0].station != start:
            calls.insert(0, Visit(start, []))
        self.line = tuple(call.station for call in calls)
        self._riders = [call.riders for call in calls]

    @classmethod
    def of(cls, problem: FeederProblem, trip: Trip) -> Self:
        """Return a trip as a tour, without the stations at which no one boards."""
        riders: dict[int, list[Order]] = {}
        for order, place in sorted(trip.boardings):
            riders.setdefault(place, []).append(order)
        return cls(problem, trip.line[0], [Visit(trip.line[place], riders[place]) for place in sorted(riders)])

    def times_from(self, ready_s: int) -> list[int] | None:
        """Return the time at each station for a bus that is ready at the start then, or None if a limit is broken.

        The bus reaches the hub as soon as it can, and leaves each station as late as that allows.
        """
        legs, line = self.area.legs, self.line
        times_s = list[int]()
        for place, riders in enumerate(self._riders):
            time_s = legs[line[place - 1], line[place]].arrive(times_s[-1]) if place else ready_s
            if riders:
                time_s = max(time_s, riders[-1].arrival_s)
                if time_s > riders[0].arrival_s + self.limits.max_wait_s:
                    return None
            times_s.append(time_s)
        times_s = self._times_to(times_s[-1])
        return times_s if times_s[-1] - times_s[0] <= self.limits.max_route_s else None

    def _times_to(self, hub_s: int) -> list[int]:
        """Return the latest time at each station that keeps every rider's promise and is at the hub by then."""
        times_s = [hub_s]
        for place in reversed(range(len(self.line) - 1)):
            time_s = self.area.legs[self.line[place], self.line[place + 1]].leave_by(times_s[-1])
            if riders := self._riders[place]:
                time_s = min(time_s, riders[0].arrival_s + self.limits.max_wait_s)
            times_s.append(time_s)
        return times_s[::-1]

    @cached_property
    def soonest_s(self) -> list[int] | None:
        """The times that reach the hub soonest, or None if the tour cannot be driven."""
        return self.times_from(0)

    @cached_property
    def latest_departure_s(self) -> int:
        """The latest that the bus can leave its start and still fetch every rider in time."""
        return self._times_to(2**62)[0]

    @cached_property
    def middle_s(self) -> float:
        """The mean time at which its riders come."""
        return fmean(order.arrival_s for riders in self._riders for order in riders)

    @cached_property
    def cost(self) -> float:
        """The metres from the hub and back to it, plus a charge on the time. Infinite if it cannot be driven."""
        if not (times_s := self.soonest_s):
            return float("inf")
        back_m = self.area.legs[self.area.hub, self.line[0]].meters(times_s[0])
        return back_m + self.area.meters(self.line, times_s) + METERS_PER_SECOND_OUT * (times_s[-1] - times_s[0])

    def trip(self, times_s: Sequence[int], bus: int) -> Trip:
        """Return the tour as a trip, at these times and on this bus."""
        boardings = [Boarding(order, place) for place, riders in enumerate(self._riders) for order in riders]
        return Trip(self.line, times_s, boardings, bus)
