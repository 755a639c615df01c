"""The baselines of Mo et al. (by a quota of departures) and of Brahmanage et al. (by a fleet)."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.errors import InputError
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.papers.candidates import BARRED, as_departures, choose_all, concatenated
from pipeline.scheduling.papers.days import ANY_PLACE, best_day
from pipeline.scheduling.papers.fleet import FleetPlan, SharingParameters, buses_left, on_objective
from pipeline.scheduling.papers.limits import DAY_MINUTES, RouteLimit, departures_by_route
from pipeline.scheduling.papers.quota import QuotaParameters, QuotaPlan
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.slots import SLOT_S

# An interval that needs too many buses grows by a minute, and by itself over this. More fits the fleet closer, in
# more tries.
WIDENING_DIVISOR = 30


class BaselineParameters(SharingParameters):
    """A baseline's limit: either `departures` for each pattern, which is the default, or a `fleet`."""

    departures: int | None = Field(None, ge=1, le=DAY_MINUTES)
    routes: dict[str, RouteLimit] = Field(default_factory=dict)
    fleet: PositiveInt | None = None

    @model_validator(mode="before")
    @classmethod
    def _by_quota_unless_told(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Default `departures` to the usual quota, unless a fleet is stated."""
        return values if values.get("fleet") else {"departures": QuotaParameters().departures} | values

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        """Refuse a quota together with a fleet."""
        if (self.departures or self.routes) and self.fleet:
            raise ValueError("give departures or fleet, and not both")
        return self

    def rules(self) -> Rules:
        """Return the papers' rules, and the quota or the fleet."""
        by_route = departures_by_route(self.routes)
        return replace(super().rules(), fleet=self.fleet, departures=self.departures, route_departures=by_route)


class FixedIntervalParameters(BaselineParameters):
    """The parameters of `fixed_interval`. They are any baseline's, but by fleet the interval alone decides the plan."""

    def rules(self) -> Rules:
        """Return any baseline's rules. By fleet, a bus stands for as long as the interval makes it."""
        return replace(super().rules(), max_layover_s=None if self.fleet else self.max_layover_s)

    def without_effect(self, problem: Problem) -> dict[str, str]:
        """By fleet, also `polish` and `max_layover_s`."""
        by_fleet = dict.fromkeys(("polish", "max_layover_s"), "fixed_interval by fleet keeps strictly to its interval")
        return super().without_effect(problem) | (by_fleet if self.fleet else {})


def fixed_interval(problem: Problem, parameters: FixedIntervalParameters) -> Schedule:
    """Run every pattern from the start of the service window, at an even interval that the quota or fleet sets."""
    if parameters.fleet:
        return _fixed_interval_by_fleet(problem, parameters, parameters.fleet)
    window = parameters.window(problem)
    plan = QuotaPlan(problem, parameters, parameters.departures or 1, parameters.routes)
    slots = []
    for trips in plan.quota[plan.patterns]:
        interval = max((len(window) - 1) // trips, 1)
        slots.append(integers(window[::interval][:trips]))
    return _schedule_from_slots(plan, slots)


def _fixed_interval_by_fleet(problem: Problem, parameters: BaselineParameters, fleet: int) -> Schedule:
    """Run all patterns at one interval, which is widened from the paper's until the fleet can drive it.

    The paper's interval is the time for one trip and one layover on every pattern, over the number of buses.
    """
    window = parameters.window(problem)
    patterns = np.flatnonzero(problem.plannable)
    rules = parameters.rules()
    running_s = (problem.arrival_s - problem.departure_s)[np.ix_(patterns, integers(window))]
    cycle_s = (running_s.mean(axis=1) + parameters.min_layover_s).sum()
    interval = min(max(int(cycle_s / fleet // SLOT_S), 1), len(window))
    needed = 0
    while interval <= len(window):
        chosen = (patterns[:, None] * problem.slots + integers(window[::interval])).ravel()
        timetable = problem.timetable(as_departures(problem, chosen), problem.plannable)
        block = chain(problem, rules, timetable)
        needed = count_blocks(block)
        if needed <= fleet:
            return Schedule(problem.service(timetable), block, {"interval_s": interval * SLOT_S})
        interval += 1 + interval // WIDENING_DIVISOR
    raise InputError(f"fleet = {fleet} is too small to start every pattern at once: that takes {needed} buses.")


def top_k(problem: Problem, parameters: BaselineParameters) -> Schedule:
    """Take the departures, or by fleet the blocks, that would do the best alone, ignoring overlap."""
    fleet = parameters.fleet
    if fleet:
        return on_objective(problem, parameters, lambda plan: _top_days(plan, buses_left(problem, parameters, fleet)))
    plan = QuotaPlan(problem, parameters, parameters.departures or 1, parameters.routes)
    gain = plan.coverage.gain.reshape(problem.patterns, -1)
    cost = np.maximum(problem.arrival_s - problem.departure_s, 1) if parameters.objective == "cost" else 1
    best_first = np.argsort(-gain / cost, axis=1, kind="stable")
    return _schedule_from_slots(plan, [best_first[pattern, : plan.quota[pattern]] for pattern in plan.patterns])


def _top_days(plan: FleetPlan, buses: int) -> Schedule:
    """Fill an empty plan with up to `buses` days that share no departure, each the best by the gains at the start."""
    lone_gain = plan.coverage.gain.copy()
    while len(plan.days) < buses:
        day = best_day(plan.graph, lone_gain, ANY_PLACE)
        if not lone_gain[day].any():
            break
        lone_gain[day] -= BARRED
        choose_all(plan.coverage, day)
        plan.days.append(day)
    return plan.schedule(trim=False)


def _schedule_from_slots(plan: QuotaPlan, slots: list[Ints]) -> Schedule:
    """Choose these slots, which are one array for each of `plan.patterns`, and finish the plan."""
    chosen = concatenated(
        pattern * plan.problem.slots + pattern_slots
        for pattern, pattern_slots in zip(plan.patterns, slots, strict=True)
    )
    choose_all(plan.coverage, chosen)
    return plan.schedule(chosen)
