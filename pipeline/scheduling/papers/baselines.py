"""The baselines of Mo et al. (by a quota of departures) and of Brahmanage et al. (by a fleet)."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.errors import InputError
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.papers.candidates import BARRED, PaperParameters, as_departures, choose, open_candidates
from pipeline.scheduling.papers.days import best_day
from pipeline.scheduling.papers.fleet import Fleet
from pipeline.scheduling.papers.quota import Quota, QuotaParameters
from pipeline.scheduling.problem import SLOT_S, Problem, Solution

WIDENING_DIVISOR = (
    30  # an interval grows by a minute and this part of itself; more fits the fleet closer, in more tries
)


class BaselineParameters(PaperParameters):
    """A baseline's limit: either `departures` for each pattern, which is the default, or a `fleet`."""

    deadhead_m: float = Field(0, ge=0, le=100_000)
    departures: int | None = Field(None, ge=1, le=1440)
    fleet: PositiveInt | None = None

    @model_validator(mode="before")
    @classmethod
    def _by_quota_unless_told(cls, values: dict[str, Any]) -> dict[str, Any]:
        return values if values.get("fleet") else {"departures": QuotaParameters().departures} | values

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if self.departures and self.fleet:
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
    quota = Quota(problem, parameters, open_candidates(problem, parameters), parameters.departures or 1)
    slots = window[:: max((len(window) - 1) // quota.departures, 1)][: quota.departures]
    return _by_quota(quota, quota.patterns[:, None] * problem.slots + integers(slots))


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
    """Take the departures, or by fleet the blocks, that would serve the most riders alone, ignoring overlap."""
    if not parameters.fleet:
        quota = Quota(problem, parameters, open_candidates(problem, parameters), parameters.departures or 1)
        gain = quota.coverage.gain.reshape(problem.patterns, -1)[quota.patterns]
        best = np.argsort(-gain, axis=1, kind="stable")[:, : quota.departures]
        return _by_quota(quota, quota.patterns[:, None] * problem.slots + best)
    fleet = Fleet(problem, parameters)
    buses, lone_gain = fleet.buses_left(parameters.fleet), fleet.coverage.gain.copy()
    while len(fleet.days) < buses and len(day := best_day(fleet.moves, lone_gain, -1)):
        lone_gain[day] -= BARRED
        fleet.take(day)
        fleet.days.append(day)
    return fleet.solution(buses, trim=False)


def _by_quota(quota: Quota, chosen: Ints) -> Solution:
    for departure in chosen.ravel().tolist():
        choose(quota.coverage, departure)
    return quota.solution(chosen.ravel())
