"""Runs the frequent search on one problem, for any fleet and any budget of service hours."""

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

OPTIONAL_RULES = ("clock_face", "pad_layover", "max_block_s", "share_buses", "keep_routes", "routes")


class DeparturePlanner:
    """A `DepartureSearch` that is set up on one problem, with retries. Its fleets are counted in blocks."""

    def __init__(
        self, problem: Problem, parameters: PlannerParameters, rules: Rules, service_hours: float, effort: Effort
    ) -> None:
        """Set the search at the starting plan's departures, or else today's, mended to keep the rules."""
        tuning, rng = SearchTuning(), np.random.default_rng(parameters.seed)
        effort.polishing_share = tuning.polishing_share
        self.problem, self.parameters, self.rules, self.effort = problem, parameters, rules, effort
        self.budget_s = service_hours * 3600 + 1e-6
        # Today's buses go from berth to berth of a terminal, and keep none of the plan's further rules.
        todays_rules = Rules(RouteRules(min_layover_s=rules.network.min_layover_s), min(rules.deadhead_m, TERMINAL_M))
        self.todays_fleet = count_blocks(chain(problem, todays_rules, problem.today))
        rider_cost = RiderCost(
            problem,
            parameters.threshold_s,
            parameters.score_settings.capacities(problem.network),
            parameters.bonus_s,
            parameters.move_charge,
            ValueTuning(),
            rng,
        )
        self.search = DepartureSearch(problem, rules, rider_cost, effort, tuning, rng)
        start, slots = problem.start, {}
        if start is not None:
            slots = {pattern: start.slot[start.pattern == pattern] for pattern in np.unique(start.pattern).tolist()}
        self.start = self.search.start_from(slots)

    @cached_property
    def leanest(self) -> FeasibleDepartures:
        """The plan with the fewest hours that the rules allow, on as few buses as were found."""
        return self.search.leanest()

    def timetable(self, plan: FeasibleDepartures) -> Timetable:
        """Return a plan's trips on the mean running times, with today's on the patterns that are not planned."""
        return self.problem.timetable(departures_of(plan.slots), self.problem.ridden)

    def waits(self, plan: FeasibleDepartures) -> Floats:
        """Return the seconds that each of the problem's riders waits under a plan, on paper."""
        return ride(self.problem.network, self.timetable(plan), self.problem.riders).wait_s

    def cost_s(self, plan: FeasibleDepartures) -> float:
        """Return a plan's mean wait on paper, plus the charge for riders who are not served."""
        wait_s = self.waits(plan)
        served_share = float(np.mean(wait_s <= self.parameters.threshold_s))
        return wait_cost_s(float(wait_s.mean()), served_share, self.parameters.bonus_s)

    def fits(self, plan: FeasibleDepartures, fleet: int) -> bool:
        """Return whether a plan is within this fleet and the budget of hours."""
        return plan.fleet <= fleet and plan.service_s <= self.budget_s

    def best_within(self, fleet: int) -> FeasibleDepartures:
        """Return the best plan within a fleet, or raise an `InputError` that says what fleet and hours would do."""
        if plan := self.plan(fleet):
            return plan
        limits = [f"fleet = {fleet}"] if self.leanest.fleet > fleet else []
        limits += [f"service_hours = {self.budget_s / 3600:.1f}"] if self.leanest.service_s > self.budget_s else []
        raise InputError(
            f"the rules ({self.stated_rules()}) cannot all hold with {' and '.join(limits)}: the least fleet that "
            f"would do is {self.leanest.fleet}, with service_hours = {np.ceil(self.leanest.service_s / 360) / 10:.1f}."
        )

    def plan(self, fleet: int, softest: float | None = None) -> FeasibleDepartures | None:
        """Search from the present departures for a plan within a fleet. Return None if even the leanest does not fit.

        A fleet that is too small to drive all the hours stalls the search, which then tries again on fewer. The last
        resort is to polish the starting departures, or the leanest.

        Args:
            softest: The first penalty on buses, if not the usual one.
        """
        search, tuning = self.search, self.search.tuning
        search.value.forget()
        if plan := search.plan(fleet, self.budget_s, softest):
            return plan
        stalled = search.recount()
        last_resort = self.start if self.fits(self.start, fleet) else self.leanest
        if not self.fits(last_resort, fleet):
            return None
        for _ in range(0 if self.effort.ran_out else tuning.retries):
            hours_share = min(np.sqrt(fleet / stalled.fleet), tuning.retry_hours_share)
            drivable_s = min(stalled.service_s, self.budget_s) * hours_share
            if drivable_s < self.leanest.service_s:
                break
            search.restart(stalled.slots)
            if plan := search.plan(fleet, drivable_s):
                return search.polish(plan, fleet, self.budget_s, self.effort.polishing)
            stalled = search.recount()
        return search.polish(search.restart(last_resort.slots), fleet, self.budget_s, self.effort.sweeps)

    def stated_rules(self) -> str:
        """Return the rules that bind, as a list for an error message."""
        stated = self.parameters.changed()
        always = ["first_bus", "last_bus", f"max_headway_s = {self.parameters.max_headway_s}"]
        always.append(f"min_layover_s = {self.rules.network.min_layover_s}")
        return ", ".join(always + [name for name in OPTIONAL_RULES if name in stated])
