"""Tong's route graph (section III-B), with its operators under the paper's names.

A vertex is a place where a bus can stop, and vertex 0 is the school. A route lists its stops in the
order driven, and goes on from the last of them to the school.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from pipeline.foundation.arrays import Ints, firsts_of, integers, kernel, owners

SCHOOL = 0
NO_RIDE = -1  # in place of a route or a stop, for a student who keeps to their own way
MIN_SAVING_S = 60  # less than this is within the error of a student's times

Route = tuple[int, ...]


class VertexDemand(NamedTuple):
    """The students who can be met at each vertex."""

    first: Ints
    student: Ints
    to_beat_s: Ints  # the ride from there that would get the student to school no sooner than now


class Offer(NamedTuple):
    """One route's best stop for each student that it is of use to."""

    student: Ints
    stop: Ints
    saving_s: Ints


class Allocation(NamedTuple):
    """Each student's route, stop and time saved. Route and stop are `NO_RIDE` for one who does not ride."""

    route: Ints
    stop: Ints
    saving_s: Ints

    @classmethod
    def of(cls, students: int, offers: Offer, route: Ints, taken: Ints) -> Self:
        """The allocation in which the `taken` items of the pooled offers are accepted."""
        allocation = cls(np.full(students, NO_RIDE), np.full(students, NO_RIDE), np.zeros(students, np.int64))
        for column, values in zip(allocation, (route, offers.stop, offers.saving_s), strict=True):
            column[offers.student[taken]] = values[taken]
        return allocation


@dataclass(frozen=True, eq=False)
class RouteGraph:
    """The places where a bus can stop, the drives between them, and the students who can be met at each."""

    hop_s: Ints  # from the row's vertex to the column's, with the dwell at the first
    adjacent: sparse.csr_array  # whether a road leads from the row's vertex straight to the column's
    students: int
    demand: VertexDemand

    @classmethod
    def of_roads(cls, hop_s: Ints, adjacent: sparse.csr_array, students: int) -> Self:
        """A graph in which nobody can be met yet."""
        return cls(
            hop_s, adjacent, students, VertexDemand(np.zeros(len(hop_s) + 1, np.int64), integers([]), integers([]))
        )

    @cached_property
    def _incoming(self) -> sparse.csr_array:
        return self.adjacent.T.tocsr()

    @cached_property
    def _vertex(self) -> Ints:
        return owners(self.demand.first)

    def neighbours(self, vertex: int, direction: Literal["in", "out", "both"] = "both") -> list[int]:
        """The vertices with a road straight to this one ("in"), from it ("out"), or either."""
        sides = {"in": [self._incoming], "out": [self.adjacent], "both": [self._incoming, self.adjacent]}[direction]
        found = {int(other) for side in sides for other in side.indices[side.indptr[vertex] : side.indptr[vertex + 1]]}
        return sorted(found)

    def insert(self, student: Ints, vertex: Ints, to_beat_s: Ints) -> Self:
        """The graph with these pick-ups too. One that is there already is replaced."""
        old = self.demand.student, self._vertex, self.demand.to_beat_s
        student, vertex, to_beat_s = map(np.concatenate, zip((student, vertex, to_beat_s), old, strict=True))
        kept = np.unique(vertex * self.students + student, return_index=True)[1]
        demand = VertexDemand(firsts_of(vertex[kept], len(self.hop_s)), student[kept], to_beat_s[kept])
        return replace(self, demand=demand)

    def remove(self, students: Sequence[int]) -> Self:
        """The graph without these students' pick-ups."""
        kept = ~np.isin(self.demand.student, students)
        first = firsts_of(self._vertex[kept], len(self.hop_s))
        return replace(self, demand=VertexDemand(first, self.demand.student[kept], self.demand.to_beat_s[kept]))

    def locate(self, student: int) -> Ints:
        """The vertices at which a student can be met."""
        vertices: Ints = self._vertex[self.demand.student == student]
        return vertices

    def estimate(self, route: Route) -> Ints:
        """The ride to school from each stop."""
        stops = integers([*route, SCHOOL])
        return self.hop_s[stops[:-1], stops[1:]][::-1].cumsum()[::-1]

    def duration_s(self, route: Route) -> int:
        """The ride from a route's first stop to the school, or 0 for an empty route."""
        return int(self.estimate(route).max(initial=0))

    def offer(self, route: Route) -> Offer:
        """The students whom a route saves at least `MIN_SAVING_S`, each with their best stop on it."""
        saving_s, stop = np.full(self.students, MIN_SAVING_S - 1), np.full(self.students, NO_RIDE)
        for vertex, ride_s in zip(route, self.estimate(route), strict=True):
            own = slice(*self.demand.first[vertex : vertex + 2])
            student, here_s = self.demand.student[own], self.demand.to_beat_s[own] - ride_s
            better = here_s > saving_s[student]
            saving_s[student[better]], stop[student[better]] = here_s[better], vertex
        student = np.flatnonzero(stop != NO_RIDE)
        return Offer(student, stop[student], saving_s[student])

    def savings_s(self, routes: Sequence[Route], allocation: Allocation) -> Ints:
        """What each student saves from the stop that they are given, which may be less than nothing."""
        saving_s, student = np.zeros(self.students, np.int64), self.demand.student
        for bus, route in enumerate(routes):
            for vertex, ride_s in zip(route, self.estimate(route), strict=True):
                own = np.arange(*self.demand.first[vertex : vertex + 2])
                own = own[(allocation.route[student[own]] == bus) & (allocation.stop[student[own]] == vertex)]
                saving_s[student[own]] = self.demand.to_beat_s[own] - ride_s
        return saving_s

    def allocate(self, offers: Sequence[Offer], seats: int) -> Allocation:
        """Seat students greedily: each takes the stop that saves most, and a full bus keeps those who save most."""
        pooled, route = pool(offers)
        order = np.argsort(-pooled.saving_s, kind="stable")
        taken = np.full(self.students, -1)
        _seat(order, pooled.student, route, np.full(len(offers), seats), taken)
        return Allocation.of(self.students, pooled, route, taken[taken >= 0])

    def score(self, routes: Sequence[Route], allocation: Allocation, alpha: float) -> float:
        """The `benefit` of these routes with these riders."""
        return benefit(int(allocation.saving_s.sum()), sum(map(self.duration_s, routes)), alpha)


def benefit(saving_s: int, driven_s: int, alpha: float) -> float:
    """Equation 1: the minutes saved, times alpha for every minute driven."""
    return float(saving_s / 60 * alpha ** (driven_s / 60))


def pool(offers: Sequence[Offer]) -> tuple[Offer, Ints]:
    """All the offers as one, and the route of each item."""
    columns = (np.concatenate([integers([]), *(offer[column] for offer in offers)]) for column in range(3))
    return Offer(*columns), np.repeat(np.arange(len(offers)), [len(offer.student) for offer in offers])


@kernel
def _seat(order: Ints, student: Ints, route: Ints, free_seats: Ints, taken: Ints) -> None:
    for offer in order:
        if taken[student[offer]] < 0 and free_seats[route[offer]] > 0:
            taken[student[offer]] = offer
            free_seats[route[offer]] -= 1
