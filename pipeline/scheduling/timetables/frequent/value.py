"""The search's objective: short waits, riders served, room aboard, and trips left where they were."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from pipeline.foundation.arrays import Floats, Ints, integers, owners
from pipeline.scheduling.changes import SMALL_MOVE_S
from pipeline.scheduling.problem import Departures, Problem
from pipeline.scheduling.scoring import Ridership, ride
from pipeline.scheduling.timetables.frequent.gains import WAITS, Slots, pair_gains, rivals
from pipeline.scheduling.timetables.frequent.headways import FULL, ROOMY, Headways, pair_costs
from pipeline.scheduling.timetables.frequent.streams import Streams, find_streams
from pipeline.scheduling.timetables.frequent.tuning import ValueTuning

WAIT_S = 60 * np.arange(WAITS) + 30.0  # the middle of each minute of waiting
# About the slope of `headways.crowding` at each load: what one rider fewer saves a rival's trip.
LOADS, CROWDING_PER_LOAD = (ROOMY, FULL, 3.0), (0.0, 1.0, 0.5)


class RiderCost:
    """The cost of a plan, in seconds of one rider's waiting, over a day.

    A wait costs its length, that length again beyond today's 95th percentile, and a bonus forgone if it is over the
    threshold. The threshold is blurred by as much as buses stray.
    """

    def __init__(
        self,
        problem: Problem,
        threshold_s: int,
        capacity: int,
        served_bonus_s: float,
        move_charge: float,
        tuning: ValueTuning,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.capacity, self.tuning = problem, capacity, tuning
        self.streams = find_streams(problem, rng)
        self.batches = _batches(self.streams, np.flatnonzero(problem.ridden))
        self.sample = problem.riders.one_day(rng)
        self.today = ride(problem.network, problem.today, self.sample)
        self.load_share = _load_shares(problem, self.today, self.sample.days, tuning.load_smoothing_minutes) / capacity

        self.stated_bonus_s = served_bonus_s
        self.long_s = max(float(np.quantile(self.today.wait_s, tuning.long_wait_quantile)), threshold_s)
        self.missed = ndtr((WAIT_S - threshold_s) / np.hypot(self.streams.own_drift_s, tuning.least_blur_s)[:, None])

        carried_s = self.today.wait_s[self.today.boarded >= 0]
        todays_cost = (carried_s.sum() + served_bonus_s * (carried_s > threshold_s).sum()) / self.sample.days
        service_s = max(problem.today.hours * 3600, 1)
        self.worth_of_a_second = max(todays_cost, 60) / service_s
        self.worth_of_a_trip = self.worth_of_a_second * service_s / problem.today.trips
        self.move_cost = move_charge * self.worth_of_a_trip
        self.route = integers(problem.network.patterns["route_id"].rle_id())
        self.heed = np.ones(problem.patterns)  # how many riders each one counts for
        self.loss_limit: tuple[float, float] | None = None  # a route's share of its felt time, and the weight of a wait
        self.forget()

    def forget(self) -> None:
        """Reset the weights that `review` changed, as they may not suit another fleet."""
        self.served_bonus_s = self.stated_bonus_s
        self.crowding_price = self.tuning.first_crowding_price * self.worth_of_a_trip

    def pair_costs(self, pattern: int, slots: Slots, rules: Headways, barred: Floats, heed_riders: bool) -> Floats:
        """[slot - first, gap]: the cost of a departure `gap` slots after the last, given the other patterns.

        Without `heed_riders`, every gap that the rules allow is free.
        """
        if not heed_riders:
            return barred.astype(np.float64)
        riders = rivals(self.streams, self.problem.times_s, slots, pattern, rules.first, rules.last)
        wait_cost = WAIT_S + np.maximum(WAIT_S - self.long_s, 0) + self.served_bonus_s * self.missed[pattern]
        gain, boardings = pair_gains(riders, wait_cost)
        loads = boardings * self.load_share[pattern, rules.first : rules.last + 1, None]
        # Rivals are taken to be as crowded as this pattern is now, at that time of day.
        places = slots.slot[pattern, : slots.trips[pattern]] - rules.first
        now = loads[places, np.minimum(np.diff(places, prepend=0), WAITS - 1)]
        shared = np.interp(now, LOADS, CROWDING_PER_LOAD)
        gain *= self.heed[pattern]
        return pair_costs(barred, gain, loads, self.crowding_price, np.interp(np.arange(len(loads)), places, shared))

    def keeping(self, pattern: int) -> Floats:
        """The reward for a departure in each slot, for being at or near a trip of the starting plan."""
        earned, start = np.zeros(self.problem.slots), self.problem.start
        if start is not None:
            slots = start.slot[slice(*np.searchsorted(start.pattern, [pattern, pattern + 1]))]
            near = slots[:, None] + np.arange(-SMALL_MOVE_S // 60, SMALL_MOVE_S // 60 + 1)
            earned[np.clip(near, 0, len(earned) - 1)] = self.tuning.small_move_refund * self.move_cost
            earned[slots[slots < len(earned)]] = self.move_cost
        return earned

    def review(self, departures: Departures) -> None:
        """Keep the plan from serving more riders at a cost that a planner would not pay.

        While it overloads more trips than today's timetable, crowding gets dearer. While it lengthens
        the mean wait or the long ones, the bonus for a served rider shrinks. While a route's riders lose too much, they
        count for more.
        """
        tuning = self.tuning
        planned = ride(self.problem.network, self.problem.timetable(departures, self.problem.ridden), self.sample)
        overloaded, todays = (side.peak_load > self.capacity for side in (planned, self.today))
        if overloaded.sum() > todays.sum() or overloaded.mean() > todays.mean():
            dearest = tuning.dearest_crowding_price * self.worth_of_a_trip
            self.crowding_price = min(tuning.crowding_price_growth * self.crowding_price, dearest)
        is_longer = np.quantile(planned.wait_s, tuning.long_wait_quantile) > tuning.long_wait_tolerance * self.long_s
        if is_longer or planned.wait_s.mean() > tuning.mean_wait_aim * self.today.wait_s.mean():
            self.served_bonus_s *= tuning.bonus_decay
        if self.loss_limit:
            self.heed_more(self._losing_routes(planned, *self.loss_limit))

    def _losing_routes(self, planned: Ridership, most: float, wait_weight: float) -> Ints:
        today, trips = self.today, self.problem.today
        carried = today.boarded >= 0
        route = self.route[trips.pattern[owners(trips.first_time)[today.boarded[carried]]]]
        ride_s = trips.times_s[today.alighted[carried]] - trips.times_s[today.boarded[carried]]
        felt_s = np.bincount(route, ride_s + wait_weight * today.wait_s[carried])
        rise_s = np.bincount(route, wait_weight * (planned.wait_s - today.wait_s)[carried])
        return np.flatnonzero(rise_s > self.tuning.loss_share * most * felt_s)

    def heed_more(self, routes: Ints) -> None:
        """Count these routes' riders for more, so that the search gives them back some service."""
        self.heed[np.isin(self.route, routes)] *= self.tuning.heed_growth


def _load_shares(problem: Problem, today: Ridership, days: float, smoothing_minutes: float) -> Floats:
    """[pattern, slot]: the share of a trip's riders who are aboard at its fullest, from today's trips."""
    trips = problem.today
    boardings = np.bincount(owners(trips.first_time)[today.boarded[today.boarded >= 0]], minlength=trips.trips)
    share = np.ones((problem.patterns, problem.slots))
    for pattern in np.flatnonzero(problem.ridden).tolist():
        own = slice(*problem.first_trip[pattern : pattern + 2])
        nearness = np.exp(
            -np.abs(np.arange(problem.slots)[:, None] - problem.todays_slots(pattern)) / smoothing_minutes
        )
        share[pattern] = (nearness @ today.peak_load[own] * days + 1e-9) / (nearness @ boardings[own] + 1e-9)
    return share


def _batches(streams: Streams, patterns: Ints) -> list[list[int]]:
    """Sets of patterns that share no riders, so that their gains can be worked out side by side."""
    shape = (len(streams.first) - 1, len(streams.first_of_pattern) - 1)
    options = csr_array((np.ones(len(streams.pattern)), (streams.stream, streams.pattern)), shape=shape)
    share_riders = (options.T @ options).toarray() > 0
    batches: list[list[int]] = []
    for pattern in patterns.tolist():
        batch = next((batch for batch in batches if not share_riders[pattern, batch].any()), None)
        if batch is None:
            batches.append([pattern])
        else:
            batch.append(pattern)
    return batches
