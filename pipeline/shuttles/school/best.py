"""Our solver: over and over, take a bus or two out, and give each its best route given all the others.

Unlike the expansions it may put a stop anywhere, so it crosses a stretch where nobody lives to reach
those who have most to gain. It also counts alpha on the mean route, where the paper counts it on the
sum. On the sum, no plan gains by driving more than -1 / ln(alpha) minutes in all, however large the school.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Ints, integers
from pipeline.shuttles.school.annealing import Bus, anneal
from pipeline.shuttles.school.graph import NO_RIDE, Allocation, Offer, Route
from pipeline.shuttles.school.problem import Problem

ROUNDS_PER_BUS = 50
MAX_ROUNDS = 800
MOVES_PER_VERTEX = 3
NEARBY = 24
HEAT = 0.04  # of what a bus saves


class Plan(NamedTuple):
    score: float
    routes: list[Route]
    offers: list[Offer]
    allocation: Allocation


class Search:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.graph = problem, problem.graph
        self.alpha = problem.alpha ** (1 / problem.routes)
        self.random = np.random.default_rng(problem.seed)
        there_and_back_s = (self.graph.hop_s + self.graph.hop_s.T)[:, 1:]
        self.nearby = integers(np.argsort(there_and_back_s, kind="stable")[:, :NEARBY] + 1)

    def empty(self) -> Plan:
        return self._scored([()] * self.problem.routes, [self.graph.offer(())] * self.problem.routes)

    def with_route(self, plan: Plan, bus: int, route: Route) -> Plan:
        routes, offers = list(plan.routes), list(plan.offers)
        routes[bus], offers[bus] = route, self.graph.offer(route)
        return self._scored(routes, offers)

    def rerouted(self, plan: Plan, buses: Ints, afresh: bool) -> Plan:
        saving_s = int(plan.allocation.saving_s.sum())
        price = -math.log(self.alpha) / 60 * saving_s
        starts = [() if afresh else plan.routes[bus] for bus in buses]
        for bus in buses:
            plan = self.with_route(plan, bus, ())
        for bus, start in zip(buses, starts, strict=True):
            held_s = self._held_s(plan.allocation)
            one = Bus(
                self.graph.hop_s,
                self.nearby,
                self.graph.demand,
                held_s,
                self.problem.seats,
                self.problem.max_route_s,
                price,
            )
            heat_s = HEAT * self.random.random() * saving_s / self.problem.routes
            route = anneal(one, start, heat_s, MOVES_PER_VERTEX * len(self.graph.hop_s), self.random)
            plan = self.with_route(plan, bus, route)
        return plan

    def _held_s(self, allocation: Allocation) -> Ints:
        """What is lost when a student changes bus: their saving, less what the seat is worth to another.

        A seat on a full bus is worth between nothing and the least that any of its riders saves.
        Each call guesses anew, and the true score then judges the result.
        """
        rides = allocation.route != NO_RIDE
        route, held_s = allocation.route[rides], allocation.saving_s.copy()
        seat_s = np.full(self.problem.routes, held_s.max(initial=0))
        np.minimum.at(seat_s, route, held_s[rides])
        seat_s[np.bincount(route, minlength=self.problem.routes) < self.problem.seats] = 0
        held_s[rides] -= integers(self.random.random() * seat_s[route])
        return held_s

    def _scored(self, routes: list[Route], offers: list[Offer]) -> Plan:
        allocation = self.graph.allocate(offers, self.problem.seats)
        return Plan(self.graph.score(routes, allocation, self.alpha), routes, offers, allocation)


def best(problem: Problem) -> list[Route]:
    if not len(problem.graph.demand.student):
        return []
    search = Search(problem)
    plan = search.empty()
    for turn in range(max(min(ROUNDS_PER_BUS * problem.routes, MAX_ROUNDS), 3 * problem.routes)):
        buses = integers([turn % problem.routes])
        if turn >= problem.routes and search.random.random() < 0.5:
            buses = search.random.permutation(np.union1d(buses, search.random.integers(problem.routes)))
        trial = search.rerouted(plan, buses, afresh=search.random.random() < 0.5)
        if trial.score > plan.score:
            plan = trial
    return plan.routes
