"""Plans with a quota of departures for each pattern, and two steps past Mo et al.: a polish and a bound.

Both rest on one fact. Within one pattern, the riders of a departure that the departure before it did
not serve depend on those two alone. So a pattern's best departures are a longest path.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from pipeline.foundation.arrays import Floats, Ints, integers, kernel, owners
from pipeline.foundation.cores import in_parallel
from pipeline.scheduling.blocks.fewest import chain
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import (
    PaperParameters,
    as_departures,
    choose,
    open_candidates,
    release,
    riders_served,
)
from pipeline.scheduling.papers.limits import RouteLimit, departures_by_route, quotas
from pipeline.scheduling.problem import Problem, Solution

# The upper bound holds whatever these are. They decide only how tight it gets in a few rounds.
FIRST_WORTH_POWER = 0.25  # a rider with n patterns starts at n ** -this; more suits riders whom many patterns serve
FIRST_STEP = 0.3  # of the subgradient method; a longer one moves sooner, and overshoots
STEP_HALVED_AFTER = 3  # rounds; more goes further, and settles later


class QuotaParameters(PaperParameters):
    """The quota of `departures` for each pattern, the `routes` that differ, and the rounds spent on the upper bound."""

    departures: int = Field(30, ge=1, le=1440)
    routes: dict[str, RouteLimit] = Field(default_factory=dict)
    bound_rounds: int = Field(10, ge=0, le=1000)


class Quota:
    """Finishes a plan that has a quota of departures for each pattern, and bounds the best such plan."""

    def __init__(
        self, problem: Problem, parameters: PaperParameters, departures: int, routes: Mapping[str, RouteLimit]
    ) -> None:
        self.problem, self.parameters, self.coverage = problem, parameters, open_candidates(problem, parameters)
        self.window = parameters.window(problem)
        self.departures = np.minimum(quotas(problem, routes, departures), len(self.window))  # by pattern
        self.rules = replace(parameters.rules(), departures=departures, route_departures=departures_by_route(routes))
        self.patterns = np.flatnonzero(problem.plannable)
        self.is_open = self.coverage.served_by == 0

    def solution(self, chosen: Ints, bound_rounds: int = 0, **notes: int) -> Solution:
        """Polish the chosen departures, fill each pattern's quota, and chain the trips into blocks.

        `chosen` must be chosen in the index already.
        """
        problem = self.problem
        own = {pattern: chosen[chosen // problem.slots == pattern] for pattern in self.patterns.tolist()}
        for _ in range(self.parameters.polish):
            own = {pattern: self._polished(pattern, departures) for pattern, departures in own.items()}
        filled = [self._filled(pattern, departures) for pattern, departures in own.items()]
        timetable = problem.timetable(as_departures(problem, np.concatenate([[], *filled])), problem.plannable)
        notes["riders_served"] = riders_served(self.coverage)
        if bound_rounds:
            notes["upper_bound"] = self.upper_bound(notes["riders_served"], bound_rounds)
        return Solution(timetable, chain(problem, self.rules, timetable), self.rules, notes)

    def _filled(self, pattern: int, departures: Ints) -> Ints:
        """Departures that can serve nobody new go into the widest gaps."""
        start = pattern * self.problem.slots
        marks = np.sort(np.concatenate([[start + self.window.start - 1, start + self.window.stop], departures]))
        while len(marks) - 2 < self.departures[pattern]:
            widest = int(np.diff(marks).argmax())
            marks = np.insert(marks, widest + 1, (marks[widest] + marks[widest + 1]) // 2)
            choose(self.coverage, marks[widest + 1])
        return integers(marks[1:-1])

    def _best(self, pattern: int, worth: Floats) -> tuple[float, Ints]:
        first = pattern * self.problem.slots + self.window.start
        return best_departures(self.coverage, worth, first, len(self.window), self.departures[pattern])

    def _polished(self, pattern: int, departures: Ints) -> Ints:
        coverage, slots = self.coverage, self.problem.slots
        lost = sum(release(coverage, departure) for departure in departures)
        riders = coverage.opening_rider[
            coverage.first_opening[pattern * slots] : coverage.first_opening[(pattern + 1) * slots]
        ]
        worth = np.zeros(len(coverage.served_by), np.float32)
        worth[riders] = coverage.served_by[riders] == 0
        better = self._best(pattern, worth)[1]
        if sum(choose(coverage, departure) for departure in better) >= lost:
            return better
        for departure in better:  # a loop that passes a rider twice misled the path
            release(coverage, departure)
        for departure in departures:
            choose(coverage, departure)
        return departures

    def upper_bound(self, served: int, rounds: int) -> int:
        """The most riders that any plan within the quota could serve, by Lagrangian relaxation.

        Give each rider a multiplier w in [0, 1], their worth. A served rider counts 1, which is at most 1 - w plus
        w for each pattern that serves them. So the sum of 1 - w and of each pattern's best worth is a bound, for
        any w. Subgradient steps on w tighten it.
        """
        intervals, bound = self.coverage.intervals, float(len(self.is_open))
        rider, reachable = owners(intervals.first).astype(np.int32), np.zeros(len(self.is_open), np.bool_)
        reachable[rider[intervals.size > 0]] = True
        reachable &= self.is_open
        options = np.maximum(np.diff(intervals.first), 1)
        worth = (reachable / options**FIRST_WORTH_POWER).astype(np.float32)
        for step in range(rounds):
            best = in_parallel(partial(self._best, worth=worth), self.patterns.tolist())
            total = float(
                (~self.is_open).sum() + (reachable - worth).sum(dtype=np.float64) + sum(value for value, _ in best)
            )
            bound = min(bound, total)
            taken = np.zeros(len(self.coverage.gain) + 1, np.int32)
            taken[integers(np.concatenate([[], *(departures for _, departures in best)])) + 1] = 1
            taken = taken.cumsum(dtype=np.int32)
            serving = np.bincount(
                rider[taken[intervals.start + intervals.size] > taken[intervals.start]], minlength=len(worth)
            )
            length = FIRST_STEP / (1 + step / STEP_HALVED_AFTER)
            worth = (np.clip(worth - length * (serving - 1), 0, 1) * reachable).astype(np.float32)
        return max(int(bound + 1e-3), served)


@kernel
def best_departures(coverage: Coverage, worth: Floats, first: int, slots: int, quota: int) -> tuple[float, Ints]:
    """The `quota` departures among `slots` from `first` that serve the most worth, and that worth.

    best[k, j] = max over g of best[k - 1, j - g] + new[j, g], where new[j, g] is the worth of the
    intervals that hold j and start after j - g. From g = widest on, that is all of them.
    """
    widest = max(coverage.widest, 1)
    new = np.zeros((slots, widest + 1))
    for start in range(max(first - widest, 0), first + slots):
        for opening in range(coverage.first_opening[start], coverage.first_opening[start + 1]):
            for departure in range(max(start, first), min(start + coverage.opening_size[opening], first + slots)):
                new[departure - first, departure - start + 1] += worth[coverage.opening_rider[opening]]
    for slot in range(slots):
        for gap in range(1, widest + 1):
            new[slot, gap] += new[slot, gap - 1]
    best, before = np.full((quota + 1, slots), -np.inf), np.zeros((quota + 1, slots), np.int16)
    for slot in range(slots):
        best[1, slot] = new[slot, widest]
    for trips in range(2, quota + 1):
        far, far_slot = -np.inf, 0
        for slot in range(1, slots):
            if slot >= widest and best[trips - 1, slot - widest] > far:
                far, far_slot = best[trips - 1, slot - widest], slot - widest
            most, most_slot = far + new[slot, widest], far_slot
            for gap in range(1, min(widest, slot + 1)):
                if best[trips - 1, slot - gap] + new[slot, gap] > most:
                    most, most_slot = best[trips - 1, slot - gap] + new[slot, gap], slot - gap
            best[trips, slot], before[trips, slot] = most, most_slot
    departures, slot = np.empty(quota, np.int64), int(np.argmax(best[quota]))
    total = best[quota, slot]
    for trips in range(quota, 0, -1):
        departures[trips - 1], slot = first + slot, before[trips, slot]
    return total, departures
