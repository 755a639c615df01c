"""The timetable that the frequent search puts before the judge."""

from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints
from pipeline.foundation.errors import InputError
from pipeline.network.service import Service
from pipeline.network.terminals import TERMINAL_M
from pipeline.network.timetable import Timetable
from pipeline.scheduling.blocks.cheapest import Blocker, usual_risk
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.blocks.own import onward_of, spans_of
from pipeline.scheduling.problem import Schedule
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import Evaluator
from pipeline.scheduling.timetables.frequent.planner import Planner
from pipeline.scheduling.timetables.frequent.search import FeasibleDepartures
from pipeline.scheduling.timetables.timed.inputs import SearchInputs
from pipeline.scheduling.timetables.timed.local_search import first_prices
from pipeline.scheduling.timetables.timed.state import SearchState
from pipeline.scheduling.timetables.timed.tuning import TimedTuning

TRIES = 5  # to fit the budget; each takes a fifth of the sweeps, from where the last one ended
RETRY_SOFTEST, RETRY_MARGIN = 0.3, 0.002
USED_UP = 0.98  # of a budget
MOST_FREQUENT_TRIPS = 5000  # on a larger network of frequent service, a search takes long enough to be sparing


class FrequentSearch:
    """The search counts blocks and service hours. Those stand in for the budget, and are lowered until it is met."""

    def __init__(self, evaluator: Evaluator, effort: Effort) -> None:
        problem, parameters, today = evaluator.problem, evaluator.parameters, evaluator.baseline.todays_blocks
        self.evaluator, self.effort, self.rules = evaluator, effort, evaluator.baseline.rules
        if problem.model.is_learned:  # the search needs a firm rule for each turn
            self.rules = replace(
                evaluator.baseline.rules,
                deadhead_m=TERMINAL_M if parameters.deadhead_m is None else parameters.deadhead_m,
                pad_layover=parameters.pad_layover or parameters.min_layover_s is None,
            )
        # Each trip is taken to need as much time off the road as today's do.
        hours_off = today.costed.bus_hours - problem.published.trips.hours
        share = (parameters.bus_hours or today.costed.bus_hours) / (problem.today.hours + hours_off)
        self.planner = Planner(
            problem, parameters, self.rules, parameters.service_hours or share * problem.today.hours, self.effort
        )
        self.fleet = parameters.fleet or (
            self.planner.todays_fleet if today.estimated and not problem.model.is_learned else today.costed.buses
        )
        self.inputs = None
        if problem.model.is_learned:
            self.fleet += self._others_counted_over()
            self.inputs = SearchInputs(evaluator.baseline, evaluator.today, TimedTuning())
            self.planner.search.value.loss_limit = parameters.max_route_loss, parameters.wait_weight

    def _others_counted_over(self) -> int:
        """How many more trams, trains and ferries the search counts by its firm rules than their own turns need."""
        problem, baseline = self.evaluator.problem, self.evaluator.baseline
        others = np.flatnonzero(~problem.network.is_bus[problem.today.pattern])
        if not len(others):
            return 0
        own = baseline.cost_model.cost(spans_of(problem.published.take(others)), baseline.today.block[others])
        return count_blocks(chain(problem, self.rules, problem.today.take(others))) - own.buses

    def within_budget(self) -> Schedule:
        """Raises an `InputError` if the rules cannot hold within the budget."""
        planner, evaluator = self.planner, self.evaluator
        plans = [self._mended() or planner.best_within(self.fleet)]
        if planner.fits(planner.start, self.fleet):  # the search sees smoothed demand, which very few riders may belie
            plans.append(planner.start)
        plan = min(plans, key=planner.cost_s) if plans[1:] else plans[0]
        found = self.finished(plan)
        self.effort.sweeps = max(self.effort.sweeps // 5, 3)
        for _ in range(TRIES):
            cost = evaluator.baseline.cost(found)
            over_buses, over_s = self._over(found)
            if not self._heeds_losers(found) and over_buses <= 0 and over_s <= 0:
                return found
            if over_s > 0:
                planner.budget_s = plan.service_s * (1 - over_s / cost.bus_s - RETRY_MARGIN)
            planner.search.start_from(plan.slots)
            if not (retried := planner.plan(plan.fleet - max(over_buses, 0), RETRY_SOFTEST)):
                break
            plan, found = retried, self.finished(retried)
        return found if self._over(found)[1] <= 0 else self._leanest()

    def _mended(self) -> FeasibleDepartures | None:
        """On a large network, a starting plan that uses up the budget needs only a short search."""
        evaluator, effort = self.evaluator, self.effort
        if not evaluator.earlier or evaluator.problem.planned_trips <= MOST_FREQUENT_TRIPS:
            return None
        cost, rules, sweeps = evaluator.baseline.cost(evaluator.earlier), evaluator.baseline.rules, effort.sweeps
        if cost.buses < USED_UP * self.fleet or cost.bus_hours < USED_UP * (rules.bus_hours or 0):
            return None
        effort.sweeps = max(sweeps // 5, 3)
        found = self.planner.search.plan(self.fleet, self.planner.budget_s, RETRY_SOFTEST)
        effort.sweeps = sweeps
        return found

    def _over(self, candidate: Schedule) -> tuple[int, float]:
        """Its buses and its seconds over the budget."""
        cost, rules = self.evaluator.baseline.cost(candidate), self.evaluator.baseline.rules
        return cost.buses - (rules.fleet or 0), cost.bus_s - 3600 * (rules.bus_hours or 0) - 1e-3

    def _heeds_losers(self, candidate: Schedule) -> bool:
        """Whether the simulation finds routes that lose too much. Their riders then count for more."""
        evaluator, value = self.evaluator, self.planner.search.value
        if not evaluator.problem.model.is_learned:
            return False
        losers = evaluator.against_today(candidate).route_losses.filter(
            pl.col("least_loss") > evaluator.parameters.max_route_loss
        )
        for _ in range(2):
            value.heed_more(value.route[evaluator.problem.network.on_routes(losers["route_id"].to_list())])
        return losers.height > 0

    def _leanest(self) -> Schedule:
        found, budget = self.finished(self.planner.leanest), self.evaluator.baseline.rules.bus_hours
        if self._over(found)[1] > 0:
            least = np.ceil(self.evaluator.baseline.cost(found).bus_hours * 10) / 10
            raise InputError(
                f"the rules ({self.planner.stated_rules()}) cannot all hold with bus_hours = {budget:.1f}: "
                f"the least that was found to do is bus_hours = {least:.1f}."
            )
        return found

    def finished(self, plan: FeasibleDepartures) -> Schedule:
        """A plan's departures with their published times, on the cheapest blocks that were found."""
        problem, trips = self.evaluator.problem, self.planner.timetable(plan)
        fewest = chain(problem, self.rules, trips)
        service = problem.service(trips)
        if self.inputs:
            service, fewest = self._timed(self.inputs, service, self._with_others_as_today(trips, fewest))
        spans, blocker = (
            spans_of(service),
            Blocker(problem, self.evaluator.baseline.cost_model, self.evaluator.baseline.rules),
        )
        cheapest = blocker.cheapest(
            spans, usual_risk(problem, spans), self.evaluator.baseline.rules.fleet, onward_of(spans, fewest)
        )
        buses = cheapest.buses if problem.model.is_learned else count_blocks(cheapest.block)
        return Schedule(
            service, fewest if buses > count_blocks(fewest) else cheapest.block, {"chosen": "new departures"}
        )

    def _with_others_as_today(self, trips: Timetable, block: Ints) -> Ints:
        """These blocks for the buses, and today's for trams, trains and ferries."""
        problem = self.evaluator.problem
        todays = np.zeros(problem.network.schedule.trips, np.int64)
        todays[problem.today.source_trip] = self.evaluator.baseline.today.block
        is_bus = problem.network.is_bus[trips.pattern]
        return np.where(is_bus, block, block.max() + 1 + todays[trips.source_trip])

    def _timed(self, inputs: SearchInputs, service: Service, block: Ints) -> tuple[Service, Ints]:
        """Whole minutes at timepoints, in a few periods."""
        prices = first_prices(inputs, self.evaluator.parameters, self.evaluator.today)
        sheet = SearchState(inputs, inputs.draft_of(service, block), prices)
        return sheet.service(), sheet.draft.block
