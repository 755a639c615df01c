"""Sorts a route's rides into the buses that they rode, without looking at the timetable.

Each tap is turned into an implied departure: when a bus at the usual speed would have left the first
stop, to be there then. Along one bus, the implied departure is a random walk. A ride joins the bus
that makes both of its taps likeliest, or starts a new one. Two buses that are bunched where a rider
boards have mostly parted where the rider alights, which untangles them.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.inference.buses.rides import NO_TIME
from pipeline.network.choices import Choices
from pipeline.network.links import at_time

BUCKET_S = 600
BUCKETS = 6 * 40
SEARCH_BUCKETS = 3
NEW_BUS_COST = np.log(900.0)  # a bus not seen before passes about once in 900 s
LAYOVER_S = 900  # how long before it leaves a bus may take riders at its first stop
LAYOVER_COST = np.log(LAYOVER_S / 0.2)
PASSES = 3


class Motion(NamedTuple):
    """How buses and taps stray from the usual."""

    first_call: Ints
    call_pattern: Ints
    reach_s: Floats  # [call, quarter hour]: the time since the first stop, for a bus that is there then
    along_s: Floats  # the same over the whole day
    drift: float  # the variance that a bus's delay gains for each second driven
    tap_variance: float


class TrackedTaps(NamedTuple):
    """The columns of `Rides` that tracking needs, in a form that a kernel can take."""

    key: Ints
    choices: Choices
    likeliest: Ints
    board_s: Ints
    alight_s: Ints
    vehicle: Ints


class TrackedBuses(NamedTuple):
    """The buses of one route. Those of one pattern and bucket of departures are a linked list."""

    pattern: Ints
    vehicle: Ints
    rides: Ints
    head: Ints
    next_bus: Ints
    taps: Ints  # [bus, position]
    total_s: Floats  # of those taps' implied departures


@inner_kernel
def implied_departure(motion: Motion, call: int, time_s: float) -> float:
    """When a bus at the usual speed would have left the first stop, to be at this call at this time."""
    return time_s - at_time(motion.reach_s[call], time_s)


@inner_kernel
def predict(motion: Motion, pattern: int, taps: Ints, total_s: Floats, position: int) -> tuple[float, float]:
    """A bus's implied departure at a position, with its variance, from the nearest taps on each side."""
    if taps[position]:
        return total_s[position] / taps[position], motion.tap_variance / taps[position]
    first = motion.first_call[pattern]
    size = motion.first_call[pattern + 1] - first
    weight = weighted_s = 0.0
    for step in (-1, 1):
        seen = position + step
        while 0 <= seen < size and not taps[seen]:
            seen += step
        if 0 <= seen < size:
            driven_s = abs(motion.along_s[first + seen] - motion.along_s[first + position])
            precision = 1 / (motion.tap_variance / taps[seen] + motion.drift * driven_s)
            weight += precision
            weighted_s += precision * total_s[seen] / taps[seen]
    return weighted_s / weight, 1 / weight


@kernel
def _cost(error_s: float, variance: float) -> float:
    """Minus the log density of Student's t with 4 degrees of freedom, as traffic has heavy tails."""
    spread = 1 + error_s * error_s / (4 * variance)
    return float(0.98 + 0.5 * np.log(variance * spread**5))


@inner_kernel
def _tally(motion: Motion, taps: TrackedTaps, buses: TrackedBuses, ride: int, choice: int, bus: int, sign: int) -> None:
    """Put a ride on a bus, or take it off."""
    first = motion.first_call[buses.pattern[bus]]
    buses.rides[bus] += sign
    board, alight = taps.choices.board[choice], taps.choices.alight[choice]
    # A tap at the first stop may come long before the bus leaves, so it counts only for want of another.
    board_s = NO_TIME if board == first and taps.alight_s[ride] != NO_TIME else taps.board_s[ride]
    for call, time_s in ((board, board_s), (alight, taps.alight_s[ride])):
        if time_s != NO_TIME:
            buses.taps[bus, call - first] += sign
            buses.total_s[bus, call - first] += sign * implied_departure(motion, call, time_s)


@inner_kernel
def _best_bus(
    motion: Motion, taps: TrackedTaps, buses: TrackedBuses, ride: int, choice: int, first_pattern: int
) -> tuple[int, float]:
    """The likeliest bus for a ride on one of its choices, and how much less likely it is than a new bus."""
    board, alight = taps.choices.board[choice], taps.choices.alight[choice]
    pattern = motion.call_pattern[board]
    first = motion.first_call[pattern]
    on_s = implied_departure(motion, board, taps.board_s[ride])
    off_s, ride_variance, alone = 0.0, 0.0, NEW_BUS_COST
    if taps.alight_s[ride] != NO_TIME:
        off_s = implied_departure(motion, alight, taps.alight_s[ride])
        ride_variance = motion.drift * (motion.along_s[alight] - motion.along_s[board])
        alone += _cost(off_s - on_s, ride_variance + 2 * motion.tap_variance)
    same_trip_s = min(max(motion.along_s[motion.first_call[pattern + 1] - 1] / 2, 120), 1200)
    best, least = -1, np.inf
    middle = _bucket(on_s)
    for bucket in range(max(middle - SEARCH_BUCKETS, 0), min(middle + SEARCH_BUCKETS + 1, BUCKETS)):
        bus = buses.head[(pattern - first_pattern) * BUCKETS + bucket]
        while bus >= 0:
            both_known = min(taps.vehicle[ride], buses.vehicle[bus]) >= 0
            if buses.rides[bus] and (not both_known or taps.vehicle[ride] == buses.vehicle[bus]):
                bus_s, variance = predict(motion, pattern, buses.taps[bus], buses.total_s[bus], board - first)
                if both_known:
                    cost = 100 * (abs(on_s - bus_s) / same_trip_s - 1)
                else:
                    cost = _cost(on_s - bus_s, variance + motion.tap_variance)
                    if board == first and 0 < bus_s - on_s < LAYOVER_S:
                        cost = min(cost, LAYOVER_COST)
                    cost -= alone + np.log(buses.rides[bus])
                    if taps.alight_s[ride] != NO_TIME and cost < min(least, 0.0):
                        later_s, later_variance = predict(
                            motion, pattern, buses.taps[bus], buses.total_s[bus], alight - first
                        )
                        if later_variance > ride_variance + motion.tap_variance:
                            later_s, later_variance = on_s, ride_variance + motion.tap_variance
                        cost += _cost(off_s - later_s, later_variance + motion.tap_variance)
                if cost < least:
                    best, least = bus, cost
            bus = buses.next_bus[bus]
    return best, least


@kernel
def _bucket(departure_s: float) -> int:
    return min(max(int(departure_s / BUCKET_S), 0), BUCKETS - 1)


@kernel
def track(motion: Motion, taps: TrackedTaps, buses: TrackedBuses, rides: Ints, first_pattern: int) -> tuple[Ints, Ints]:
    """The bus and the choice of each of a route's rides. Each later pass lets every ride choose again."""
    bus_of, choice_of = np.full(len(rides), -1), np.full(len(rides), -1)
    started = 0
    for _ in range(PASSES):
        for place, ride in enumerate(rides):
            bus, choice, least = bus_of[place], choice_of[place], 0.0
            if bus >= 0:
                _tally(motion, taps, buses, ride, choice, bus, -1)
            if bus < 0 or buses.rides[bus]:
                bus, choice = -1, taps.likeliest[taps.key[ride]]
            for other in range(taps.choices.first[taps.key[ride]], taps.choices.first[taps.key[ride] + 1]):
                found, cost = _best_bus(motion, taps, buses, ride, other, first_pattern)
                if cost < least:
                    bus, choice, least = found, other, cost
            if bus < 0:
                bus, board = started, taps.choices.board[choice]
                started += 1
                buses.pattern[bus], buses.vehicle[bus] = motion.call_pattern[board], -1
                bucket = _bucket(implied_departure(motion, board, taps.board_s[ride]))
                head = (buses.pattern[bus] - first_pattern) * BUCKETS + bucket
                buses.next_bus[bus], buses.head[head] = buses.head[head], bus
            buses.vehicle[bus] = max(buses.vehicle[bus], taps.vehicle[ride])
            _tally(motion, taps, buses, ride, choice, bus, 1)
            bus_of[place], choice_of[place] = bus, choice
    host = _hosts(motion, buses, started)
    for place in range(len(rides)):
        bus_of[place] = host[bus_of[place]]
    return bus_of, choice_of


@kernel
def _hosts(motion: Motion, buses: TrackedBuses, started: int) -> Ints:
    """For each bus, itself or the fuller bus that it is a splinter of.

    Riders whose taps are all off at one stop vouch for each other, so none of them moves alone.
    What gives them away is that the rest of their few visits are another bus's.
    """
    host = np.arange(started)
    visits = np.zeros(started, np.int64)
    for bus in range(started):
        for position in range(buses.taps.shape[1]):
            visits[bus] += buses.taps[bus, position] > 0
    for bus in range(started):
        pattern, most = buses.pattern[bus], 0.0
        for other in range(started if visits[bus] else 0):
            if buses.pattern[other] != pattern or visits[other] < 2 * visits[bus]:
                continue
            if buses.vehicle[bus] != buses.vehicle[other] and buses.vehicle[bus] >= 0:
                continue
            agreeing = 0
            for position in range(buses.taps.shape[1]):
                if not buses.taps[bus, position]:
                    continue
                own_s, own_variance = predict(motion, pattern, buses.taps[bus], buses.total_s[bus], position)
                other_s, variance = predict(motion, pattern, buses.taps[other], buses.total_s[other], position)
                agreeing += (own_s - other_s) ** 2 <= 4 * (own_variance + variance)
            if agreeing >= max(visits[bus] / 2, most + 1):
                host[bus], most = other, agreeing
    for bus in range(started):
        while host[bus] != host[host[bus]]:
            host[bus] = host[host[bus]]
    return host
