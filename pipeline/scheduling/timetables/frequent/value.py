"""The search's objective: short waits, riders served within the threshold, room aboard, and few trips moved."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from pipeline.foundation.arrays import Floats, Ints, integers, owners
from pipeline.scheduling.changes import SMALL_MOVE_S
from pipeline.scheduling.problem import Departures, Problem
from pipeline.scheduling.scoring import Ridership, ride
from pipeline.scheduling.timetables.frequent.gains import WAITS, PatternSlots, pair_gains, riders_by_rival_wait
from pipeline.scheduling.timetables.frequent.headways import FULL, ROOMY, HeadwayRules, pair_costs
from pipeline.scheduling.timetables.frequent.streams import Streams, find_streams
from pipeline.scheduling.timetables.frequent.tuning import ValueTuning

WAIT_S = 60 * np.arange(WAITS) + 30.0  # the middle of each minute of waiting
# About the slope of `headways.crowding` at each of these loads, which is what taking riders off a rival's trip saves.
RELIEF_LOADS = (ROOMY, FULL, 3.0)
RELIEF_PER_LOAD = (0.0, 1.0, 0.5)
LEAST_DAYS_COST_S = 60  # so that service has a price even where nobody waits today
TINY_COUNT = 1e-9  # on both sides of a ratio of riders, so that it is 1 where there are none


class RiderCost:
    """The cost of a plan to a day's riders, in seconds of one rider's waiting.

    A wait costs its length, its excess over a long wait once more, and the bonus for a served rider if it is over the
    threshold. The threshold is blurred by as much as buses stray. Crowded trips and moved trips cost more on top.

    Attributes:
        batches: The planned patterns, in lists within which no two share riders.
        sample: One day's worth of riders, on which `review` compares a plan with today.
        today: How those riders fare on today's timetable.
        long_wait_s: Today's `long_wait_quantile` of waits, or the threshold if that is longer.
        miss_chance: [pattern, minutes of waiting]: the chance that such a wait turns out to be over the threshold.
        load_per_boarding: [pattern, slot]: what one boarding adds to a trip's peak load, as a share of capacity.
        worth_of_a_second: Today's cost of waiting for each second of service, which is the scale of all prices.
        worth_of_a_trip: The same for each trip.
        route: [pattern]: the number of its route.
        rider_weight: [pattern]: how many riders each of its riders counts for.
        loss_limit: If set, the share by which a route's felt time (riding, plus weighted waiting) may rise, and the
            weight of waiting in it.
    """

    def __init__(
        self,
        problem: Problem,
        threshold_s: int,
        capacity: Ints,
        served_bonus_s: float,
        move_charge: float,
        tuning: ValueTuning,
        rng: np.random.Generator,
    ) -> None:
        """Smooth the demand, and set the prices by what today's timetable costs.

        Args:
            threshold_s: A rider who waits no longer than this is served.
            capacity: By pattern: the riders that a bus holds.
            served_bonus_s: The seconds of waiting that serving one more rider is worth.
            move_charge: The cost of moving a trip of the starting plan, as a share of the worth of a trip.
        """
        self.problem = problem
        self.capacity = capacity
        self.tuning = tuning
        self.streams = find_streams(problem, rng)
        self.batches = _independent_batches(self.streams, np.flatnonzero(problem.ridden))
        self.sample = problem.riders.one_day(rng)
        self.today = ride(problem.network, problem.today, self.sample)
        peak_share = _peak_shares(problem, self.today, self.sample.days, tuning.load_smoothing_minutes)
        self.load_per_boarding = peak_share / capacity[:, None]

        self.stated_bonus_s = served_bonus_s
        self.long_wait_s = max(float(np.quantile(self.today.wait_s, tuning.long_wait_quantile)), threshold_s)
        blur_s = np.hypot(self.streams.own_drift_s, tuning.least_blur_s)
        self.miss_chance = ndtr((WAIT_S - threshold_s) / blur_s[:, None])

        carried_wait_s = self.today.wait_s[self.today.boarded >= 0]
        unserved = (carried_wait_s > threshold_s).sum()
        todays_cost = (carried_wait_s.sum() + served_bonus_s * unserved) / self.sample.days
        service_s = max(problem.today.hours * 3600, 1)
        self.worth_of_a_second = max(todays_cost, LEAST_DAYS_COST_S) / service_s
        self.worth_of_a_trip = self.worth_of_a_second * service_s / problem.today.trips
        self.move_cost = move_charge * self.worth_of_a_trip

        self.route = integers(problem.network.patterns["route_id"].rle_id())
        self.rider_weight = np.ones(problem.patterns)
        self.loss_limit: tuple[float, float] | None = None
        self.forget()

    def forget(self) -> None:
        """Reset the bonus and the price of crowding, as what `review` made of them may not suit another fleet."""
        self.served_bonus_s = self.stated_bonus_s
        self.crowding_price = self.tuning.first_crowding_price * self.worth_of_a_trip

    def pair_costs(self, pattern: int, slots: PatternSlots, rules: HeadwayRules, barred: Floats) -> Floats:
        """Return the cost of each departure of a pattern by the gap before it, given the other patterns.

        Args:
            slots: The present departures of all patterns.
            rules: The pattern's rules, which give its first and last slot.
            barred: [slot - first_slot, gap]: infinite where the rules bar that gap, and else 0.

        Returns:
            [slot - first_slot, gap]: the cost, which is negative where riders gain.
        """
        first_slot, last_slot = rules.first_slot, rules.last_slot
        riders = riders_by_rival_wait(self.streams, self.problem.times_s, slots, pattern, first_slot, last_slot)
        wait_cost = WAIT_S + np.maximum(WAIT_S - self.long_wait_s, 0) + self.served_bonus_s * self.miss_chance[pattern]
        gain, boardings = pair_gains(riders, wait_cost)
        gain *= self.rider_weight[pattern]
        loads = boardings * self.load_per_boarding[pattern, first_slot : last_slot + 1, None]
        present_rows = slots.slot[pattern, : slots.trips[pattern]] - first_slot
        return pair_costs(barred, gain, loads, self.crowding_price, _relief_of_rivals(loads, present_rows))

    def keeping_reward(self, pattern: int) -> Floats:
        """Return, by slot, the reward for a departure of this pattern at or near a trip of the starting plan."""
        reward = np.zeros(self.problem.slots)
        start = self.problem.start
        if start is not None:
            first_trip, end_trip = np.searchsorted(start.pattern, [pattern, pattern + 1])
            slots = start.slot[first_trip:end_trip]
            nearby_slots = slots[:, None] + np.arange(-SMALL_MOVE_S // 60, SMALL_MOVE_S // 60 + 1)
            reward[np.clip(nearby_slots, 0, len(reward) - 1)] = self.tuning.small_move_refund * self.move_cost
            reward[slots[slots < len(reward)]] = self.move_cost
        return reward

    def review(self, departures: Departures) -> None:
        """Compare these departures with today's, and adjust the weights against any harm that they do.

        If they overload more trips, crowding gets dearer. If they lengthen the long waits, or hardly shorten the mean
        wait, the bonus for a served rider shrinks. If a route's riders lose too much, they count for more.
        """
        problem, tuning = self.problem, self.tuning
        trips = problem.timetable(departures, problem.ridden)
        planned = ride(problem.network, trips, self.sample)

        is_overloaded = planned.peak_load > self.capacity[trips.pattern]
        is_overloaded_today = self.today.peak_load > self.capacity[problem.today.pattern]
        if is_overloaded.sum() > is_overloaded_today.sum() or is_overloaded.mean() > is_overloaded_today.mean():
            dearest = tuning.dearest_crowding_price * self.worth_of_a_trip
            self.crowding_price = min(tuning.crowding_price_growth * self.crowding_price, dearest)

        long_wait_s = np.quantile(planned.wait_s, tuning.long_wait_quantile)
        has_longer_tail = long_wait_s > tuning.long_wait_tolerance * self.long_wait_s
        if has_longer_tail or planned.wait_s.mean() > tuning.mean_wait_aim * self.today.wait_s.mean():
            self.served_bonus_s *= tuning.bonus_decay

        if self.loss_limit:
            max_route_loss, wait_weight = self.loss_limit
            self.heed_more(self._losing_routes(planned, max_route_loss, wait_weight))

    def _losing_routes(self, planned: Ridership, max_route_loss: float, wait_weight: float) -> Ints:
        """Return the routes whose riders of today lose, by longer waits, more than `loss_share` of what they may."""
        today, trips = self.today, self.problem.today
        is_carried = today.boarded >= 0
        boarded, alighted = today.boarded[is_carried], today.alighted[is_carried]
        route = self.route[trips.pattern[owners(trips.first_time)[boarded]]]
        ride_s = trips.times_s[alighted] - trips.times_s[boarded]
        felt_s = np.bincount(route, ride_s + wait_weight * today.wait_s[is_carried])
        rise_s = np.bincount(route, wait_weight * (planned.wait_s - today.wait_s)[is_carried])
        return np.flatnonzero(rise_s > self.tuning.loss_share * max_route_loss * felt_s)

    def heed_more(self, routes: Ints) -> None:
        """Count some routes' riders for more, so that the search gives them back some service.

        Args:
            routes: The numbers of those routes, as in `route`.
        """
        self.rider_weight[np.isin(self.route, routes)] *= self.tuning.rider_weight_growth


def _relief_of_rivals(loads: Floats, present_rows: Ints) -> Floats:
    """Return, by row of `loads[row, gap]`, the crowding that rivals are spared for each busload taken off them.

    Rivals are the other patterns that this one's riders could take. They are taken to be as crowded as its own present
    trips are at that time of day.
    """
    present_gaps = np.minimum(np.diff(present_rows, prepend=0), WAITS - 1)
    relief_by_trip = np.interp(loads[present_rows, present_gaps], RELIEF_LOADS, RELIEF_PER_LOAD)
    return np.asarray(np.interp(np.arange(len(loads)), present_rows, relief_by_trip))


def _peak_shares(problem: Problem, today: Ridership, days: float, smoothing_minutes: float) -> Floats:
    """Return, by [pattern, slot], the share of a trip's riders who are aboard at its fullest.

    That is measured on today's trips, with weights that fall exponentially with their distance from the slot.
    """
    boarded_trip = owners(problem.today.first_time)[today.boarded[today.boarded >= 0]]
    boardings = np.bincount(boarded_trip, minlength=problem.today.trips)
    share = np.ones((problem.patterns, problem.slots))
    for pattern in np.flatnonzero(problem.ridden).tolist():
        trips = slice(problem.first_trip[pattern], problem.first_trip[pattern + 1])
        minutes_apart = np.abs(np.arange(problem.slots)[:, None] - problem.todays_slots(pattern))
        weight = np.exp(-minutes_apart / smoothing_minutes)  # [slot, trip]
        aboard_at_peak = weight @ today.peak_load[trips] * days
        share[pattern] = (aboard_at_peak + TINY_COUNT) / (weight @ boardings[trips] + TINY_COUNT)
    return share


def _independent_batches(streams: Streams, patterns: Ints) -> list[list[int]]:
    """Split the patterns into batches within which no two share a stream, by greedy graph colouring.

    The gains of one batch's patterns do not depend on each other, so they can be worked out in parallel.
    """
    shape = (len(streams.first_option) - 1, len(streams.first_of_pattern) - 1)
    options = csr_array((np.ones(len(streams.pattern)), (streams.stream, streams.pattern)), shape=shape)
    share_riders = (options.T @ options).toarray() > 0  # [pattern, pattern]
    batches: list[list[int]] = []
    for pattern in patterns.tolist():
        for batch in batches:
            if not share_riders[pattern, batch].any():
                batch.append(pattern)
                break
        else:
            batches.append([pattern])
    return batches
