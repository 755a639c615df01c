"""Takes new blocks, new headways and new times in turn, and spends on service what the blocks save."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints
from pipeline.scheduling.blocks.cheapest import PEAK_ROUNDS, Outings, Risk, priced_s
from pipeline.scheduling.blocks.own import Spans
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable
from pipeline.scheduling.timetables.timed.frequencies import HeadwayChange, Proposer, Trips
from pipeline.scheduling.timetables.timed.local_search import LocalSearch
from pipeline.scheduling.timetables.timed.state import SearchState

TRIAL_ROUNDS = 2  # of the price on the peak, for each change that is tried
EXCESS_S = 600  # a bus minute over the fleet counts as this many seconds over the hours
SPARE_SHARE = 0.002  # of the hours, left for the new times that follow
PRICE_RANGE = 16  # how far the price of a bus's time may move in one round, either way
PRICE_STEP = 1.5


class BlockedTrips(NamedTuple):
    """Trips with their outings."""

    trips: Trips
    spans: Spans
    outings: Outings


class HeadwayRound:
    """New blocks for one sheet, with any changes of headway that pay."""

    def __init__(self, local_search: LocalSearch, sheet: SearchState) -> None:
        self.local_search, self.inputs, self.sheet, self.draft = local_search, local_search.inputs, sheet, sheet.draft
        self.risk, self.spans, self.prices = local_search.risk(sheet), sheet.spans, local_search.prices
        self.price = self.prices.bus_second  # of a bus's time, in the blocks
        source = local_search.running(sheet).trip
        trips = Trips(source, self.draft.start_s[source], np.zeros(len(source), np.bool_))
        self.now = self._blocked(trips, None, PEAK_ROUNDS)

    def _present(self, trips: Trips) -> Ints:
        place = np.full(len(self.draft.pattern) + 1, -1)
        place[trips.source[~trips.is_new]] = np.flatnonzero(~trips.is_new)
        return np.where(trips.is_new, -1, place[self.sheet.state.trips["onward"][trips.source]])

    def _blocked(self, trips: Trips, prices_s: Floats | None, rounds: int) -> BlockedTrips:
        source, moved_s = trips.source, trips.start_s - self.draft.start_s[trips.source]
        spans = Spans(
            self.draft.pattern[source],
            self.draft.source_trip[source],
            trips.start_s,
            self.spans.arrival_s[source] + moved_s,
        )
        own, price = self.risk, self.risk.price[source] * self.prices.bus_second / self.price
        risk = Risk(own.ends_s[source] + moved_s, own.spread_s[source], price, own.free_end_s[source] + moved_s)
        fleet = int(self.prices.fleet) if np.isfinite(self.prices.fleet) else None
        return BlockedTrips(
            trips, spans, self.inputs.blocker.outings(spans, risk, fleet, self._present(trips), prices_s, rounds)
        )

    def _over_s(self, blocked: BlockedTrips) -> float:
        """How far it is over its limits. If it is within them, this is minus the hours that are left."""
        service_s = (blocked.spans.arrival_s - blocked.spans.departure_s).sum()
        limits = (blocked.outings.bus_s, self.prices.bus_s), (service_s, self.prices.service_s)
        over_s = max(used_s - limit_s * (1 - SPARE_SHARE) for used_s, limit_s in limits)
        return float(max(over_s, 0) + EXCESS_S * blocked.outings.excess if blocked.outings.excess else over_s)

    def _estimate_s(self, change: HeadwayChange) -> float:
        """A change's trips, with the network's usual share of layover and the price of the peak."""
        running_s, prices_s = self.spans.arrival_s - self.spans.departure_s, self.now.outings.prices_s
        start_s = np.append(change.start_s, self.draft.start_s[change.removed])
        end_s = (
            start_s + running_s[np.append(change.source, change.removed)] * self.now.outings.bus_s // running_s.sum()
        )
        costs_s = priced_s(end_s, prices_s) - priced_s(start_s, prices_s)
        return float(costs_s[: len(change.source)].sum() - costs_s[len(change.source) :].sum())

    def _clearing_price(self, changes: list[HeadwayChange], costs_s: Floats) -> float:
        """The price of a bus's time at which the changes that pay would just use up the budget, by bisection."""
        if not (single := [number for number, own in enumerate(changes) if len(own.bands) == 1]):
            return self.price
        gains, costs_s = np.array([changes[number].gain for number in single]), costs_s[single]
        place = np.array([100 * changes[number].route + changes[number].bands[0] for number in single])
        low, high = self.prices.bus_second / PRICE_RANGE, self.prices.bus_second * PRICE_RANGE
        for _ in range(20):
            price = (low * high) ** 0.5
            order = np.argsort(price * costs_s - gains, kind="stable")
            best = order[np.unique(place[order], return_index=True)[1]]
            spent_s = costs_s[best][gains[best] > price * costs_s[best]].sum()
            low, high = (price, high) if spent_s + self._over_s(self.now) > 0 else (low, price)
        return high

    def fit(self, most: float = np.inf) -> None:
        """While the blocks are over the budget, raise the price of their time, so that they give up recovery."""
        while self._over_s(self.now) > 0 and self.price < min(most, self.prices.bus_second * PRICE_RANGE):
            self.price *= PRICE_STEP
            self.now = self._blocked(self.now.trips, self.now.outings.prices_s, TRIAL_ROUNDS)

    def change_headways(self, may_lose: Floats) -> float:
        """Cuts come first, and then what they pay for. Returns the price of a bus's time at which the budget is met.

        `may_lose` is by route, and is used up.
        """
        changes = [own for own in Proposer(self.local_search, self.sheet).changes() if own.gain > -may_lose[own.route]]
        costs_s, gains = np.array([self._estimate_s(own) for own in changes]), np.array([own.gain for own in changes])
        clearing, ratio = self._clearing_price(changes, costs_s), gains / np.where(costs_s == 0, 1e-9, costs_s)
        done, most = defaultdict[int, set[int]](set), self.inputs.tuning.most_trials // 2

        def untried(numbers: Ints) -> Iterator[int]:
            for number in numbers:
                route, bands, *_, gain = changes[number]
                if done[route].isdisjoint(bands) and gain > -may_lose[route]:
                    yield number

        def attempt(number: int, price: float) -> None:
            if self._takes(change := changes[number], price):
                done[change.route].update(change.bands)
                may_lose[change.route] += change.gain

        cuts, others = np.flatnonzero(costs_s < 0), np.flatnonzero((costs_s >= 0) & (gains > 0))
        for trial, number in enumerate(untried(cuts[np.argsort(ratio[cuts], kind="stable")])):
            self.fit(most=ratio[number])
            if self._over_s(self.now) <= 0 and (ratio[number] > clearing or trial >= most):
                break
            attempt(number, max(self.price, ratio[number]) if self._over_s(self.now) > 0 else clearing)
        self.fit()
        order = others[np.argsort(-ratio[others], kind="stable")]
        for number in islice((own for own in untried(order) if costs_s[own] / 2 <= -self._over_s(self.now)), most):
            attempt(number, min(clearing, self.price) / 2)
        return self.price if self.price > self.prices.bus_second else clearing

    def _takes(self, change: HeadwayChange, price: float) -> bool:
        """Block a change in full, and take it if it pays at this price and does not go over the limits."""
        now, trips = self.now, self.now.trips.changed(change, self.draft.pattern)
        lost, allowed = self.local_search.regularity_lost, self.inputs.tuning.regularity_loss
        if lost(self.draft.pattern[trips.source], trips.start_s) > max(
            lost(now.spans.pattern, now.spans.departure_s), allowed
        ):
            return False
        after = self._blocked(trips, now.outings.prices_s, TRIAL_ROUNDS if now.outings.excess or change.gain > 0 else 1)
        gain = change.gain - self.price * (after.outings.extra_s - now.outings.extra_s)
        more_s = after.outings.bus_s - now.outings.bus_s + EXCESS_S * (after.outings.excess - now.outings.excess)
        is_taken = gain > PRICE_STEP * price * more_s if self._over_s(now) > 0 else gain > price * more_s
        is_taken = is_taken and self._over_s(after) <= max(self._over_s(now), 0)
        self.now = after if is_taken else now
        return is_taken

    def result(self) -> PeriodTimetable:
        """The draft with its new trips and blocks."""
        trips, spans, outings = self.now
        draft = self.draft.take(trips.source)
        block = self.inputs.blocker.blocks(spans, outings, self._present(trips)).block
        return draft._replace(start_s=trips.start_s, kept=np.where(trips.is_new, -1, draft.kept), block=block)
