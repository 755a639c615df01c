"""Chooses the runs that each vehicle really made, and the scheduled trip of each.

An *option* pairs a run with a trip that it could be. Its value is the rough log odds that the vehicle was on that trip.
One vehicle's options may not overlap in time, which is weighted interval scheduling. No trip may have two vehicles,
which is enforced by Lagrangian relaxation: each trip has a price, which rises while several vehicles claim it.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts_of, kernel, ranges
from pipeline.matching.runs import AVOIDED_COST, Runs, first_run_stops
from pipeline.matching.sort_keys import vehicle_time_key
from pipeline.matching.stated import trip_id_numbers
from pipeline.network.patterns import Network
from pipeline.network.service import Service

# Which trips a run may be.
EARLIEST_S = 1500  # the most that a bus may be early
LATEST_S = 4500  # the most that a bus may be late
OVERLAP_S = 150  # allowed at each end of a run, since one trip's last stops may be the next one's first
MOST_OVERLAP_SHARE = 0.125  # of a run's time, at each end, so that a short run still excludes others

# The value of an option.
EVIDENCE_M = 250.0  # a run is worth 1 for each such length that it explains
RUN_COST = 3.0  # so that a scrap of a trip is not believed
WHOLE_BONUS = 4.0  # for being seen at every stop, so that a whole short trip is believed
EARLY_S, LATE_S = 120.0, 300.0  # the delays that cost 1; buses are seldom early
DELAY_EXPONENT = 1.2  # above 1, so that two late buses are kept in their order
HALVING_COST = 20.0  # the delay cost that also halves a run's worth, or a long deadhead would pass for any trip
BLOCK_BONUS = 3.0  # for following the block from one trip to the next
STATED_TRIP_BONUS, STATED_ROUTE_BONUS = 9.0, 3.0  # strong, yet too weak to overrule where the vehicle was
LEAST_VALUE = -BLOCK_BONUS / 2  # an option a little below zero may still be chosen for its block's sake
DELAY_SAMPLES = (0, 0.1, 0.4, 0.7)  # how far through a run's timed stops its delay is measured; delay grows later on
# How far through a run's positions their stated ids are read. At a layover, a vehicle states its last trip or its next.
STATED_SAMPLES = (0.4, 0.6, 0.8)
MAJORITY = 0.5  # a run states what more than this share of those positions do

# The search for prices.
PRICING_ROUNDS, SETTLING_ROUNDS = 40, 4
FIRST_STEP = 0.5
STEP_GROWTH, STEP_SHRINKAGE = 1.5, 0.4  # when a price moves the same way again, and when it turns back


class RunOptions(NamedTuple):
    """Pairs of a run and a trip that it could be, sorted by vehicle and by the time at which the run ends."""

    first: Ints  # by vehicle, and one more: where its options begin
    run: Ints  # by option
    trip: Ints  # by option
    value: Floats  # by option: log odds
    first_overlap: Ints  # by option: the first of its vehicle's options that ends too late to come before it


class StatedIds(NamedTuple):
    """The trip and the route that each position reported, or -1 where it reported none that the feed has."""

    trip: Ints  # by position: a trip id, numbered as by `trip_id_numbers`
    route: Ints  # by position: a route, numbered in the order of the network's patterns
    departure: Ints  # by position: the one trip that its id and its stated start name
    is_cancelled: Bools  # by trip: some record says that it was cancelled


def delay_cost(delay_s: Floats) -> Floats:
    """Return how unlikely each delay is, as log odds against it.

    Args:
        delay_s: Real time less scheduled time, in an array of any shape. It is negative for an early bus.
    """
    return np.asarray(np.maximum(delay_s / LATE_S, -delay_s / EARLY_S) ** DELAY_EXPONENT)


def assign_trips(network: Network, service: Service, runs: Runs, stated: StatedIds) -> tuple[Ints, float]:
    """Give each trip at most one run, so that no vehicle is on two trips at once and the total value is high.

    Args:
        runs: All the candidate runs, which may overlap.
        stated: What the positions that the runs were made from reported.

    Returns:
        The run of each trip or -1, and the total value of the chosen pairs.
    """
    options = _list_options(network, service, runs, stated)
    has_next = service.next_in_block >= 0
    previous_in_block = np.full(service.trips.trips, -1)
    previous_in_block[service.next_in_block[has_next]] = np.flatnonzero(has_next)
    price = _price_trips(options, previous_in_block)
    chosen = _settle_claims(options, previous_in_block, price)
    run_of_trip = np.full(service.trips.trips, -1)
    run_of_trip[options.trip[chosen]] = options.run[chosen]
    return run_of_trip, float(options.value[chosen].sum())


def _list_options(network: Network, service: Service, runs: Runs, stated: StatedIds) -> RunOptions:
    """Pair each run with the trips that it could be, value the pairs, and keep those that may be worth choosing."""
    first_stop = first_run_stops(network, runs)
    timed_stops = np.flatnonzero(np.isfinite(runs.arrival_s))
    first_timed = np.searchsorted(timed_stops, first_stop[:-1])  # by run: an index into `timed_stops`
    last_timed = np.searchsorted(timed_stops, first_stop[1:]) - 1
    start_s = runs.departure_s[timed_stops[first_timed]]
    end_s = runs.arrival_s[timed_stops[last_timed]]

    starts_midway = timed_stops[first_timed] > first_stop[:-1]
    run, trip = _pair_with_trips(network, service, runs, start_s, np.flatnonzero(starts_midway))

    sampled_stops = timed_stops[_sample_between(first_timed, last_timed, DELAY_SAMPLES)]  # by run and sample
    place_in_pattern = sampled_stops - first_stop[:-1, None]
    sampled_rows = service.trips.first_time[trip, None] + place_in_pattern[run]  # by pair and sample
    cost = delay_cost(runs.departure_s[sampled_stops][run] - service.leaves_s[sampled_rows]).mean(axis=1)
    value = _run_worth(runs, first_stop)[run] / (1 + cost / HALVING_COST) - cost

    sampled_positions = _sample_between(runs.first_position, runs.last_position, STATED_SAMPLES)
    route = network.patterns["route_id"].rle_id().to_numpy()[runs.pattern]
    trip_id = trip_id_numbers(service)[trip]
    states_id = (stated.trip[sampled_positions][run] == trip_id[:, None]).mean(axis=1)
    value += STATED_TRIP_BONUS * states_id
    value += STATED_ROUTE_BONUS * (stated.route[sampled_positions] == route[:, None]).mean(axis=1)[run]

    # A stated start rules out the other departures with its id. A cancelled trip goes only to a bus that states it.
    is_picked = (stated.departure[sampled_positions][run] == trip[:, None]).mean(axis=1) > MAJORITY
    has_pick = np.isin(run, run[is_picked])
    value[~is_picked & ((has_pick & (states_id > MAJORITY)) | stated.is_cancelled[trip])] = -np.inf

    overlap_s = np.minimum(OVERLAP_S, (end_s - start_s) * MOST_OVERLAP_SHARE)
    start_key = vehicle_time_key(runs.vehicle, start_s + overlap_s)
    end_key = vehicle_time_key(runs.vehicle, end_s - overlap_s)
    kept = np.flatnonzero(value > LEAST_VALUE)
    kept = kept[np.argsort(end_key[run[kept]], kind="stable")]
    run = run[kept]
    return RunOptions(
        first=firsts_of(runs.vehicle[run], runs.vehicle.max(initial=0) + 1),
        run=run,
        trip=trip[kept],
        value=value[kept],
        first_overlap=np.searchsorted(end_key[run], start_key[run]),
    )


def _pair_with_trips(
    network: Network, service: Service, runs: Runs, start_s: Floats, midway_runs: Ints
) -> tuple[Ints, Ints]:
    """Return the runs and the trips of all pairs in which the trip is on the run's pattern, and leaves near its time.

    Args:
        start_s: When each run left its first timed stop.
        midway_runs: The runs that were first seen part-way along, whose trips may have left a whole trip earlier.
    """
    trips = service.trips
    longest_trip_s = np.zeros(network.patterns.height)
    np.maximum.at(longest_trip_s, trips.pattern, trips.arrival_s - trips.departure_s)
    earliest_s = start_s - LATEST_S
    earliest_s[midway_runs] -= longest_trip_s[runs.pattern[midway_runs]]
    latest_s = start_s + EARLIEST_S

    trip_key = trips.pattern << 32 | trips.departure_s  # ascending, since trips are sorted by pattern and departure
    first_trip = np.searchsorted(trip_key, (runs.pattern << 32) + earliest_s.astype(np.int64))
    end_trip = np.searchsorted(trip_key, (runs.pattern << 32) + latest_s.astype(np.int64))
    trip_counts = end_trip - first_trip
    return np.repeat(np.arange(len(trip_counts)), trip_counts), ranges(first_trip, trip_counts)


def _sample_between(first: Ints, last: Ints, shares: tuple[float, ...]) -> Ints:
    """Return the indices that lie these shares of the way from each `first` to its `last`, by item and share."""
    offsets = (last - first)[:, None] * np.array(shares)
    return np.asarray(first[:, None] + offsets.astype(np.int64))


def _run_worth(runs: Runs, first_stop: Ints) -> Floats:
    """Return the log odds that each run is a trip at all, from its positions alone and whatever the timetable says."""
    if not len(runs.pattern):
        return np.zeros(0)
    seen_share = np.add.reduceat(np.isfinite(runs.silence_s), first_stop[:-1]) / np.diff(first_stop)
    evidence = (runs.explained_m - AVOIDED_COST * runs.avoided_m) / EVIDENCE_M
    return np.asarray(evidence + WHOLE_BONUS * seen_share**2 - RUN_COST)


@kernel
def _price_trips(options: RunOptions, previous_in_block: Ints) -> Floats:
    """Return a price for each trip at which few are claimed twice, by a subgradient method with a step for each trip.

    In each round every vehicle claims its best options at the present prices. A price rises if the trip has several
    claims, and falls towards zero if it has none.
    """
    trips = len(previous_in_block)
    price = np.zeros(trips)
    step = np.full(trips, FIRST_STEP)
    last_direction = np.zeros(trips)
    scratch = np.full(trips, -1)
    for _ in range(PRICING_ROUNDS):
        claims = np.zeros(trips)
        for vehicle in range(len(options.first) - 1):
            for option in _best_options(options, vehicle, previous_in_block, price, scratch):
                claims[options.trip[option]] += 1
        direction = np.where(price > 0, np.sign(claims - 1), claims > 1)
        if not direction.any():
            break
        agreement = direction * last_direction
        step *= np.where(agreement > 0, STEP_GROWTH, np.where(agreement < 0, STEP_SHRINKAGE, 1.0))
        price = np.maximum(price + direction * step, 0)
        last_direction = np.where(direction != 0, direction, last_direction)
    return price


@kernel
def _settle_claims(options: RunOptions, previous_in_block: Ints, price: Floats) -> Ints:
    """Let the vehicles choose in turn, and return the chosen options, of which each trip has at most one.

    A trip that is held costs what it is worth to its holder, and passes only to an option of greater value.
    `price` is indexed by trip, and is overwritten.
    """
    holder = np.full(len(price), -1)  # by trip: the option that holds it
    scratch = np.full(len(price), -1)
    for _ in range(SETTLING_ROUNDS):
        for vehicle in range(len(options.first) - 1):
            # The vehicle gives up its trips, and chooses afresh.
            for option in range(options.first[vehicle], options.first[vehicle + 1]):
                trip = options.trip[option]
                if holder[trip] == option:
                    holder[trip] = -1
                    price[trip] = 0.0
            for option in _best_options(options, vehicle, previous_in_block, price, scratch):
                trip = options.trip[option]
                if holder[trip] < 0 or options.value[option] > options.value[holder[trip]]:
                    holder[trip] = option
                    price[trip] = options.value[option] + BLOCK_BONUS
        price[holder < 0] = 0
    return holder[holder >= 0]


@kernel
def _best_options(
    options: RunOptions, vehicle: int, previous_in_block: Ints, price: Floats, best_of_trip: Ints
) -> list[int]:
    """Choose one vehicle's most valuable options that do not overlap, by dynamic programming.

        total[o] = value[o] - price[trip of o] + max(
            the best total of the options that end before o,
            the best such total of the trip before in o's block + BLOCK_BONUS,
        )

    Args:
        previous_in_block: By trip, the trip before it in its block, or -1.
        price: By trip, what is taken off the value of its options.
        best_of_trip: Scratch space by trip. It must be all -1, and is left so.

    Returns:
        The chosen options, latest first.
    """
    first, end = options.first[vehicle], options.first[vehicle + 1]
    count = end - first  # below, the vehicle's options are numbered from 0, and -1 is no option
    total = np.zeros(count + 1)  # the spare last item is total[-1]
    previous = np.full(count, -1)
    best_of_first = np.full(count + 1, -1)  # best_of_first[n] has the best total among the first n options
    for option in range(count):
        trip = options.trip[first + option]
        compatible = max(options.first_overlap[first + option] - first, 0)  # how many options end before this one
        previous[option] = best_of_first[compatible]
        total_before = total[previous[option]]
        in_block = best_of_trip[previous_in_block[trip]] if previous_in_block[trip] >= 0 else -1
        if 0 <= in_block < compatible and total[in_block] + BLOCK_BONUS > total_before:
            previous[option] = in_block
            total_before = total[in_block] + BLOCK_BONUS
        total[option] = total_before + options.value[first + option] - price[trip]

        leader = best_of_first[option]
        best_of_first[option + 1] = option if total[option] > total[leader] else leader
        if best_of_trip[trip] < 0 or total[option] > total[best_of_trip[trip]]:
            best_of_trip[trip] = option
    best_of_trip[options.trip[first:end]] = -1

    chosen = []
    option = best_of_first[count]
    while option >= 0:
        chosen.append(first + option)
        option = previous[option]
    return chosen
