"""The baselines of Mo et al. (by a quota of departures) and of Brahmanage et al. (by a fleet)."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.errors import InputError
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.papers.candidates import BARRED, as_departures, choose
from pipeline.scheduling.papers.days import best_day
from pipeline.scheduling.papers.fleet import Fleet, SharingParameters, on_objective
from pipeline.scheduling.papers.limits import RouteLimit
from pipeline.scheduling.papers.quota import Quota, QuotaParameters
from pipeline.scheduling.problem import SLOT_S, Problem, Solution

WIDENING_DIVISOR = (
    30  # an interval grows by a minute and this part of itself; more fits the fleet closer, in more tries
)


class BaselineParameters(SharingParameters):
    """A baseline's limit: either `departures` for each pattern, which is the default, or a `fleet`."""

    departures: int | None = Field(None, ge=1, le=1440)
    routes: dict[str, RouteLimit] = Field(default_factory=dict)
    fleet: PositiveInt | None = None

    @model_validator(mode="before")
    @classmethod
    def _by_quota_unless_told(cls, values: dict[str, Any]) -> dict[str, Any]:
        return values if values.get("fleet") else {"departures": QuotaParameters().departures} | values

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if (self.departures or self.routes) and self.fleet:
            raise ValueError("give departures or fleet, and not both")
        return self


class FixedIntervalParameters(BaselineParameters):
    """As for any baseline, but by fleet the interval alone decides the plan."""

    def without_effect(self, problem: Problem) -> dict[str, str]:
        """By fleet, also `polish` and `max_layover_s`."""
        by_fleet = dict.fromkeys(("polish", "max_layover_s"), "fixed_interval by fleet keeps strictly to its interval")
        return super().without_effect(problem) | (by_fleet if self.fleet else {})


def fixed_interval(problem: Problem, parameters: FixedIntervalParameters) -> Solution:
    """Every pattern leaves at the start of the window, and then at one interval."""
    window = parameters.window(problem)
    if parameters.fleet:
        return _fixed_interval_by_fleet(problem, parameters, parameters.fleet)
    quota = Quota(problem, parameters, parameters.departures or 1, parameters.routes)
    counts = quota.departures[quota.patterns]
    return _by_quota(quota, [integers(window[:: max((len(window) - 1) // count, 1)][:count]) for count in counts])


def _fixed_interval_by_fleet(problem: Problem, parameters: BaselineParameters, fleet: int) -> Solution:
    """The paper's interval is the round of all patterns over the fleet. It is widened until it can be driven."""
    window, patterns = parameters.window(problem), np.flatnonzero(problem.plannable)
    rules = replace(parameters.rules(), fleet=fleet, max_layover_s=None)
    round_s = (
        (problem.arrival_s - problem.departure_s)[np.ix_(patterns, integers(window))].mean(axis=1)
        + parameters.min_layover_s
    ).sum()
    interval, needed = min(max(int(round_s / fleet // SLOT_S), 1), len(window)), 0
    while interval <= len(window):
        chosen = (patterns[:, None] * problem.slots + integers(window[::interval])).ravel()
        timetable = problem.timetable(as_departures(problem, chosen), problem.plannable)
        block = chain(problem, rules, timetable)
        if (needed := count_blocks(block)) <= fleet:
            return Solution(timetable, block, rules, {"interval_s": interval * SLOT_S})
        interval += 1 + interval // WIDENING_DIVISOR
    raise InputError(f"fleet = {fleet} is too small to start every pattern at once: that takes {needed} buses.")


def top_k(problem: Problem, parameters: BaselineParameters) -> Solution:
    """Take the departures, or by fleet the blocks, that would do the best alone, ignoring overlap."""
    if buses := parameters.fleet:
        return on_objective(problem, parameters, lambda fleet: _top_days(fleet, fleet.buses_left(buses)))
    quota = Quota(problem, parameters, parameters.departures or 1, parameters.routes)
    running_s = np.maximum(problem.arrival_s - problem.departure_s, 1) if parameters.objective == "cost" else 1
    best = np.argsort(-quota.coverage.gain.reshape(problem.patterns, -1) / running_s, axis=1, kind="stable")
    return _by_quota(quota, [best[pattern, : quota.departures[pattern]] for pattern in quota.patterns])


def _top_days(fleet: Fleet, buses: int) -> Solution:
    lone_gain = fleet.coverage.gain.copy()
    while len(fleet.days) < buses and lone_gain[day := best_day(fleet.moves, lone_gain, -1)].any():
        lone_gain[day] -= BARRED
        fleet.take(day)
        fleet.days.append(day)
    return fleet.solution(buses, trim=False)


def _by_quota(quota: Quota, slots: list[Ints]) -> Solution:
    """`slots` are those of each of the quota's patterns."""
    firsts = quota.patterns * quota.problem.slots
    chosen = integers(np.concatenate([[], *(first + own for first, own in zip(firsts, slots, strict=True))]))
    for departure in chosen.tolist():
        choose(quota.coverage, departure)
    return quota.solution(chosen)
