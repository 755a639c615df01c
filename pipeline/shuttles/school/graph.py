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
    """The students who can be met at each vertex. A pickup is one student at one vertex."""

    first: Ints  # [vertex + 1]: where each vertex's pickups begin
    student: Ints  # [pickup]
    to_beat_s: Ints  # [pickup]: the ride from there that would get the student to school no sooner than now


class Offer(NamedTuple):
    """One route's best stop for each student that it is of use to."""

    student: Ints  # [item]
    stop: Ints  # [item]: the vertex to board at
    saving_s: Ints  # [item]: the time that the student would save


class Allocation(NamedTuple):
    """Each student's route, stop and time saved. Route and stop are `NO_RIDE` for one who does not ride."""

    route: Ints  # [student]: the index of their route
    stop: Ints  # [student]: the vertex to board at
    saving_s: Ints  # [student]: 0 for one who does not ride

    @classmethod
    def of(cls, students: int, offers: Offer, route: Ints, taken: Ints) -> Self:
        """Return the allocation in which some items of the pooled offers are accepted.

        Args:
            students: How many there are.
            offers: All routes' offers, as from `pool`.
            route: [item]: the route that offers it.
            taken: The accepted items, at most one for each student.
        """
        allocation = cls(np.full(students, NO_RIDE), np.full(students, NO_RIDE), np.zeros(students, np.int64))
        riders = offers.student[taken]
        allocation.route[riders] = route[taken]
        allocation.stop[riders] = offers.stop[taken]
        allocation.saving_s[riders] = offers.saving_s[taken]
        return allocation


@dataclass(frozen=True, eq=False)
class RouteGraph:
    """The places where a bus can stop, the drives between them, and the students who can be met at each."""

    hop_s: Ints  # [from vertex, to vertex]: the drive, with the dwell at the first
    adjacent: sparse.csr_array  # [from vertex, to vertex]: whether a road leads straight there
    students: int
    demand: VertexDemand

    @classmethod
    def of_roads(cls, hop_s: Ints, adjacent: sparse.csr_array, students: int) -> Self:
        """Return a graph in which nobody can be met yet.

        Args:
            hop_s: [from vertex, to vertex]: the drive, with the dwell at the first.
            adjacent: [from vertex, to vertex]: whether a road leads straight there.
            students: How many there are.
        """
        return cls(
            hop_s, adjacent, students, VertexDemand(np.zeros(len(hop_s) + 1, np.int64), integers([]), integers([]))
        )

    @cached_property
    def _incoming(self) -> sparse.csr_array:
        """The transpose of `adjacent`, whose row for a vertex has those that lead to it."""
        return self.adjacent.T.tocsr()

    @cached_property
    def _vertex(self) -> Ints:
        """The vertex of each pickup."""
        return owners(self.demand.first)

    def neighbours(self, vertex: int, direction: Literal["in", "out", "both"] = "both") -> list[int]:
        """Return the vertices with a road straight to this one ("in"), from it ("out"), or either."""
        sides = {"in": [self._incoming], "out": [self.adjacent], "both": [self._incoming, self.adjacent]}[direction]
        others = {int(other) for side in sides for other in side.indices[side.indptr[vertex] : side.indptr[vertex + 1]]}
        return sorted(others)

    def insert(self, student: Ints, vertex: Ints, to_beat_s: Ints) -> Self:
        """Return the graph with these pickups too. One that is there already is replaced.

        Args:
            student: [pickup]: who can be met.
            vertex: [pickup]: where.
            to_beat_s: [pickup]: the ride from there that would get them to school no sooner than now.
        """
        student = np.concatenate([student, self.demand.student])
        vertex = np.concatenate([vertex, self._vertex])
        to_beat_s = np.concatenate([to_beat_s, self.demand.to_beat_s])
        kept = np.unique(vertex * self.students + student, return_index=True)[1]
        demand = VertexDemand(firsts_of(vertex[kept], len(self.hop_s)), student[kept], to_beat_s[kept])
        return replace(self, demand=demand)

    def remove(self, students: Sequence[int]) -> Self:
        """Return the graph without these students' pickups."""
        kept = ~np.isin(self.demand.student, students)
        first = firsts_of(self._vertex[kept], len(self.hop_s))
        return replace(self, demand=VertexDemand(first, self.demand.student[kept], self.demand.to_beat_s[kept]))

    def locate(self, student: int) -> Ints:
        """Return the vertices at which a student can be met."""
        vertices: Ints = self._vertex[self.demand.student == student]
        return vertices

    def estimate(self, route: Route) -> Ints:
        """Return the ride to school from each stop of a route, in seconds."""
        stops = integers([*route, SCHOOL])
        return self.hop_s[stops[:-1], stops[1:]][::-1].cumsum()[::-1]

    def duration_s(self, route: Route) -> int:
        """Return the ride from a route's first stop to the school, or 0 for an empty route."""
        return int(self.estimate(route).max(initial=0))

    def offer(self, route: Route) -> Offer:
        """Return the students whom a route saves at least `MIN_SAVING_S`, each with their best stop on it."""
        saving_s = np.full(self.students, MIN_SAVING_S - 1)
        stop = np.full(self.students, NO_RIDE)
        for vertex, ride_s in zip(route, self.estimate(route), strict=True):
            pickups = slice(*self.demand.first[vertex : vertex + 2])
            student = self.demand.student[pickups]
            here_s = self.demand.to_beat_s[pickups] - ride_s
            better = here_s > saving_s[student]
            saving_s[student[better]] = here_s[better]
            stop[student[better]] = vertex
        student = np.flatnonzero(stop != NO_RIDE)
        return Offer(student, stop[student], saving_s[student])

    def savings_s(self, routes: Sequence[Route], allocation: Allocation) -> Ints:
        """Return what each student saves from the stop that they are given, which may be less than nothing."""
        saving_s = np.zeros(self.students, np.int64)
        student = self.demand.student
        for bus, route in enumerate(routes):
            for vertex, ride_s in zip(route, self.estimate(route), strict=True):
                pickups = np.arange(*self.demand.first[vertex : vertex + 2])
                is_given = (allocation.route[student[pickups]] == bus) & (allocation.stop[student[pickups]] == vertex)
                pickups = pickups[is_given]
                saving_s[student[pickups]] = self.demand.to_beat_s[pickups] - ride_s
        return saving_s

    def allocate(self, offers: Sequence[Offer], seats: int) -> Allocation:
        """Seat students greedily: each takes the stop that saves most, and a full bus keeps those who save most."""
        pooled, route = pool(offers)
        order = np.argsort(-pooled.saving_s, kind="stable")
        taken = np.full(self.students, -1)
        _seat(order, pooled.student, route, np.full(len(offers), seats), taken)
        return Allocation.of(self.students, pooled, route, taken[taken >= 0])

    def score(self, routes: Sequence[Route], allocation: Allocation, alpha: float) -> float:
        """Return the `benefit` of these routes with these riders.

        Args:
            alpha: The factor by which each minute driven, on all the routes together, shrinks the score.
        """
        return benefit(int(allocation.saving_s.sum()), sum(map(self.duration_s, routes)), alpha)


def benefit(saving_s: int, driven_s: int, alpha: float) -> float:
    """Return the score of Tong's equation 1: the minutes saved, times alpha for every minute driven.

    Args:
        saving_s: The time saved by all students.
        driven_s: The durations of all routes.
    """
    return float(saving_s / 60 * alpha ** (driven_s / 60))


def pool(offers: Sequence[Offer]) -> tuple[Offer, Ints]:
    """Join the routes' offers into one, and return it with the route of each item."""
    columns = (np.concatenate([integers([]), *(offer[column] for offer in offers)]) for column in range(3))
    return Offer(*columns), np.repeat(np.arange(len(offers)), [len(offer.student) for offer in offers])


@kernel
def _seat(order: Ints, student: Ints, route: Ints, free_seats: Ints, taken: Ints) -> None:
    """Accept the items in this order while their routes have seats, writing each student's item into `taken`."""
    for offer in order:
        if taken[student[offer]] < 0 and free_seats[route[offer]] > 0:
            taken[student[offer]] = offer
            free_seats[route[offer]] -= 1
