"""`replan`: the best timetable that a fleet and a budget of hours can drive, under a planner's rules."""

import time
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from pipeline.foundation.arrays import Floats
from pipeline.foundation.errors import InputError
from pipeline.network.terminals import TERMINAL_M
from pipeline.network.timetable import Timetable
from pipeline.scheduling.blocks import chain, count_blocks
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem, Solution, departures_of
from pipeline.scheduling.rules import Clock, RouteRules, Rules, Seconds, check_route_ids
from pipeline.scheduling.scoring import Scores, ride
from pipeline.scheduling.timetables.search import Effort, Search, Valid
from pipeline.scheduling.timetables.tuning import SearchTuning, ValueTuning
from pipeline.scheduling.timetables.value import Value


class PlannerParameters(Parameters):
    """What `replan` and `min_fleet` share: the planner's rules, the objective's weights, and the effort."""

    service_hours: PositiveFloat | None = None
    first_bus: Clock | None = None
    last_bus: Clock | None = None
    max_headway_s: Annotated[Seconds, Field(ge=60)] = 1800
    min_headway_s: Seconds = 0
    clock_face: bool = False
    pad_layover: bool = False
    max_block_s: Annotated[Seconds, Field(ge=60)] | None = None
    share_buses: bool | list[list[str]] = True
    routes: dict[str, RouteRules] = Field(default_factory=dict)
    served_bonus_s: NonNegativeFloat = 1800
    move_charge: NonNegativeFloat = 0.05
    sweeps: int = Field(40, ge=1, le=10_000)
    time_limit_s: PositiveFloat | None = None

    @model_validator(mode="after")
    def _each_route_in_one_group(self) -> Self:
        if len(set(self.grouped_routes)) < len(self.grouped_routes):
            raise ValueError("share_buses has a route in two of its groups")
        return self

    @property
    def grouped_routes(self) -> list[str]:
        """The routes that the groups of `share_buses` name."""
        return [] if isinstance(self.share_buses, bool) else [route for group in self.share_buses for route in group]

    def rules(self) -> Rules:
        """The planner's rules, without the limits on the fleet and the hours."""
        network = RouteRules.model_construct(**{name: getattr(self, name) for name in RouteRules.model_fields})
        return Rules(
            network,
            self.deadhead_m,
            self.routes,
            keep_span=True,
            pad_layover=self.pad_layover,
            max_block_s=self.max_block_s,
            share_buses=self.share_buses,
        )

    def without_effect(self, problem: Problem) -> dict[str, str]:
        """`move_charge` if there is no starting plan, and the rules on the departures of a kept route."""
        found = {
            f"routes.{route_id}.{rule}": f"keep_routes leaves the trips of route {route_id} as they are"
            for route_id, rules in self.routes.items()
            if route_id in self.keep_routes
            for rule in rules.changed()
            if rule != "min_layover_s"  # kept trips are chained into blocks too
        }
        if problem.start is None and self.move_charge:
            found["move_charge"] = "there is no starting plan whose trips could move"
        return found

    def cost_s(self, mean_wait_s: float, served_share: float) -> float:
        """The objective, in seconds a rider: the mean wait, plus `served_bonus_s` for each who is not served."""
        return mean_wait_s + self.served_bonus_s * (1 - served_share)


class ReplanParameters(PlannerParameters):
    """Adds the `fleet`, which is otherwise today's."""

    fleet: PositiveInt | None = None

    def shortfall(self, current: Scores, planned: Scores) -> str | None:
        """Why the plan falls short, if its `cost_s` is no lower than that of today's timetable."""
        if self.cost_s(planned.mean_wait_s, planned.served_share) < self.cost_s(
            current.mean_wait_s, current.served_share
        ):
            return None
        return (
            f"it does no better for riders than today's timetable: {planned.served_share:.1%} served and a mean "
            f"wait of {planned.mean_wait_s:.0f} s, against {current.served_share:.1%} and {current.mean_wait_s:.0f} s"
        )


def solve(problem: Problem, parameters: ReplanParameters) -> Solution:
    """The best timetable found within the fleet and the hours, or the starting one if that fits and is better."""
    planner = Planner(problem, parameters)
    fleet = parameters.fleet or planner.todays_fleet
    plans = [planner.best_within(fleet)]
    if planner.fits(planner.start, fleet):  # the search sees smoothed demand, which very few riders may belie
        plans.append(planner.start)
    return planner.solution(min(plans, key=planner.cost_s), fleet)


class Planner:
    """A search that is set up on one problem, and can be run for any fleet."""

    def __init__(self, problem: Problem, parameters: PlannerParameters) -> None:
        tuning = SearchTuning()
        self.effort = Effort(parameters.sweeps, parameters.time_limit_s, time.monotonic(), tuning.polishing_share)
        check_route_ids(list(parameters.routes), problem.network, "routes")
        check_route_ids(parameters.grouped_routes, problem.network, "share_buses")
        self.problem, self.parameters, self.rules = problem, parameters, parameters.rules()
        self.budget_s = (parameters.service_hours or problem.today.hours) * 3600 + 1e-6
        # Today's buses go from berth to berth of a terminal, and keep none of the plan's further rules.
        todays_rules = Rules(RouteRules(min_layover_s=parameters.min_layover_s), min(parameters.deadhead_m, TERMINAL_M))
        self.todays_fleet = count_blocks(chain(problem, todays_rules, problem.today))
        rng = np.random.default_rng(parameters.seed)
        value = Value(
            problem,
            parameters.threshold_s,
            parameters.capacity,
            parameters.served_bonus_s,
            parameters.move_charge,
            ValueTuning(),
            rng,
        )
        self.search = Search(problem, self.rules, value, self.effort, tuning, rng)
        start = problem.start
        earlier = (
            {}
            if start is None
            else {own: start.slot[start.pattern == own] for own in np.unique(start.pattern).tolist()}
        )
        self.start = self.search.start_from(earlier)

    def waits(self, plan: Valid) -> Floats:
        """The wait under a plan of each rider that is learned from."""
        return ride(self.problem.network, self._timetable(plan), self.problem.riders).wait_s

    def cost_s(self, plan: Valid) -> float:
        """A plan's objective, on the riders that are learned from."""
        wait_s = self.waits(plan)
        return self.parameters.cost_s(float(wait_s.mean()), float(np.mean(wait_s <= self.parameters.threshold_s)))

    def _timetable(self, plan: Valid) -> Timetable:
        return self.problem.timetable(departures_of(plan.slots), self.problem.ridden)

    def fits(self, plan: Valid, fleet: int) -> bool:
        """Whether a plan is within this fleet and the budget of hours."""
        return plan.fleet <= fleet and plan.service_s <= self.budget_s

    def best_within(self, fleet: int) -> Valid:
        """As `plan`, but if none fits it raises an `InputError` with the least fleet that would do."""
        if found := self.plan(fleet):
            return found
        raise InputError(self._conflict(self.leanest, fleet))

    def plan(self, fleet: int, softest: float | None = None) -> Valid | None:
        """Search from the present departures for a plan within a fleet. None if even the leanest does not fit.

        A fleet that is too small to drive all the hours stalls the search, which then tries again on fewer.
        """
        search, tuning = self.search, self.search.tuning
        search.value.forget()
        if found := search.plan(fleet, self.budget_s, softest):
            return found
        stalled = search.recount()
        found = self.start if self.fits(self.start, fleet) else self.leanest
        if not self.fits(found, fleet):
            return None
        for _ in range(0 if self.effort.ran_out else tuning.retries):
            share = min(np.sqrt(fleet / stalled.fleet), tuning.retry_hours_share)
            drivable_s = min(stalled.service_s, self.budget_s) * share
            if drivable_s < self.leanest.service_s:
                break
            search.restart(stalled.slots)
            if retried := search.plan(fleet, drivable_s):
                return search.polish(retried, fleet, self.budget_s, self.effort.polishing)
            stalled = search.recount()
        return search.polish(search.restart(found.slots), fleet, self.budget_s, self.effort.sweeps)

    @cached_property
    def leanest(self) -> Valid:
        """The plan with the fewest hours that the rules allow, on as few buses as were found."""
        return self.search.leanest()

    def _conflict(self, leanest: Valid, fleet: int) -> str:
        stated = self.parameters.model_dump(exclude_defaults=True)
        named = ["first_bus", "last_bus", f"max_headway_s = {self.parameters.max_headway_s}"]
        named.append(f"min_layover_s = {self.parameters.min_layover_s}")
        named += [
            name
            for name in ("clock_face", "pad_layover", "max_block_s", "share_buses", "keep_routes", "routes")
            if name in stated
        ]
        limits = [f"fleet = {fleet}"] * (leanest.fleet > fleet)
        limits += [f"service_hours = {self.budget_s / 3600:.1f}"] * (leanest.service_s > self.budget_s)
        return (
            f"the rules ({', '.join(named)}) cannot all hold with {' and '.join(limits)}: the least fleet that "
            f"would do is {leanest.fleet}, with service_hours = {np.ceil(leanest.service_s / 360) / 10:.1f}."
        )

    def solution(self, plan: Valid, fleet: int) -> Solution:
        """The plan as a `Solution`, chained into blocks, that promises to keep to this fleet and the budget."""
        timetable = self._timetable(plan)
        rules = replace(self.rules, fleet=fleet, service_hours=self.budget_s / 3600)
        notes = {"sweeps": self.effort.swept, "time_limit_hit": self.effort.ran_out, "todays_blocks": self.todays_fleet}
        return Solution(timetable, chain(self.problem, rules, timetable), rules, notes)
