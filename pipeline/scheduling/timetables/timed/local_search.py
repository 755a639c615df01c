"""Runs the local search on drafts, within the budget, at prices that suit the network."""

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, firsts_of, integers, owners
from pipeline.scheduling.blocks.cheapest import Risk
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.samples import mean_of
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.parameters import PlannerParameters
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable
from pipeline.scheduling.timetables.timed.flows import Running, find_flows
from pipeline.scheduling.timetables.timed.forecast import Prices
from pipeline.scheduling.timetables.timed.inputs import SearchInputs
from pipeline.scheduling.timetables.timed.lines import regularity
from pipeline.scheduling.timetables.timed.moves import (
    SearchData,
    Watch,
    cost_all,
    delay_prices,
    list_all,
    new_scratch,
    sweep,
)
from pipeline.scheduling.timetables.timed.neighbourhood import find_moves
from pipeline.scheduling.timetables.timed.state import SearchState

TRIAL_DELAY_S = 120.0
LEAST_DELAY_PRICE = 0.3  # of a trip's riders: a late start that happens to suit the model is still no good thing


def first_prices(inputs: SearchInputs, parameters: PlannerParameters, today: Evaluation) -> Prices:
    """Each is in proportion to the riders, so that it weighs the same on a busy network as on a quiet one."""
    problem, rules, tuning, road = inputs.problem, inputs.rules, inputs.tuning, inputs.model.road
    journeys = max(inputs.model.journeys_a_day, 1)
    driven = today.samples.driven[0]
    off_the_bus_s = max(mean_of(driven.felt.felt_s - driven.felt.ride_s), 60.0)
    riders, bus_s = journeys / problem.today.trips, max(today.blocks.bus_s, 1)
    return Prices(
        wait_weight=parameters.wait_weight,
        early_s=float(road.early_s),
        late_s=float(road.late_s),
        off_time=riders * tuning.lateness_price,
        irregular=riders * tuning.regularity_price,
        moved=riders * off_the_bus_s * parameters.move_charge if problem.earlier else 0.0,
        bus_second=tuning.elasticity * off_the_bus_s * journeys / bus_s,
        wall=riders * tuning.wall,
        fleet=float(rules.fleet or np.inf),
        bus_s=(rules.bus_hours or np.inf) * 3600,
        service_s=(rules.service_hours or np.inf) * 3600,
    )


class LocalSearch:
    """It keeps the prices that it has found from one draft to the next."""

    def __init__(self, inputs: SearchInputs, parameters: PlannerParameters, today: Evaluation, effort: Effort) -> None:
        problem, measure = inputs.problem, parameters.score_settings
        self.inputs, self.effort, self.prices = inputs, effort, first_prices(inputs, parameters, today)
        self.rng = np.random.default_rng(parameters.seed)
        self.flows = find_flows(
            problem,
            [day.journeys for day in inputs.model.days],
            inputs.timepoints,
            measure.wait_weight,
            measure.threshold_s,
            parameters.served_bonus_s or 0.0,
            inputs.tuning.most_journeys,
        )
        self.todays_regularity = regularity(
            problem.network, inputs.lines.route, problem.today.pattern, problem.today.departure_s
        )

    def sheet(self, draft: PeriodTimetable) -> SearchState:
        """A draft, laid out and forecast."""
        return SearchState(self.inputs, draft.in_order(), self.prices, len(self.flows.flows))

    def running(self, sheet: SearchState) -> Running:
        """A sheet's trips, as they stand."""
        draft = sheet.draft
        order = np.lexsort((draft.start_s, draft.pattern))
        return Running(self.inputs.first_trips(draft.pattern), order, np.zeros(len(order)))

    def _model(self, sheet: SearchState) -> SearchData:
        timepoints = self.inputs.timepoints
        first_bus, middle, trip, call = list_all(self.flows, self.running(sheet), sheet.state.points, timepoints)
        flow, is_watched = owners(first_bus), self._worth_watching(np.diff(first_bus))
        order = np.flatnonzero(is_watched[flow])[np.argsort(trip[is_watched[flow]], kind="stable")]
        gets_off = (np.arange(len(trip)) < (first_bus[:-1] + middle)[flow]) & (np.diff(first_bus) > middle)[flow]
        place = timepoints.segment[call] - (gets_off & (timepoints.share[call] == 0))
        watch = Watch(
            first_bus, middle, trip, call, firsts_of(trip[order], len(sheet.state.trips)), flow[order], place[order]
        )
        return SearchData(self.flows, watch, timepoints, self.inputs.model.road.driving.habits, self.prices)

    def _worth_watching(self, buses: Ints) -> Bools:
        """The flows that the search has time for. One with many buses takes long to cost, and has little at stake."""
        work, is_watched = buses**2, np.empty(len(buses), np.bool_)
        order = np.argsort(-self.flows.flows["riders"] / np.maximum(buses * work, 1), kind="stable")
        is_watched[order] = np.cumsum(work[order]) <= self.inputs.tuning.most_work
        return is_watched

    def polish(self, draft: PeriodTimetable, sweeps: int, price_share: float = 1.0) -> SearchState:
        """The limits are Lagrangian prices at first, and walls in the later sweeps."""
        inputs, sheet = self.inputs, self.sheet(draft)
        state, draft, lines = sheet.state, sheet.draft, inputs.lines
        band = np.searchsorted(inputs.tuning.band_hours, draft.start_s // 3600, "right")
        moves, members = find_moves(draft, state.trips, lines.line[draft.pattern], lines.route[draft.pattern], band)
        scratch = new_scratch(len(state.trips), len(state.flow_costs))
        model, bus_second = self._model(sheet), self.prices.bus_second * price_share
        regular = ((state.trips["hour_later"] >= 0) & state.trips["is_learned"]).sum()
        most_irregular = max(
            inputs.tuning.shifts_regularity_loss - self.regularity_lost(draft.pattern, draft.start_s), 0
        ) * float(regular)
        sweeps = min(sweeps, self.effort.sweeps)
        for number in range(sweeps + 2):
            is_over = self.is_over(sheet)
            if number >= sweeps and not is_over:
                break
            if self.effort.time_used() >= 1 and not is_over:
                self.effort.ran_out = True
                break
            if number >= sweeps and is_over:
                _hold_pull_ins(sheet)
            bus_second *= 2 if number and state.totals[0] > self.prices.bus_s else 1
            irregular = self.prices.irregular * 2 ** max(sweeps - 1 - number, 0)
            prices = self.prices._replace(bus_second=bus_second, irregular=irregular, most_irregular=most_irregular)
            if number < sweeps - 2:
                prices = prices._replace(bus_s=np.inf)
            if number < sweeps:
                sheet.set_ends(prices)
            sheet.forecast(prices)
            model = model._replace(prices=prices)
            cost_all(state, model, scratch)
            sweep(state, model, scratch, moves, members)
            moves["reach"] *= number < sweeps - 4  # long shifts cost the most, and are seldom found late
            self.effort.swept += 1
        sheet.forecast(self.prices)
        return sheet

    def heed_more(self, routes: Ints) -> None:
        """Count the riders of these routes for more."""
        flows = self.flows.flows
        route = self.inputs.lines.route[self.flows.call_pattern[self.flows.calls[flows["start"]]]]
        flows["riders"][np.isin(route, routes)] *= self.inputs.tuning.heed_growth

    def is_over(self, sheet: SearchState) -> bool:
        """Whether a sheet needs more buses or hours than it may have."""
        bus_s, service_s, excess, _ = sheet.state.totals
        return bool(bus_s > self.prices.bus_s or service_s > self.prices.service_s or excess > 0)

    def regularity_lost(self, pattern: Ints, start_s: Ints) -> float:
        """How much less regular than today's these trips are."""
        return self.todays_regularity - regularity(
            self.inputs.problem.network, self.inputs.lines.route, pattern, start_s
        )

    def risk(self, sheet: SearchState) -> Risk:
        """How late each trip ends, and what a late start costs it, found by trying one."""
        state, model = sheet.state, self._model(sheet)
        scratch = new_scratch(len(state.trips), len(state.flow_costs))
        cost_all(state, model, scratch)
        riders = (state.points["timed"] + state.points["untimed"]).sum(axis=1)
        price = np.maximum(delay_prices(state, model, scratch, TRIAL_DELAY_S), LEAST_DELAY_PRICE * riders)
        ends = sheet.ends
        free_end_s = np.maximum(
            sheet.spans.arrival_s, sheet.draft.start_s + integers(state.offsets_s[sheet.draft.period, -1])
        )
        return Risk(ends["mean_s"].copy(), np.sqrt(ends["variance"]), price / self.prices.bus_second, free_end_s)


def _hold_pull_ins(sheet: SearchState) -> None:
    """The last resort: a trip that ends an outing is given no longer than it has today, so that it costs no more."""
    today, source_trip = sheet.inputs.problem.network.schedule, sheet.draft.source_trip
    sheet.state.trips["longest_pull_in_s"] = (today.arrival_s - today.departure_s)[source_trip]
