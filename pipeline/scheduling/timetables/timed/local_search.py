"""Runs the local search on drafts, within the budget, at prices that suit the network."""

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, firsts_of, integers, owners
from pipeline.scheduling.blocks.turns import Risk
from pipeline.scheduling.samples import mean_of
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.parameters import PlannerParameters
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable
from pipeline.scheduling.timetables.timed.flows import find_flows
from pipeline.scheduling.timetables.timed.forecast import Prices
from pipeline.scheduling.timetables.timed.inputs import SearchInputs
from pipeline.scheduling.timetables.timed.lines import regularity, uneven_share
from pipeline.scheduling.timetables.timed.moves import delay_prices, new_scratch, sweep
from pipeline.scheduling.timetables.timed.neighbourhood import find_moves
from pipeline.scheduling.timetables.timed.recount import BUS_TIME, SearchData, Watch, cost_all_flows, list_all_buses
from pipeline.scheduling.timetables.timed.state import SearchState

TRIAL_DELAY_S = 120.0
LEAST_DELAY_PRICE = 0.3  # of a trip's riders: a late start that happens to suit the model is still no good thing
WALLED_SWEEPS = 2  # the last so many have a steep penalty on bus hours over the budget
RESCUE_SWEEPS = 2  # more than were asked for, if the draft is still over the budget
MOST_SQUEEZE = 0.01  # of the bus time: to save more by new times alone takes away recovery that buses need
SHORT_SWEEPS = 3  # the last so many try no long shifts, which cost the most and are seldom found late


def first_prices(inputs: SearchInputs, parameters: PlannerParameters) -> Prices:
    """Return the prices that a search starts with.

    Each is in proportion to the riders, so that it weighs the same on a busy network as on a quiet one.
    """
    problem, rules, tuning, road = inputs.problem, inputs.rules, inputs.tuning, inputs.model.road
    journeys, felt = max(inputs.model.journeys_a_day, 1), inputs.today.samples.driven[0].felt
    off_the_bus_s = max(mean_of(felt.felt_s - felt.ride_s), 60.0)  # the part of a journey that a timetable can change
    riders_a_trip = journeys / problem.today.trips
    return Prices(
        wait_weight=parameters.wait_weight,
        early_s=float(road.early_s),
        late_s=float(road.late_s),
        early=riders_a_trip * tuning.lateness_price,
        late=riders_a_trip * tuning.lateness_price,
        irregular=riders_a_trip * tuning.regularity_price,
        moved=riders_a_trip * off_the_bus_s * parameters.move_charge if problem.earlier else 0.0,
        bus_second=tuning.elasticity * off_the_bus_s * journeys / max(inputs.today.blocks.bus_s, 1),
        wall=riders_a_trip * tuning.wall,
        fleet=float(rules.fleet or np.inf),
        bus_s=(rules.bus_hours or np.inf) * 3600,
        service_s=(rules.service_hours or np.inf) * 3600,
    )


class LocalSearch:
    """Local search on departure and running times. Its prices and its riders' weights carry over between calls."""

    def __init__(self, inputs: SearchInputs, parameters: PlannerParameters, effort: Effort) -> None:
        problem, days = inputs.problem, [day.journeys for day in inputs.model.days]
        self.inputs, self.effort, self.prices = inputs, effort, first_prices(inputs, parameters)
        bonus_s, most = parameters.served_bonus_s or 0.0, inputs.tuning.most_journeys
        self.flows = find_flows(problem, days, inputs.timepoints, parameters.score_settings, bonus_s, most)
        self._todays_regularity = self._regularity(problem.today.pattern, problem.today.departure_s)
        self._todays_unevenness = self._unevenness(problem.today.pattern, problem.today.departure_s)

    def lay_out(self, draft: PeriodTimetable) -> SearchState:
        """Return a draft laid out for the search, and forecast at the present prices."""
        return SearchState(self.inputs, draft.in_order(), self.prices, len(self.flows.flows))

    def improve(self, draft: PeriodTimetable, sweeps: int, price_share: float = 1.0) -> SearchState:
        """Improve a draft's times, keeping its trips and blocks, and return its state.

        Bus hours have a linear price at first, which doubles while they are over the budget. The last sweeps add a
        steep penalty over the budget. Irregular trips are dear at first, and cheaper with each sweep.

        Args:
            sweeps: How many passes to make over all the moves.
            price_share: Of the present price of a bus's time, what this search starts with.
        """
        state, lines = self.lay_out(draft), self.inputs.lines
        arrays, draft = state.arrays, state.draft
        band = np.searchsorted(self.inputs.tuning.band_hours, draft.start_s // 3600, "right")
        moves, members = find_moves(draft, arrays.trips, lines.line[draft.pattern], lines.route[draft.pattern], band)
        scratch, data = new_scratch(arrays), self.search_data(state)
        bus_second, most_irregular = self.prices.bus_second * price_share, self._most_irregular(state)
        most_uneven = self._most_uneven(state)
        sweeps = min(sweeps, self.effort.sweeps)
        limits = self._within_reach(state)
        for number in range(sweeps + RESCUE_SWEEPS):
            sweeps_left, fits = sweeps - number, not state.is_over_budget(limits)
            if fits and sweeps_left <= 0:
                break
            if fits and self.effort.time_used() >= 1:
                self.effort.ran_out = True
                break
            if number and arrays.totals[BUS_TIME] > limits.bus_s:
                bus_second *= 2
            prices = limits._replace(
                bus_second=bus_second,
                bus_s=np.inf if sweeps_left > WALLED_SWEEPS else limits.bus_s,
                irregular=self.prices.irregular * 2 ** max(sweeps_left - 1, 0),
                most_irregular=most_irregular,
                most_uneven=most_uneven,
            )
            if sweeps_left > 0:
                state.end_at_usual_arrivals(prices)
            else:
                state.cap_last_trips()
            state.forecast(prices)
            data = data._replace(prices=prices)
            cost_all_flows(arrays, data)
            sweep(arrays, data, scratch, moves, members)
            if sweeps_left - 1 <= SHORT_SWEEPS:
                moves["reach"] = 0
            self.effort.swept += 1
        state.forecast(self.prices)
        return state

    def risk(self, state: SearchState) -> Risk:
        """Return how late each trip of a draft ends, and what a late start would cost it, found by trying one."""
        arrays, data, draft, ends = state.arrays, self.search_data(state), state.draft, state.ends
        cost_all_flows(arrays, data)
        riders = (arrays.points["timed"] + arrays.points["untimed"]).sum(axis=1)
        price = np.maximum(delay_prices(arrays, data, new_scratch(arrays), TRIAL_DELAY_S), LEAST_DELAY_PRICE * riders)
        unhurried_end_s = draft.start_s + integers(arrays.offsets_s[draft.period, -1])
        return Risk(
            ends_s=ends["mean_s"].copy(),
            spread_s=np.sqrt(ends["variance"]),
            price=price / self.prices.bus_second,
            free_end_s=np.maximum(state.spans.arrival_s, unhurried_end_s),
        )

    def raise_rider_weights(self, routes: Ints) -> None:
        """Count the riders of some routes for more, from now on.

        Args:
            routes: Their numbers, as in `Lines.route`.
        """
        flows = self.flows.flows
        route = self.inputs.lines.route[self.flows.call_pattern[self.flows.calls[flows["start"]]]]
        flows["riders"][np.isin(route, routes)] *= self.inputs.tuning.heed_growth

    def regularity_lost(self, pattern: Ints, start_s: Ints) -> float:
        """Return by how much a timetable's share of trips that repeat hourly is under today's.

        Args:
            pattern: By trip.
            start_s: By trip.
        """
        return self._todays_regularity - self._regularity(pattern, start_s)

    def evenness_lost(self, pattern: Ints, start_s: Ints) -> float:
        """Return by how much a timetable's share of uneven headways is over today's. The arrays are by trip."""
        return self._unevenness(pattern, start_s) - self._todays_unevenness

    def search_data(self, state: SearchState) -> SearchData:
        """Find the buses that each flow looks at in a draft, and return those with all else that a sweep needs."""
        timepoints = self.inputs.timepoints
        first_bus, middle, trip, call = list_all_buses(self.flows, state.running, state.arrays.points, timepoints)
        flow, bus_counts = owners(first_bus), np.diff(first_bus)
        watched = np.flatnonzero(self._is_worth_watching(bus_counts)[flow])
        by_trip = watched[np.argsort(trip[watched], kind="stable")]
        # Riders who get off at a timepoint, to change, depend on the segment before it.
        gets_off = (np.arange(len(trip)) < (first_bus[:-1] + middle)[flow]) & (bus_counts > middle)[flow]
        place = timepoints.segment[call] - (gets_off & (timepoints.share[call] == 0))
        first_flow = firsts_of(trip[by_trip], len(state.arrays.trips))
        watch = Watch(first_bus, middle, trip, call, first_flow, flow[by_trip], place[by_trip])
        return SearchData(self.flows, watch, timepoints, self.inputs.habits, self.prices)

    def _is_worth_watching(self, bus_counts: Ints) -> Bools:
        """Return, by flow, whether the search has time for it. One with many buses is slow, and has little at stake."""
        work, is_watched = bus_counts**2, np.empty(len(bus_counts), np.bool_)
        order = np.argsort(-self.flows.flows["riders"] / np.maximum(bus_counts * work, 1), kind="stable")
        is_watched[order] = np.cumsum(work[order]) <= self.inputs.tuning.most_work
        return is_watched

    def _most_irregular(self, state: SearchState) -> float:
        """Return how many of a draft's trips that repeat hourly may cease to, given what it has lost already."""
        trips, draft = state.arrays.trips, state.draft
        regular = ((trips["hour_later"] >= 0) & trips["is_learned"]).sum()
        share = self.inputs.tuning.shifts_regularity_loss - self.regularity_lost(draft.pattern, draft.start_s)
        return max(share, 0) * float(regular)

    def _within_reach(self, state: SearchState) -> Prices:
        """Return the prices, with a limit on bus time that new times alone can meet. A deeper cut is for the rounds."""
        bus_s = state.arrays.totals[BUS_TIME]
        if self.prices.bus_s >= (1 - MOST_SQUEEZE) * bus_s or self.inputs.rules.keep_trips:
            return self.prices
        return self.prices._replace(bus_s=max(self.prices.bus_s, min(bus_s, self.inputs.today.blocks.bus_s)))

    def _most_uneven(self, state: SearchState) -> float:
        """Return how many uneven headways a draft may have: those that it has, and any that shifts may still add."""
        trips, draft = state.arrays.trips, state.draft
        share = self.inputs.tuning.shifts_evenness_loss - self.evenness_lost(draft.pattern, draft.start_s)
        return float(trips["uneven"].sum() + max(share, 0) * (trips["left_before"] >= 0).sum())

    def _unevenness(self, pattern: Ints, start_s: Ints) -> float:
        return uneven_share(self.inputs.problem.network, self.inputs.lines.route, pattern, start_s)

    def _regularity(self, pattern: Ints, start_s: Ints) -> float:
        return regularity(self.inputs.problem.network, self.inputs.lines.route, pattern, start_s)
