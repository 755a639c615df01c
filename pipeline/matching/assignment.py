"""Chooses the runs that each vehicle really made, and the scheduled trip of each.

A vehicle's runs may not overlap, which is weighted interval scheduling. No trip may have two vehicles, which is
enforced by Lagrangian prices. Values are rough log odds against the vehicle not being on that trip.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts_of, kernel, ranges
from pipeline.matching.runs import Runs, first_stops
from pipeline.network.patterns import Network
from pipeline.network.service import Service

EVIDENCE_M = 250.0  # a run is worth 1 for each such length that it explains
RUN_COST, WHOLE_BONUS = 3.0, 4.0  # so that a scrap of a trip is not believed, and a whole short one is
EARLY_S, LATE_S = 120.0, 300.0  # the delays that cost 1; buses are seldom early
HALVING_COST = 20.0  # delay also takes a share of a run's worth, or a long deadhead would pass for any trip
EARLIEST_S, LATEST_S = 1500, 4500
BLOCK_BONUS = 3.0  # for following the block from one trip to the next
STATED_TRIP_BONUS, STATED_ROUTE_BONUS = 9.0, 3.0  # strong, yet too weak to overrule where the vehicle was
OVERLAP_S = 150  # at each end of a run, since one trip's last stops may be the next one's first
ROUNDS, SETTLING_ROUNDS = 40, 4


class Options(NamedTuple):
    """Pairs of a run and a trip, by vehicle and by the time at which they end."""

    first: Ints
    run: Ints
    trip: Ints
    value: Floats
    after: Ints  # the first of the vehicle's options that ends too late to come before this one


class Stated(NamedTuple):
    """What each position said of itself, as numbers; -1 where it said nothing that the feed has."""

    trip: Ints
    route: Ints


def delay_cost(delay_s: Floats) -> Floats:
    """How unlikely a delay is. It is convex, so two late buses are kept in their order."""
    return np.asarray(np.maximum(delay_s / LATE_S, -delay_s / EARLY_S) ** 1.2)


def assign_trips(network: Network, service: Service, runs: Runs, stated: Stated) -> tuple[Ints, float]:
    """The run of each trip or -1, and the total value."""
    options = _options(network, service, runs, stated)
    previous = np.full(service.trips.trips, -1)
    previous[service.next_in_block[service.next_in_block >= 0]] = np.flatnonzero(service.next_in_block >= 0)
    chosen = _priced_choice(options, previous)
    run = np.full(service.trips.trips, -1)
    run[options.trip[chosen]] = options.run[chosen]
    return run, float(options.value[chosen].sum())


def _options(network: Network, service: Service, runs: Runs, stated: Stated) -> Options:
    first_stop, trips = first_stops(network, runs), service.trips
    timed = np.flatnonzero(np.isfinite(runs.arrival_s))
    start, end = np.searchsorted(timed, first_stop[:-1]), np.searchsorted(timed, first_stop[1:]) - 1
    marks = timed[start[:, None] + ((end - start)[:, None] * [0, 0.1, 0.4, 0.7]).astype(np.int64)]
    start_s, end_s = runs.departure_s[timed[start]], runs.arrival_s[timed[end]]

    known = trips.pattern << 32 | trips.departure_s
    longest_s = np.zeros(network.patterns.height)
    np.maximum.at(longest_s, trips.pattern, trips.arrival_s - trips.departure_s)
    unseen_s = np.where(timed[start] > first_stop[:-1], longest_s[runs.pattern], 0)
    low, high = (
        np.searchsorted(known, (runs.pattern << 32) + time_s.astype(np.int64))
        for time_s in (start_s - LATEST_S - unseen_s, start_s + EARLIEST_S)
    )
    run, trip = np.repeat(np.arange(len(low)), high - low), ranges(low, high - low)

    rows = trips.first_time[trip, None] + (marks - first_stop[:-1, None])[run]
    cost = delay_cost(runs.departure_s[marks][run] - service.leaves_s[rows]).mean(axis=1)
    seen_share = np.add.reduceat(np.isfinite(runs.silence_s), first_stop[:-1]) / np.diff(first_stop) if len(low) else 0
    worth = (runs.explained_m - runs.avoided_m / 2) / EVIDENCE_M + WHOLE_BONUS * seen_share**2 - RUN_COST
    value = worth[run] / (1 + cost / HALVING_COST) - cost
    # A vehicle states its last trip or its next one while it lays over, so the middle of the run is what counts.
    first, last = runs.first_position[:, None], runs.last_position[:, None]
    samples = first + ((last - first) * [0.4, 0.6, 0.8]).astype(np.int64)
    route = network.patterns["route_id"].rle_id().to_numpy()[runs.pattern]
    value += STATED_TRIP_BONUS * (stated.trip[samples][run] == trip[:, None]).mean(axis=1)
    value += STATED_ROUTE_BONUS * (stated.route[samples] == route[:, None]).mean(axis=1)[run]

    keep = np.flatnonzero(value > -BLOCK_BONUS / 2)
    slack_s = np.minimum(OVERLAP_S, (end_s - start_s) / 8)
    begins, ends = (runs.vehicle * 2.0**20 + time_s for time_s in (start_s + slack_s, end_s - slack_s))
    keep = keep[np.argsort(ends[run[keep]], kind="stable")]
    run, trip = run[keep], trip[keep]
    first_option = firsts_of(runs.vehicle[run], runs.vehicle.max(initial=0) + 1)
    return Options(first_option, run, trip, value[keep], np.searchsorted(ends[run], begins[run]))


@kernel
def _priced_choice(options: Options, previous: Ints) -> Ints:
    """Raise the price of each trip that several vehicles want. Then each chooses in turn, paying a holder its worth."""
    price, step, trend = np.zeros(len(previous)), np.full(len(previous), 0.5), np.zeros(len(previous))
    best_of_trip = np.full(len(previous), -1)
    for _ in range(ROUNDS):
        claims = np.zeros(len(previous))
        for vehicle in range(len(options.first) - 1):
            for option in _best_day(options, vehicle, previous, price, best_of_trip):
                claims[options.trip[option]] += 1
        way = np.where(price > 0, np.sign(claims - 1), claims > 1)
        if not way.any():
            break
        step *= np.where(way * trend > 0, 1.5, np.where(way * trend < 0, 0.4, 1.0))
        price, trend = np.maximum(price + way * step, 0), np.where(way != 0, way, trend)
    holder = np.full(len(previous), -1)
    for _ in range(SETTLING_ROUNDS):
        for vehicle in range(len(options.first) - 1):
            for option in range(options.first[vehicle], options.first[vehicle + 1]):
                if holder[options.trip[option]] == option:
                    holder[options.trip[option]], price[options.trip[option]] = -1, 0.0
            for option in _best_day(options, vehicle, previous, price, best_of_trip):
                rival = holder[options.trip[option]]
                if rival < 0 or options.value[option] > options.value[rival]:
                    holder[options.trip[option]], price[options.trip[option]] = (
                        option,
                        options.value[option] + BLOCK_BONUS,
                    )
        price[holder < 0] = 0
    return holder[holder >= 0]


@kernel
def _best_day(options: Options, vehicle: int, previous: Ints, price: Floats, best_of_trip: Ints) -> list[int]:
    """best[o] = value - price + max(best of the options that end before o; that of its block's trip before + bonus).

    `best_of_trip` is scratch space, which is left as it was found.
    """
    first, end = options.first[vehicle], options.first[vehicle + 1]
    best, before = np.zeros(end - first + 1), np.full(end - first, -1)  # best[-1] is that of no option at all
    leader = np.full(end - first + 1, -1)  # the best of the options before each
    for own in range(end - first):
        trip, after = options.trip[first + own], max(options.after[first + own] - first, 0)
        before[own], so_far = leader[after], best[leader[after]]
        in_block = best_of_trip[previous[trip]] if previous[trip] >= 0 else -1
        if 0 <= in_block < after and best[in_block] + BLOCK_BONUS > so_far:
            before[own], so_far = in_block, best[in_block] + BLOCK_BONUS
        best[own] = so_far + options.value[first + own] - price[trip]
        leader[own + 1] = own if best[own] > best[leader[own]] else leader[own]
        if best_of_trip[trip] < 0 or best[own] > best[best_of_trip[trip]]:
            best_of_trip[trip] = own
    best_of_trip[options.trip[first:end]] = -1
    chosen, own = [], leader[-1]
    while own >= 0:
        chosen.append(first + own)
        own = before[own]
    return chosen
