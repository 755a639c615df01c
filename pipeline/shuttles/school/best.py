"""Our solver: over and over, take a bus or two out, and give each its best route given all the others.

Unlike the expansions it may put a stop anywhere, so it crosses a stretch where nobody lives to reach
those who have most to gain. It also counts alpha on the mean route, where the paper counts it on the
sum. On the sum, no plan gains by driving more than -1 / ln(alpha) minutes in all, however large the school.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Ints, integers
from pipeline.shuttles.school.annealing import OneBusProblem, anneal
from pipeline.shuttles.school.graph import NO_RIDE, Allocation, Offer, Route
from pipeline.shuttles.school.problem import SchoolProblem


@dataclass(frozen=True)
class SchoolTuning:
    """The constants of the search, each with what it trades. They are not settings."""

    # The effort. More saves students more time, and takes longer.
    rounds_per_bus: int = 50
    # The most that this comes to. More serves a large school better, and lets it take longer.
    most_rounds: int = 800
    # However large the school. Fewer would be quicker, and leave routes as they were first drawn.
    least_rounds_per_bus: int = 3
    # Of one annealing. More find a better route, and make each round slower.
    moves_per_vertex: int = 3
    # The vertices that count as near a stop. More reach further, and fewer of the moves are of use.
    nearby: int = 24
    # The highest first temperature, as a share of what a bus saves. More escapes a poor route, and spoils a good one.
    heat: float = 0.04
    # Of the rounds, those that draw a second bus. More let buses trade stops, and each costs two annealings.
    pair_share: float = 0.5
    # Of the rounds, those that start from an empty route. More explore, and fewer refine.
    afresh_share: float = 0.5


class SchoolRoutes(NamedTuple):
    """A route for each bus, with what each offers students, who rides it, and the score."""

    score: float
    routes: list[Route]
    offers: list[Offer]
    allocation: Allocation


class RouteSearch:
    """Makes and scores the plans that `best` tries."""

    def __init__(self, problem: SchoolProblem, tuning: SchoolTuning) -> None:
        self.problem, self.graph, self.tuning = problem, problem.graph, tuning
        self.alpha = problem.alpha ** (1 / problem.routes)
        self.random = np.random.default_rng(problem.seed)
        there_and_back_s = (self.graph.hop_s + self.graph.hop_s.T)[:, 1:]
        self.nearby = integers(np.argsort(there_and_back_s, kind="stable")[:, : tuning.nearby] + 1)

    def empty(self) -> SchoolRoutes:
        """Return the plan in which no bus runs."""
        return self._scored([()] * self.problem.routes, [self.graph.offer(())] * self.problem.routes)

    def with_route(self, plan: SchoolRoutes, bus: int, route: Route) -> SchoolRoutes:
        """Return the plan with one bus's route replaced, and the students seated anew.

        Args:
            bus: The index in `plan.routes` of the route to replace.
        """
        routes, offers = list(plan.routes), list(plan.offers)
        routes[bus], offers[bus] = route, self.graph.offer(route)
        return self._scored(routes, offers)

    def rerouted(self, plan: SchoolRoutes, buses: Ints, afresh: bool) -> SchoolRoutes:
        """Return the plan with some buses taken out, and then annealed one after another.

        Args:
            buses: Their indices in `plan.routes`, in the order of annealing.
            afresh: Whether each starts from an empty route, and not from its old one.
        """
        saving_s = int(plan.allocation.saving_s.sum())
        # The score's slope: a second more of driving costs as much as this many seconds saved.
        price = -math.log(self.alpha) / 60 * saving_s
        starts = [() if afresh else plan.routes[bus] for bus in buses]
        for bus in buses:
            plan = self.with_route(plan, bus, ())
        for bus, start in zip(buses, starts, strict=True):
            one_bus = OneBusProblem(
                hop_s=self.graph.hop_s,
                nearby=self.nearby,
                demand=self.graph.demand,
                held_s=self._held_s(plan.allocation),
                seats=self.problem.seats,
                max_route_s=self.problem.max_route_s,
                price=price,
            )
            heat_s = self.tuning.heat * self.random.random() * saving_s / self.problem.routes
            route = anneal(one_bus, start, heat_s, self.tuning.moves_per_vertex * len(self.graph.hop_s), self.random)
            plan = self.with_route(plan, bus, route)
        return plan

    def _held_s(self, allocation: Allocation) -> Ints:
        """Return what is lost if each student changes bus: their saving, less what the seat is worth to another.

        A seat on a full bus is worth between nothing and the least that any of its riders saves.
        Each call guesses anew, and the true score then judges the result.
        """
        rides = allocation.route != NO_RIDE
        route = allocation.route[rides]
        held_s = allocation.saving_s.copy()
        seat_s = np.full(self.problem.routes, held_s.max(initial=0))
        np.minimum.at(seat_s, route, held_s[rides])
        seat_s[np.bincount(route, minlength=self.problem.routes) < self.problem.seats] = 0
        held_s[rides] -= integers(self.random.random() * seat_s[route])
        return held_s

    def _scored(self, routes: list[Route], offers: list[Offer]) -> SchoolRoutes:
        """Seat the students greedily on these routes, and return the plan with its score."""
        allocation = self.graph.allocate(offers, self.problem.seats)
        return SchoolRoutes(self.graph.score(routes, allocation, self.alpha), routes, offers, allocation)


def best(problem: SchoolProblem) -> list[Route]:
    """Plan routes by large neighbourhood search: reroute one or two buses each round, and keep any gain."""
    if not len(problem.graph.demand.student):
        return []
    tuning = SchoolTuning()
    search = RouteSearch(problem, tuning)
    plan = search.empty()
    rounds = min(tuning.rounds_per_bus * problem.routes, tuning.most_rounds)
    for turn in range(max(rounds, tuning.least_rounds_per_bus * problem.routes)):
        buses = integers([turn % problem.routes])
        if turn >= problem.routes and search.random.random() < tuning.pair_share:
            buses = search.random.permutation(np.union1d(buses, search.random.integers(problem.routes)))
        trial = search.rerouted(plan, buses, afresh=search.random.random() < tuning.afresh_share)
        if trial.score > plan.score:
            plan = trial
    return plan.routes
