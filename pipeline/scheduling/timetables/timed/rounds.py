"""One round of new blocks and new headways, which spends on service what the blocks save.

A change of headway is first costed roughly, from its trips. The best are then blocked in full, since a route's real
cost goes in whole buses, and are kept if they still pay.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints
from pipeline.scheduling.blocks.cheapest import PEAK_ROUNDS, Outings, priced_s
from pipeline.scheduling.blocks.own import Spans
from pipeline.scheduling.blocks.turns import Risk
from pipeline.scheduling.gate import least_rest_share
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable
from pipeline.scheduling.timetables.timed.frequencies import ChangedTrips, HeadwayChange, HeadwayProposer
from pipeline.scheduling.timetables.timed.local_search import LocalSearch
from pipeline.scheduling.timetables.timed.state import SearchState

TRIAL_ROUNDS = 2  # of the price on the peak, for each change that is tried
EXCESS_S = 600  # a bus minute over the fleet counts as this many seconds over the hours
SPARE_SHARE = 0.002  # of the hours, left for the new times that follow
PRICE_RANGE = 16  # how far the price of a bus's time may move in one round, either way
PRICE_STEP = 1.5
BISECTIONS = 20


class BlockedTrips(NamedTuple):
    """Trips with their outings."""

    trips: ChangedTrips
    spans: Spans
    outings: Outings


class HeadwayRound:
    """Blocks one draft afresh, and takes the changes of headway that pay. `best` is the result so far."""

    def __init__(self, search: LocalSearch, state: SearchState, more_rest: float = 0.0) -> None:
        """Block the draft, with `more_rest` added to the share of their driving that drivers must stand for."""
        self.search, self.state, self.inputs, self.draft = search, state, search.inputs, state.draft
        self.risk, self.spans, self.prices = search.risk(state), state.spans, search.prices
        self.bus_second = self.prices.bus_second  # the price of a bus's time in the blocks, which `fit_budget` raises
        self.least_rest_share = least_rest_share(self.inputs.today) + more_rest
        self.best = self._blocked(ChangedTrips.of(state), None, PEAK_ROUNDS)
        while (
            self._rest_share(self.best) < self.least_rest_share
            and self.bus_second > self.prices.bus_second / PRICE_RANGE
        ):
            self.bus_second /= PRICE_STEP**2
            self.best = self._blocked(self.best.trips, self.best.outings.prices_s, TRIAL_ROUNDS)

    def fit_budget(self, highest_price: float = np.inf) -> None:
        """While the blocks are over the budget, raise the price of their time, so that they give up recovery.

        They never give up the rest that drivers need.
        """
        highest_price = min(highest_price, self.prices.bus_second * PRICE_RANGE)
        while self._over_hours_s(self.best) > 0 and self.bus_second < highest_price:
            self.bus_second *= PRICE_STEP
            tighter = self._blocked(self.best.trips, self.best.outings.prices_s, TRIAL_ROUNDS)
            if self._takes_needed_rest(tighter):
                self.bus_second /= PRICE_STEP
                return
            self.best = tighter

    def change_headways(self, may_lose_s: Floats) -> float:
        """Take the cuts that harm least, and then the additions that they pay for.

        Args:
            may_lose_s: By route: how much more felt time its riders may lose in a day. It is used up.

        Returns:
            The price of a bus's time at which the budget is just met.
        """
        proposed = HeadwayProposer(self.state, self.search.flows, self.prices).changes()
        changes = [change for change in proposed if change.gain > -may_lose_s[change.route]]
        costs_s = np.array([self._estimated_cost_s(change) for change in changes])
        gains = np.array([change.gain for change in changes])
        clearing_price = self._clearing_price(changes, costs_s)
        gain_a_second = gains / np.where(costs_s == 0, 1e-9, costs_s)
        changed_bands, most_trials = defaultdict[int, set[int]](set), self.inputs.tuning.most_trials // 2

        def still_open(numbers: Ints) -> Iterator[int]:
            """Yield those changes whose route is unchanged in their bands, and can still bear their loss."""
            for number in numbers:
                change = changes[number]
                if changed_bands[change.route].isdisjoint(change.bands) and change.gain > -may_lose_s[change.route]:
                    yield number

        def attempt(change: HeadwayChange, price: float) -> None:
            if self._take_if_it_pays(change, price):
                changed_bands[change.route].update(change.bands)
                may_lose_s[change.route] += change.gain

        cuts = np.flatnonzero(costs_s < 0)
        for trial, number in enumerate(still_open(cuts[np.argsort(gain_a_second[cuts], kind="stable")])):
            self.fit_budget(gain_a_second[number])  # giving up recovery comes first, for as long as it harms less
            fits = self._over_budget_s(self.best) <= 0
            if fits and (gain_a_second[number] > clearing_price or trial >= most_trials):
                break
            attempt(changes[number], clearing_price if fits else max(self.bus_second, gain_a_second[number]))
        self.fit_budget()

        additions = np.flatnonzero((costs_s >= 0) & (gains > 0))
        best_first = still_open(additions[np.argsort(-gain_a_second[additions], kind="stable")])
        # An estimate may be twice the real cost, as a new trip can fill a bus's idle time.
        affordable = (number for number in best_first if costs_s[number] / 2 <= -self._over_budget_s(self.best))
        for number in islice(affordable, most_trials):
            attempt(changes[number], min(clearing_price, self.bus_second) / 2)
        return self.bus_second if self.bus_second > self.prices.bus_second else clearing_price

    def result(self) -> PeriodTimetable:
        """Return the draft with its new trips and blocks."""
        trips, spans, outings = self.best
        draft = self.draft.take(trips.source)
        block = self.inputs.blocker.blocks(spans, outings, self._present_turns(trips)).block
        return draft._replace(start_s=trips.start_s, kept=np.where(trips.is_new, -1, draft.kept), block=block)

    def _take_if_it_pays(self, change: HeadwayChange, price: float) -> bool:
        """Block a change in full, and take it if it pays at this price of a bus's time and goes no further over budget.

        Return whether it was taken. One that would leave too few trips repeating hourly, or too many uneven headways,
        is not.
        """
        before, trips, tuning = self.best, self.best.trips.changed(change, self.draft.pattern), self.inputs.tuning
        must_cut = self.prices.bus_s < self.inputs.today.blocks.bus_s - 1 and self._over_budget_s(before) > 0
        lenience = tuning.cut_lenience if must_cut else 1
        for lost, limit in (
            (self.search.regularity_lost, tuning.regularity_loss),
            (self.search.evenness_lost, tuning.evenness_loss),
        ):
            lost_before = lost(before.spans.pattern, before.spans.departure_s)
            if lost(self.draft.pattern[trips.source], trips.start_s) > max(lost_before, lenience * limit):
                return False
        rounds = TRIAL_ROUNDS if before.outings.excess or change.gain > 0 else 1
        after = self._blocked(trips, before.outings.prices_s, rounds)
        gain = change.gain - self.bus_second * (after.outings.extra_s - before.outings.extra_s)
        more_s: float = after.outings.bus_s - before.outings.bus_s
        more_s += EXCESS_S * (after.outings.excess - before.outings.excess)
        over_s = self._over_budget_s(before)
        if over_s > self._over_hours_s(before):  # kilometres are scarcer than hours
            more_s = self._over_budget_s(after) - over_s
        pays = gain > (PRICE_STEP * price if over_s > 0 else price) * more_s
        is_sound = not (self._takes_needed_rest(after) or self.inputs.blocker.has_too_many_changes(after.outings))
        if pays and is_sound and self._over_budget_s(after) <= max(over_s, 0):
            self.best = after
        return self.best is after

    def _blocked(self, trips: ChangedTrips, peak_prices_s: Floats | None, rounds: int) -> BlockedTrips:
        """Chain trips into the cheapest outings. The last two arguments are as for `Blocker.outings`."""
        source, draft, risk = trips.source, self.draft, self.risk
        moved_s = trips.start_s - draft.start_s[source]
        arrival_s = self.spans.arrival_s[source] + moved_s
        spans = Spans(draft.pattern[source], draft.source_trip[source], trips.start_s, arrival_s)
        moved_risk = Risk(
            ends_s=risk.ends_s[source] + moved_s,
            spread_s=risk.spread_s[source],
            price=risk.price[source] * self.prices.bus_second / self.bus_second,
            free_end_s=risk.free_end_s[source] + moved_s,
        )
        fleet = int(self.prices.fleet) if np.isfinite(self.prices.fleet) else None
        outings = self.inputs.blocker.outings(
            spans, moved_risk, fleet, self._present_turns(trips), peak_prices_s, rounds
        )
        return BlockedTrips(trips, spans, outings)

    def _present_turns(self, trips: ChangedTrips) -> Ints:
        """Return, for each of these trips, the one among them that follows it in the draft's blocks, or -1."""
        place = np.full(len(self.draft.pattern) + 1, -1)  # by trip of the draft; the last entry serves for -1
        place[trips.source[~trips.is_new]] = np.flatnonzero(~trips.is_new)
        return np.where(trips.is_new, -1, place[self.state.arrays.trips["onward"][trips.source]])

    def _rest_share(self, blocked: BlockedTrips) -> float:
        """Return the time that drivers are forecast to stand at their turns, over the time that they drive."""
        spans, onward, cost_model = blocked.spans, blocked.outings.onward, self.inputs.baseline.cost_model
        ends_s = self.risk.ends_s[blocked.trips.source] + spans.departure_s - self.draft.start_s[blocked.trips.source]
        drive_s = cost_model.drive_s[
            cost_model.berths.end[spans.pattern], cost_model.berths.start[spans.pattern[onward]]
        ]
        stand_s = (spans.departure_s[onward] - ends_s - drive_s.clip(0)).clip(0)[onward >= 0]
        return float(stand_s.sum() / (ends_s - spans.departure_s).sum())

    def _takes_needed_rest(self, blocked: BlockedTrips) -> bool:
        """Return whether blocks give drivers too little rest, and less than the best so far do."""
        return self._rest_share(blocked) < min(self.least_rest_share, self._rest_share(self.best))

    def _over_budget_s(self, blocked: BlockedTrips) -> float:
        """Return the greater of the blocks' overruns, in hours or in kilometres, as seconds of a bus's time."""
        outings, most_km = blocked.outings, self.inputs.rules.bus_km or np.inf
        over_km_s = (outings.bus_km - most_km * (1 - SPARE_SHARE)) * outings.bus_s / max(outings.bus_km, 1)
        return max(self._over_hours_s(blocked), float(over_km_s))

    def _over_hours_s(self, blocked: BlockedTrips) -> float:
        """Return the seconds by which blocks are over their hours and fleet. If they are within, minus those left."""
        outings, service_s = blocked.outings, (blocked.spans.arrival_s - blocked.spans.departure_s).sum()
        over_s = max(
            outings.bus_s - self.prices.bus_s * (1 - SPARE_SHARE), service_s - self.prices.service_s * (1 - SPARE_SHARE)
        )
        return float(max(over_s, 0) + EXCESS_S * outings.excess if outings.excess else over_s)

    def _estimated_cost_s(self, change: HeadwayChange) -> float:
        """Return the bus time that a change adds: its trips, with the usual share of layover and the peak's price."""
        outings, running_s = self.best.outings, self.spans.arrival_s - self.spans.departure_s
        trips = np.append(change.source, change.removed)
        start_s = np.append(change.start_s, self.draft.start_s[change.removed])
        end_s = start_s + running_s[trips] * outings.bus_s // running_s.sum()
        pool = self.inputs.baseline.cost_model.pool[self.draft.pattern[trips]]
        costs_s = priced_s(end_s, pool, outings.prices_s) - priced_s(start_s, pool, outings.prices_s)
        return float(costs_s[: len(change.source)].sum() - costs_s[len(change.source) :].sum())

    def _clearing_price(self, changes: list[HeadwayChange], costs_s: Floats) -> float:
        """Return the price of a bus's time at which the changes that pay would just use up the budget, by bisection.

        Only changes in single bands count, and of those the best for each route and band.
        """
        single = [number for number, change in enumerate(changes) if len(change.bands) == 1]
        if not single:
            return self.bus_second
        gains, costs_s = np.array([changes[number].gain for number in single]), costs_s[single]
        route_and_band = np.array([100 * changes[number].route + changes[number].bands[0] for number in single])
        low, high = self.prices.bus_second / PRICE_RANGE, self.prices.bus_second * PRICE_RANGE
        for _ in range(BISECTIONS):
            price = (low * high) ** 0.5
            order = np.argsort(price * costs_s - gains, kind="stable")
            best = order[np.unique(route_and_band[order], return_index=True)[1]]
            spent_s = costs_s[best][gains[best] > price * costs_s[best]].sum()
            low, high = (price, high) if spent_s + self._over_budget_s(self.best) > 0 else (low, price)
        return high
