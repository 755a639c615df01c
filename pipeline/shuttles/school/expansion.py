"""Tong's greedy and tabu expansions (section III-C), which grow routes outward from the school.

Algorithm 1 as printed moves only when the score rises, which would make it the greedy search. This
follows the prose: it takes the best move that is not tabu, even a worse one, and returns the best plan seen.
As is usual in tabu search, a move that beats that plan is allowed even if it is tabu.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from pipeline.shuttles.school.graph import SCHOOL, Route, benefit
from pipeline.shuttles.school.problem import SchoolProblem

PATIENCE = 5  # moves with no new best before the tabu search ends; more cross wider gaps, and take longer
MAX_ITERATIONS = 2000  # bounds the time, at the risk of cutting a large school's search short
SIGNIFICANT_DROP = 0.2  # a move that loses this share of the score becomes tabu; more explores further, and strays
CACHED_ROUTES = 2**13  # more saves working a route out again, and takes memory

Routes = tuple[Route, ...]


class Move(NamedTuple):
    """The routes after one step of a search, and their score."""

    score: float
    routes: Routes
    vertex: int  # that it adds, or negated, that it removes


class Neighbourhood:
    """The moves that both searches choose from: adding a stop to a route, or removing one."""

    def __init__(self, problem: SchoolProblem) -> None:
        self.problem, self.graph = problem, problem.graph
        # A move changes one route, so nearly all that a score needs was worked out for the move before.
        self._offer = lru_cache(CACHED_ROUTES)(self.graph.offer)
        self._duration_s = lru_cache(CACHED_ROUTES)(self.graph.duration_s)

    def start(self) -> Move:
        """Return the state in which no bus runs."""
        return Move(0, ((),) * self.problem.routes, SCHOOL)

    def additions(self, routes: Routes) -> Iterator[Move]:
        """Yield the moves that start a route one vertex further out. It may keep its old first stop, or drop it."""
        for route in dict.fromkeys(routes):
            for vertex in self.graph.neighbours(route[0] if route else SCHOOL, "in"):
                if vertex != SCHOOL and vertex not in route:
                    yield from self._best_of(routes, route, vertex, (vertex, *route), (vertex, *route[1:]))

    def removals(self, routes: Routes) -> Iterator[Move]:
        """Yield the moves that take one stop out of a route."""
        for route in dict.fromkeys(routes):
            for place, vertex in enumerate(route):
                yield from self._best_of(routes, route, -vertex, route[:place] + route[place + 1 :])

    def _best_of(self, routes: Routes, old: Route, vertex: int, *new: Route) -> Iterator[Move]:
        """Yield the best move that replaces the route `old` with one of `new`, or nothing if all are too long."""
        others = list(routes)
        others.remove(old)
        in_budget = [route for route in new if self._duration_s(route) <= self.problem.max_route_s]
        if plans := [tuple(sorted([*others, route])) for route in in_budget]:
            yield max(Move(self._score(plan), plan, vertex) for plan in plans)

    def _score(self, routes: Routes) -> float:
        """Return the `benefit` of these routes, with the students seated greedily."""
        allocation = self.graph.allocate([self._offer(route) for route in routes], self.problem.seats)
        return benefit(int(allocation.saving_s.sum()), sum(map(self._duration_s, routes)), self.problem.alpha)


def greedy(problem: SchoolProblem) -> list[Route]:
    """Plan routes by hill climbing: make the best addition for as long as that raises the score."""
    moves = Neighbourhood(problem)
    now = moves.start()
    while (move := max(moves.additions(now.routes), default=now)).score > now.score:
        now = move
    return list(now.routes)


def tabu(problem: SchoolProblem) -> list[Route]:
    """Plan routes by tabu search over additions and removals, which goes on through a few moves that gain nothing."""
    moves = Neighbourhood(problem)
    now = best = moves.start()
    tabu_vertices: set[int] = set()
    visited, since_best = {now.routes}, 0
    for _ in range(MAX_ITERATIONS):
        options = [*moves.additions(now.routes), *moves.removals(now.routes)]
        options = [move for move in options if move.routes not in visited]
        options = [move for move in options if move.vertex not in tabu_vertices or move.score > best.score]
        floor = (1 - SIGNIFICANT_DROP) * now.score
        allowed = [move for move in options if move.score >= floor]
        tabu_vertices |= {move.vertex for move in options} - {move.vertex for move in allowed}
        if not allowed or since_best == PATIENCE:
            break
        now = max(allowed)
        visited.add(now.routes)
        if now.score > best.score:
            best, since_best = now, 0
        else:
            since_best += 1
    return list(best.routes)
