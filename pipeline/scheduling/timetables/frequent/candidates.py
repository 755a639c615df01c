"""Turns the frequent search's departures into a schedule that is within the budget.

That search counts blocks and service hours, while the budget is in buses at the peak and bus hours. So its limits stand
in for the budget, and are lowered until the finished schedule meets it.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.errors import InputError
from pipeline.network.service import Service
from pipeline.network.terminals import TERMINAL_M
from pipeline.network.timetable import Timetable
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.blocks.own import onward_of, spans_of
from pipeline.scheduling.blocks.turns import usual_risk
from pipeline.scheduling.problem import Schedule
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import Evaluator
from pipeline.scheduling.timetables.frequent.planner import DeparturePlanner
from pipeline.scheduling.timetables.frequent.search import FeasibleDepartures
from pipeline.scheduling.timetables.timed.inputs import SearchInputs
from pipeline.scheduling.timetables.timed.local_search import first_prices
from pipeline.scheduling.timetables.timed.state import SearchState

TRIES = 5  # to fit the budget, each from where the last one ended
RETRY_PENALTY = 0.3  # the first penalty on buses in each of those; a higher one keeps more of the last plan
RETRY_MARGIN = 0.002  # of the hours, that each aims under the budget by
USED_UP = 0.98  # of a budget
MOST_FREQUENT_TRIPS = 5000  # on a larger network of frequent service, a search takes long enough to be sparing


class FrequentSearch:
    """The frequent search on one problem, from departures to a finished schedule."""

    def __init__(self, evaluator: Evaluator, effort: Effort) -> None:
        problem, parameters, baseline = evaluator.problem, evaluator.parameters, evaluator.baseline
        self.evaluator, self.effort, self.problem, self.baseline = evaluator, effort, problem, baseline
        self.rules, today = baseline.rules, baseline.todays_blocks
        if problem.model.is_learned:  # the search needs a firm rule for each turn, where the plan may have none
            self.rules = replace(
                baseline.rules,
                deadhead_m=TERMINAL_M if parameters.deadhead_m is None else parameters.deadhead_m,
                pad_layover=parameters.pad_layover or parameters.min_layover_s is None,
            )
        if self.rules.todays_groups:  # it counts blocks by pool, so each group becomes one
            self.rules = replace(self.rules, share_buses=self.rules.todays_groups)
        # Each trip is taken to need as much time out of service as today's do.
        hours_out_of_service = today.costed.bus_hours - problem.published.trips.hours
        budget_share = (parameters.bus_hours or today.costed.bus_hours) / (problem.today.hours + hours_out_of_service)
        service_hours = parameters.service_hours or budget_share * problem.today.hours
        self.planner = DeparturePlanner(problem, parameters, self.rules, service_hours, effort)
        self.most_blocks = parameters.fleet or today.costed.buses
        if self.rules.todays_groups and not today.estimated:
            by_group = replace(
                baseline.cost_model, pool=integers(self.rules.by_pattern(problem.network, problem.today)["pool"])
            )
            self.most_blocks += (
                by_group.cost(spans_of(problem.published), today.costed.block).buses - today.costed.buses
            )
        self.timed_inputs: SearchInputs | None = None  # for giving the trips timepoints, if running times are learned
        if problem.model.is_learned:
            self.most_blocks += self._other_modes_overcount()
            self.timed_inputs = SearchInputs(baseline, evaluator.today)
            self.planner.search.value.loss_limit = parameters.max_route_loss, parameters.wait_weight
        elif today.estimated:
            self.most_blocks = parameters.fleet or self.planner.todays_fleet

    def within_budget(self) -> Schedule:
        """Return the best schedule that was found within the budget, or failing that the nearest to its fleet.

        Raises:
            InputError: If the rules cannot hold within the budget.
        """
        planner = self.planner
        plan = self._mended_start() or planner.best_within(self.most_blocks)
        if planner.fits(planner.start, self.most_blocks):  # the search sees smoothed demand, which few riders may belie
            plan = min(plan, planner.start, key=planner.cost_s)
        schedule, self.effort.sweeps = self.finished(plan), self._short_sweeps()
        for _ in range(TRIES):
            over_buses, over_s = self._over_budget(schedule)
            has_losers = self._favour_losing_routes(schedule)
            if not has_losers and over_buses <= 0 and over_s <= 0:
                return schedule
            if over_s > 0:
                planner.budget_s = plan.service_s * (1 - over_s / self.baseline.cost(schedule).bus_s - RETRY_MARGIN)
            planner.search.start_from(plan.slots)
            retried = planner.plan(plan.fleet - max(over_buses, 0), RETRY_PENALTY)
            if not retried:
                break
            plan, schedule = retried, self.finished(retried)
        return schedule if self._over_budget(schedule)[1] <= 0 else self._leanest()

    def finished(self, plan: FeasibleDepartures) -> Schedule:
        """Return a plan's departures with their published times, on the cheapest blocks that need no more buses."""
        problem, trips = self.problem, self.planner.timetable(plan)
        service, fewest = problem.service(trips), chain(problem, self.rules, trips)
        if self.timed_inputs:
            service, fewest = self._with_timepoints(
                self.timed_inputs, service, self._other_modes_as_today(trips, fewest)
            )
        spans, blocker = spans_of(service), Blocker(problem, self.baseline.cost_model, self.baseline.rules)
        cheapest = blocker.cheapest(
            spans, usual_risk(problem, spans), self.baseline.rules.fleet, onward_of(spans, fewest)
        )
        buses = cheapest.buses if problem.model.is_learned else count_blocks(cheapest.block)
        return Schedule(
            service, fewest if buses > count_blocks(fewest) else cheapest.block, {"chosen": "new departures"}
        )

    def _short_sweeps(self) -> int:
        """Return the sweeps of a search that starts from a good plan."""
        return max(self.effort.sweeps // 5, 3)

    def _mended_start(self) -> FeasibleDepartures | None:
        """Return the starting plan after a short search, if the network is large and that plan uses up the budget."""
        earlier, effort = self.evaluator.earlier, self.effort
        if not earlier or self.problem.planned_trips <= MOST_FREQUENT_TRIPS:
            return None
        cost, budget_hours = self.baseline.cost(earlier), self.baseline.rules.bus_hours or 0
        if cost.buses < USED_UP * self.most_blocks or cost.bus_hours < USED_UP * budget_hours:
            return None
        full_sweeps, effort.sweeps = effort.sweeps, self._short_sweeps()
        mended = self.planner.search.plan(self.most_blocks, self.planner.budget_s, RETRY_PENALTY)
        effort.sweeps = full_sweeps
        return mended

    def _over_budget(self, schedule: Schedule) -> tuple[int, float]:
        """Return a schedule's buses and bus seconds over the budget. Either is 0 or less if it is within.

        Kilometres that are over theirs count as the time that they take.
        """
        cost, rules = self.baseline.cost(schedule), self.baseline.rules
        over_km_s = (1 - rules.bus_km / cost.bus_km) * cost.bus_s if rules.bus_km and cost.bus_km else -np.inf
        return cost.buses - (rules.fleet or 0), max(cost.bus_s - 3600 * (rules.bus_hours or 0), over_km_s) - 1e-3

    def _favour_losing_routes(self, schedule: Schedule) -> bool:
        """Count for more the riders of routes that the simulation finds lose too much. Return whether there are any."""
        if not self.problem.model.is_learned:
            return False
        rider_cost, losses = self.planner.search.value, self.evaluator.against_today(schedule).route_losses
        losers = losses.filter(pl.col("least_loss") > self.evaluator.parameters.max_route_loss)["route_id"].to_list()
        for _ in range(2):  # two steps at once, as there are few tries
            rider_cost.heed_more(rider_cost.route[self.problem.network.on_routes(losers)])
        return bool(losers)

    def _leanest(self) -> Schedule:
        """Return the least service that the rules allow, or raise an `InputError` if even that is over the budget."""
        schedule, budget = self.finished(self.planner.leanest), self.baseline.rules.bus_hours
        if self._over_budget(schedule)[1] > 0:
            cost, most_km = self.baseline.cost(schedule), self.baseline.rules.bus_km
            if cost.bus_hours <= (budget or np.inf):
                raise InputError(
                    f"the rules ({self.planner.stated_rules()}) cannot all hold with bus_km = {most_km:.0f}: "
                    f"the least that was found to do is bus_km = {np.ceil(cost.bus_km or 0):.0f}."
                )
            least = np.ceil(cost.bus_hours * 10) / 10
            raise InputError(
                f"the rules ({self.planner.stated_rules()}) cannot all hold with bus_hours = {budget:.1f}: "
                f"the least that was found to do is bus_hours = {least:.1f}."
            )
        return schedule

    def _other_modes_overcount(self) -> int:
        """Return how many more trams, trains and ferries the search's firm rules need than their own turns do."""
        problem = self.problem
        others = np.flatnonzero(~problem.network.is_bus[problem.today.pattern])
        if not len(others):
            return 0
        as_today = self.baseline.cost(Schedule(problem.published.take(others), self.baseline.today.block[others]))
        return count_blocks(chain(problem, self.rules, problem.today.take(others))) - as_today.buses

    def _other_modes_as_today(self, trips: Timetable, block: Ints) -> Ints:
        """Return, by trip, this block if it is a bus's, and today's if it is a tram's, a train's or a ferry's."""
        network = self.problem.network
        todays_block = np.zeros(network.schedule.trips, np.int64)  # by feed's trip
        todays_block[self.problem.today.source_trip] = self.baseline.today.block
        return np.where(network.is_bus[trips.pattern], block, block.max() + 1 + todays_block[trips.source_trip])

    def _with_timepoints(self, inputs: SearchInputs, service: Service, block: Ints) -> tuple[Service, Ints]:
        """Return the trips in whole minutes at timepoints, in a few periods a day; and their blocks, in their order."""
        state = SearchState(inputs, inputs.draft_of(service, block), first_prices(inputs, self.evaluator.parameters))
        return state.service(), state.draft.block
