"""The timetable that the frequent search puts before the judge."""

from dataclasses import replace

from pipeline.foundation.arrays import Ints
from pipeline.network.service import Service
from pipeline.network.terminals import TERMINAL_M
from pipeline.scheduling.blocks.cheapest import Blocker, usual_risk
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.blocks.own import onward_of, spans_of
from pipeline.scheduling.problem import Solution
from pipeline.scheduling.timetables.choice import Candidate, Judge
from pipeline.scheduling.timetables.frequent.planner import Planner
from pipeline.scheduling.timetables.frequent.search import Valid
from pipeline.scheduling.timetables.timed.desk import Desk
from pipeline.scheduling.timetables.timed.polisher import first_prices
from pipeline.scheduling.timetables.timed.sheet import Sheet
from pipeline.scheduling.timetables.timed.tuning import Tuning

TRIES = 4  # to fit the budget; each takes a third of the sweeps, from where the last one ended
RETRY_SOFTEST, RETRY_MARGIN = 0.3, 0.002


class FrequentSearch:
    """The search counts blocks and service hours. Those stand in for the budget, and are lowered until it is met."""

    def __init__(self, judge: Judge) -> None:
        problem, parameters, today = judge.problem, judge.parameters, judge.baseline.today
        self.judge, self.rules = judge, judge.rules
        if problem.road:  # the search needs a firm rule for each turn
            self.rules = replace(
                judge.rules,
                deadhead_m=TERMINAL_M if parameters.deadhead_m is None else parameters.deadhead_m,
                pad_layover=parameters.pad_layover or parameters.min_layover_s is None,
            )
        share = (parameters.bus_hours or today.workings.bus_hours) / today.workings.bus_hours
        hours = parameters.service_hours or problem.published.trips.hours * share
        self.planner = Planner(problem, parameters, self.rules, hours, judge.effort)
        self.fleet = getattr(parameters, "fleet", None) or (
            self.planner.todays_fleet if today.estimated else today.workings.buses
        )
        self.desk = problem.road and Desk(judge.baseline, judge.rules, judge.days(judge.today), Tuning())

    def within_budget(self) -> Candidate:
        """Raises an `InputError` if the rules cannot hold within the budget."""
        planner, judge, fleet = self.planner, self.judge, self.fleet
        plans = [planner.best_within(fleet)]
        if planner.fits(planner.start, fleet):  # the search sees smoothed demand, which very few riders may belie
            plans.append(planner.start)
        plan = min(plans, key=planner.cost_s)
        found = self.finished(plan)
        judge.effort.sweeps = max(judge.effort.sweeps // 3, 3)
        for _ in range(TRIES):
            cost = judge.workings(found)
            over_buses, over_s = cost.buses - (judge.rules.fleet or 0), cost.bus_s - 3600 * (judge.rules.bus_hours or 0)
            if over_buses <= 0 and over_s <= 1e-3:
                break
            fleet = plan.fleet - max(over_buses, 0)
            if over_s > 0:
                planner.budget_s = plan.service_s * (1 - over_s / cost.bus_s - RETRY_MARGIN)
            planner.search.start_from(plan.slots)
            if not (retried := planner.plan(fleet, RETRY_SOFTEST)):
                break
            plan, found = retried, self.finished(retried)
        return found

    def finished(self, plan: Valid) -> Candidate:
        """A plan's departures with their published times, on the cheapest blocks that were found."""
        problem, trips = self.judge.problem, self.planner.timetable(plan)
        fewest = chain(problem, self.rules, trips)
        service = Solution(trips, fewest, self.rules).service(problem)
        if self.desk:
            service, fewest = self._timed(self.desk, service, fewest)
        spans, blocker = spans_of(service), Blocker(problem, self.judge.baseline.garage, self.judge.rules)
        cheapest = blocker.cheapest(spans, usual_risk(problem, spans), self.judge.rules.fleet, onward_of(spans, fewest))
        takes_more = (
            cheapest.buses > count_blocks(fewest)
            if problem.road
            else count_blocks(cheapest.block) > count_blocks(fewest)
        )
        return Candidate("new departures", service, fewest if takes_more else cheapest.block)

    def _timed(self, desk: Desk, service: Service, block: Ints) -> tuple[Service, Ints]:
        """Whole minutes at timepoints, in a few periods."""
        prices = first_prices(desk, self.judge.parameters, self.judge.days(self.judge.today))
        sheet = Sheet(desk, desk.draft_of(service, block), prices)
        return sheet.service(), sheet.draft.block
