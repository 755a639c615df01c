"""Plans with a quota of departures for each pattern, and two steps past Mo et al.: a polish and a bound.

Both rest on one fact. Within one pattern, the riders of a departure that the departure before it did
not serve depend on those two alone. So a pattern's best departures are a longest path.

A departure is numbered `pattern * slots + slot`.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, kernel, owners
from pipeline.foundation.cores import in_parallel
from pipeline.scheduling.blocks.fewest import chain
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import (
    PaperParameters,
    as_departures,
    choose,
    choose_all,
    concatenated,
    open_candidates,
    release_all,
    riders_served,
)
from pipeline.scheduling.papers.limits import DAY_MINUTES, RouteLimit, departures_by_route, quotas
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.rules import Rules

# The upper bound holds whatever these are. They decide only how tight it gets in a few rounds.
FIRST_WORTH_POWER = 0.25  # a rider with n patterns starts at n ** -this; more suits riders whom many patterns serve
FIRST_STEP = 0.3  # of the subgradient method; a longer one moves sooner, and overshoots
STEP_HALVED_AFTER = 3  # rounds; more goes further, and settles later

ROUNDING_SLACK = 1e-3  # in riders; it keeps a bound that is whole but for rounding errors from being cut by one


class QuotaParameters(PaperParameters):
    """The quota of `departures` for each pattern, the `routes` that differ, and the rounds spent on the upper bound."""

    departures: int = Field(30, ge=1, le=DAY_MINUTES)
    routes: dict[str, RouteLimit] = Field(default_factory=dict)
    bound_rounds: int = Field(10, ge=0, le=1000)

    def rules(self) -> Rules:
        """Return the papers' rules, and the quota."""
        return replace(super().rules(), departures=self.departures, route_departures=departures_by_route(self.routes))


class QuotaPlan:
    """A plan with a quota of departures for each pattern. A solver chooses departures in it, and then finishes it.

    Attributes:
        coverage: The coverage index, in which the solver chooses.
        window: The slots in which a trip may leave.
        patterns: The numbers of the patterns that may be planned.
        quota: [pattern]: how many departures it is to have.
        needs_service: [rider]: whether none of the kept trips serves them.
    """

    def __init__(
        self, problem: Problem, parameters: PaperParameters, departures: int, routes: Mapping[str, RouteLimit]
    ) -> None:
        """Start with nothing chosen. Each pattern's quota is `departures`, unless `routes` states its route's."""
        self.problem = problem
        self.parameters = parameters
        self.coverage = open_candidates(problem, parameters)
        self.window = parameters.window(problem)
        self.patterns = np.flatnonzero(problem.plannable)
        self.quota = np.minimum(quotas(problem, routes, departures), len(self.window))
        self.needs_service: Bools = self.coverage.served_by == 0

    def schedule(self, chosen: Ints, bound_rounds: int = 0, **notes: int) -> Schedule:
        """Polish the chosen departures, fill each pattern's quota, and chain the trips into blocks.

        Args:
            chosen: The numbers of the departures that the solver has chosen in `coverage`, in any order.
            bound_rounds: The rounds to spend on the note `upper_bound`. With none, there is no such note.
            notes: The solver's own figures for the manifest.
        """
        problem = self.problem
        by_pattern = {pattern: chosen[chosen // problem.slots == pattern] for pattern in self.patterns.tolist()}
        for _ in range(self.parameters.polish):
            by_pattern = {pattern: self._polished(pattern, departures) for pattern, departures in by_pattern.items()}
        filled = concatenated(self._filled(pattern, departures) for pattern, departures in by_pattern.items())
        timetable = problem.timetable(as_departures(problem, filled), problem.plannable)
        notes["riders_served"] = riders_served(self.coverage)
        if bound_rounds:
            notes["upper_bound"] = self.upper_bound(notes["riders_served"], bound_rounds)
        return Schedule(problem.service(timetable), chain(problem, self.parameters.rules(), timetable), notes)

    def _filled(self, pattern: int, departures: Ints) -> Ints:
        """Return a pattern's departures in order, with more chosen in the middle of the widest gaps up to its quota."""
        midnight = pattern * self.problem.slots
        outside_window = [midnight + self.window.start - 1, midnight + self.window.stop]
        gap_ends = np.sort(np.concatenate([outside_window, departures]))
        for _ in range(self.quota[pattern] - len(departures)):
            widest = int(np.diff(gap_ends).argmax())
            middle = (gap_ends[widest] + gap_ends[widest + 1]) // 2
            gap_ends = np.insert(gap_ends, widest + 1, middle)
            choose(self.coverage, middle)
        return integers(gap_ends[1:-1])

    def _best_departures(self, pattern: int, worth: Floats) -> tuple[float, Ints]:
        """Return the most worth that a pattern's quota can serve, and those departures. `worth` is by [rider]."""
        first = pattern * self.problem.slots + self.window.start
        return best_departures(self.coverage, worth, first, len(self.window), self.quota[pattern])

    def _polished(self, pattern: int, departures: Ints) -> Ints:
        """Return a pattern's best departures, given all other patterns', and choose them in place of `departures`."""
        coverage = self.coverage
        riders_lost = release_all(coverage, departures)
        first_opening = coverage.first_opening[pattern * self.problem.slots]
        end_opening = coverage.first_opening[(pattern + 1) * self.problem.slots]
        riders = coverage.opening_rider[first_opening:end_opening]
        worth = np.zeros(len(coverage.served_by), np.float32)
        worth[riders] = coverage.served_by[riders] == 0
        _, new_departures = self._best_departures(pattern, worth)
        if choose_all(coverage, new_departures) >= riders_lost:
            return new_departures
        # The path has counted twice a rider whom a loop passes twice, and on a true count it is worse.
        release_all(coverage, new_departures)
        choose_all(coverage, departures)
        return departures

    def upper_bound(self, served: int, rounds: int) -> int:
        """Return a bound on the riders that any plan within the quota could serve, by Lagrangian relaxation.

        Give each rider a multiplier w in [0, 1], their worth. A served rider counts 1, which is at most 1 - w plus
        w for each pattern that serves them. So the sum of 1 - w and of each pattern's best worth is a bound, for
        any w. Subgradient steps on w tighten it.

        Args:
            served: The riders that a known plan serves. The bound is never lower.
            rounds: How many subgradient steps to take.
        """
        intervals = self.coverage.intervals
        riders = len(self.needs_service)
        interval_rider = owners(intervals.first).astype(np.int32)
        can_be_won = np.zeros(riders, np.bool_)
        can_be_won[interval_rider[intervals.size > 0]] = True
        can_be_won &= self.needs_service
        already_served = (~self.needs_service).sum()
        choices = np.maximum(np.diff(intervals.first), 1)
        worth = (can_be_won / choices**FIRST_WORTH_POWER).astype(np.float32)
        bound = float(riders)
        for step in range(rounds):
            best = in_parallel(partial(self._best_departures, worth=worth), self.patterns.tolist())
            patterns_worth = sum(served_worth for served_worth, _ in best)
            bound = min(bound, float(already_served + (can_be_won - worth).sum(dtype=np.float64) + patterns_worth))
            is_hit = self._intervals_hit(concatenated(departures for _, departures in best))
            times_served = np.bincount(interval_rider[is_hit], minlength=riders)
            step_length = FIRST_STEP / (1 + step / STEP_HALVED_AFTER)
            worth = (np.clip(worth - step_length * (times_served - 1), 0, 1) * can_be_won).astype(np.float32)
        return max(int(bound + ROUNDING_SLACK), served)

    def _intervals_hit(self, departures: Ints) -> Bools:
        """Return, for each of the riders' intervals, whether it holds any of these departures."""
        intervals = self.coverage.intervals
        marks = np.zeros(len(self.coverage.gain) + 1, np.int32)
        marks[departures + 1] = 1
        count_before = marks.cumsum(dtype=np.int32)
        return np.asarray(count_before[intervals.start + intervals.size] > count_before[intervals.start])


@kernel
def best_departures(coverage: Coverage, worth: Floats, first: int, slots: int, quota: int) -> tuple[float, Ints]:
    """Find the departures of one pattern that serve the most worth, by dynamic programming.

    best[k, j] = max over g of best[k - 1, j - g] + new_worth[j, g], where the kth departure is in slot j and g slots
    after the one before it. From g = widest on the two share no rider, so one running maximum stands for all such g.

    Args:
        worth: [rider]: what serving them counts for.
        first: The number of the pattern's first candidate departure.
        slots: How many candidates there are, one a minute from `first` on.
        quota: How many of them to take, from 1 to `slots`.

    Returns:
        The worth that is served, and the departures' numbers in order.
    """
    widest = max(coverage.widest, 1)
    new_worth = _new_worth(coverage, worth, first, slots, widest)
    best = np.full((quota + 1, slots), -np.inf)
    previous = np.zeros((quota + 1, slots), np.int16)
    for slot in range(slots):
        best[1, slot] = new_worth[slot, widest]
    for trips in range(2, quota + 1):
        far_worth, far_slot = -np.inf, 0  # the best plan whose last departure is `widest` or more slots back
        for slot in range(1, slots):
            if slot >= widest and best[trips - 1, slot - widest] > far_worth:
                far_worth, far_slot = best[trips - 1, slot - widest], slot - widest
            best_worth, best_slot = far_worth + new_worth[slot, widest], far_slot
            for gap in range(1, min(widest, slot + 1)):
                total = best[trips - 1, slot - gap] + new_worth[slot, gap]
                if total > best_worth:
                    best_worth, best_slot = total, slot - gap
            best[trips, slot] = best_worth
            previous[trips, slot] = best_slot

    departures = np.empty(quota, np.int64)
    slot = int(np.argmax(best[quota]))
    served_worth = best[quota, slot]
    for trips in range(quota, 0, -1):
        departures[trips - 1] = first + slot
        slot = previous[trips, slot]
    return served_worth, departures


@kernel
def _new_worth(coverage: Coverage, worth: Floats, first: int, slots: int, widest: int) -> Floats:
    """Return, by [j, g], the worth that departure `first + j` serves and the departure g slots before it does not."""
    new_worth = np.zeros((slots, widest + 1))
    for start in range(max(first - widest, 0), first + slots):
        for opening in range(coverage.first_opening[start], coverage.first_opening[start + 1]):
            end = min(start + coverage.opening_size[opening], first + slots)
            for departure in range(max(start, first), end):
                least_gap = departure - start + 1  # that puts the departure before this one outside the interval
                new_worth[departure - first, least_gap] += worth[coverage.opening_rider[opening]]
    for slot in range(slots):
        for gap in range(1, widest + 1):
            new_worth[slot, gap] += new_worth[slot, gap - 1]
    return new_worth
