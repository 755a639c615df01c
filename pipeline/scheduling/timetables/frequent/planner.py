"""Runs the search on one problem, for any fleet and any budget of service hours."""

from functools import cached_property

import numpy as np

from pipeline.foundation.arrays import Floats
from pipeline.foundation.errors import InputError
from pipeline.network.terminals import TERMINAL_M
from pipeline.network.timetable import Timetable
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.problem import Problem, departures_of
from pipeline.scheduling.rules import RouteRules, Rules
from pipeline.scheduling.scoring import ride
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.frequent.search import DepartureSearch, FeasibleDepartures
from pipeline.scheduling.timetables.frequent.tuning import SearchTuning, ValueTuning
from pipeline.scheduling.timetables.frequent.value import RiderCost
from pipeline.scheduling.timetables.parameters import PlannerParameters, wait_cost_s


class Planner:
    """A search that is set up on one problem. Its fleets are counted in blocks."""

    def __init__(
        self, problem: Problem, parameters: PlannerParameters, rules: Rules, service_hours: float, effort: Effort
    ) -> None:
        tuning = SearchTuning()
        effort.polishing_share = tuning.polishing_share
        self.problem, self.parameters, self.rules, self.effort = problem, parameters, rules, effort
        self.budget_s = service_hours * 3600 + 1e-6
        # Today's buses go from berth to berth of a terminal, and keep none of the plan's further rules.
        todays_rules = Rules(RouteRules(min_layover_s=rules.network.min_layover_s), min(rules.deadhead_m, TERMINAL_M))
        self.todays_fleet = count_blocks(chain(problem, todays_rules, problem.today))
        rng = np.random.default_rng(parameters.seed)
        value = RiderCost(
            problem,
            parameters.threshold_s,
            parameters.capacity,
            parameters.bonus_s,
            parameters.move_charge,
            ValueTuning(),
            rng,
        )
        self.search = DepartureSearch(problem, self.rules, value, self.effort, tuning, rng)
        start = problem.start
        earlier = (
            {}
            if start is None
            else {own: start.slot[start.pattern == own] for own in np.unique(start.pattern).tolist()}
        )
        self.start = self.search.start_from(earlier)

    def waits(self, plan: FeasibleDepartures) -> Floats:
        """The wait under a plan of each rider that is learned from."""
        return ride(self.problem.network, self.timetable(plan), self.problem.riders).wait_s

    def cost_s(self, plan: FeasibleDepartures) -> float:
        """A plan's objective, on the riders that are learned from."""
        wait_s = self.waits(plan)
        return wait_cost_s(
            float(wait_s.mean()), float(np.mean(wait_s <= self.parameters.threshold_s)), self.parameters.bonus_s
        )

    def timetable(self, plan: FeasibleDepartures) -> Timetable:
        """A plan's trips, on the mean running times."""
        return self.problem.timetable(departures_of(plan.slots), self.problem.ridden)

    def fits(self, plan: FeasibleDepartures, fleet: int) -> bool:
        """Whether a plan is within this fleet and the budget of hours."""
        return plan.fleet <= fleet and plan.service_s <= self.budget_s

    def best_within(self, fleet: int) -> FeasibleDepartures:
        """As `plan`, but if none fits it raises an `InputError` with the least fleet that would do."""
        if found := self.plan(fleet):
            return found
        raise InputError(self._conflict(self.leanest, fleet))

    def plan(self, fleet: int, softest: float | None = None) -> FeasibleDepartures | None:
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
    def leanest(self) -> FeasibleDepartures:
        """The plan with the fewest hours that the rules allow, on as few buses as were found."""
        return self.search.leanest()

    def stated_rules(self) -> str:
        """The rules that bind, for an error message."""
        stated = self.parameters.model_dump(exclude_defaults=True)
        named = ["first_bus", "last_bus", f"max_headway_s = {self.parameters.max_headway_s}"]
        named.append(f"min_layover_s = {self.rules.network.min_layover_s}")
        named += [
            name
            for name in ("clock_face", "pad_layover", "max_block_s", "share_buses", "keep_routes", "routes")
            if name in stated
        ]
        return ", ".join(named)

    def _conflict(self, leanest: FeasibleDepartures, fleet: int) -> str:
        limits = [f"fleet = {fleet}"] * (leanest.fleet > fleet)
        limits += [f"service_hours = {self.budget_s / 3600:.1f}"] * (leanest.service_s > self.budget_s)
        return (
            f"the rules ({self.stated_rules()}) cannot all hold with {' and '.join(limits)}: the least fleet that "
            f"would do is {leanest.fleet}, with service_hours = {np.ceil(leanest.service_s / 360) / 10:.1f}."
        )
