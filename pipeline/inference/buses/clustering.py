"""Clusters one route's rides into the buses that they rode, without looking at the timetable.

A ride joins the bus that makes both of its taps likeliest under the model in `motion`, or starts a new one. As in a
Chinese restaurant process, a bus attracts rides in proportion to those that it has. Two buses that are bunched where a
rider boards have mostly parted where the rider alights, which untangles them. A cost is minus a log likelihood.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.inference.buses.motion import Motion, implied_departure, predict_departure
from pipeline.inference.buses.rides import NO_TIME
from pipeline.network.choices import Choices

PASSES = 3  # each pass after the first lets every ride choose again

# Buses are filed in buckets by their implied departure, so that a ride need only look at those near its own.
BUCKET_S = 600
BUCKETS = 40 * 3600 // BUCKET_S  # more than the longest service day
SEARCH_BUCKETS = 3  # on each side

NEW_BUS_COST = np.log(900.0)  # a bus not seen before passes about once in 900 s
LAYOVER_S = 900  # how long before it leaves a bus may take riders at its first stop
LAYOVER_BOARDING_SHARE = 0.2  # of a first stop's riders: those who board at any time in the layover
LAYOVER_COST = float(np.log(LAYOVER_S / LAYOVER_BOARDING_SHARE))

# One vehicle's taps are of one trip if their implied departures are within half a running time, kept to these limits.
LEAST_SAME_TRIP_S = 120
MOST_SAME_TRIP_S = 1200
SAME_VEHICLE_BONUS = 100  # so large that a vehicle's id outweighs any evidence from times

AGREEING_SDS = 2  # two buses agree at a stop if their times there are within this many standard deviations
HOST_VISITS_RATIO = 2  # a bus takes in a splinter only if it has taps at this many times as many stops


class TrackedTaps(NamedTuple):
    """The fields of `Rides` that clustering needs, in a form that a kernel can take."""

    key: Ints  # [ride]: its key
    choices: Choices  # grouped by key
    likeliest: Ints  # [key]: the choice that a ride takes if it starts a new bus
    board_s: Ints  # [ride]: the time of its tap-in
    alight_s: Ints  # [ride]: the time of its tap-out; NO_TIME if it has no plausible one
    vehicle: Ints  # [ride]: its vehicle; -1 if unknown


class TrackedBuses(NamedTuple):
    """The buses of one route, as they are being built up. Those of one pattern and bucket are a linked list."""

    first_pattern: int  # the route's; its other patterns follow
    pattern: Ints  # [bus]: its pattern
    vehicle: Ints  # [bus]: its vehicle; -1 if unknown
    rides: Ints  # [bus]: the number of its rides
    list_head: Ints  # [pattern - first_pattern, bucket]: the list's first bus, or -1
    next_bus: Ints  # [bus]: the next in its list, or -1
    taps: Ints  # [bus, position]: the number of taps there
    total_s: Floats  # [bus, position]: the sum of those taps' implied departures


class ImpliedRide(NamedTuple):
    """One ride on one of its choices, with its taps turned into implied departures."""

    pattern: int
    board_position: int
    alight_position: int  # of no use without a tap-out
    has_tap_out: bool
    on_departure_s: float  # implied by the tap-in
    off_departure_s: float  # implied by the tap-out
    drift_variance: float  # in s²: what the bus's delay gains between the two
    new_bus_cost: float  # the cost of both taps on a bus of their own


def cluster_rides(motion: Motion, taps: TrackedTaps, rides: Ints, patterns: range) -> tuple[Ints, Ints]:
    """Group one route's rides into buses.

    Args:
        taps: The taps of the whole day, of all routes.
        rides: The numbers of this route's rides, in the order in which they are to choose.
        patterns: The numbers of the route's patterns.

    Returns:
        Two arrays beside `rides`: each one's bus, and the choice that it takes. Buses' numbers may have gaps.
    """
    most_calls = np.diff(motion.first_call[patterns.start : patterns.stop + 1]).max()
    most_buses = PASSES * len(rides)  # rows that are never touched cost no memory
    buses = TrackedBuses(
        first_pattern=patterns.start,
        pattern=np.zeros(most_buses, np.int64),
        vehicle=np.zeros(most_buses, np.int64),
        rides=np.zeros(most_buses, np.int64),
        list_head=np.full((len(patterns), BUCKETS), -1),
        next_bus=np.zeros(most_buses, np.int64),
        taps=np.zeros((most_buses, most_calls), np.int32),
        total_s=np.zeros((most_buses, most_calls)),
    )
    bus, choice, bus_count = _assign_rides(motion, taps, buses, rides)
    return _find_hosts(motion, buses, bus_count)[bus], choice


@kernel
def _assign_rides(motion: Motion, taps: TrackedTaps, buses: TrackedBuses, rides: Ints) -> tuple[Ints, Ints, int]:
    """Put each ride in turn on its cheapest bus, `PASSES` times over, and fill in `buses`.

    Returns:
        The bus and the choice of each of `rides`, and the number of buses that were started.
    """
    bus_of = np.full(len(rides), -1)
    choice_of = np.full(len(rides), -1)
    bus_count = 0
    for _ in range(PASSES):
        for turn, ride in enumerate(rides):
            key = taps.key[ride]
            bus, choice = bus_of[turn], choice_of[turn]
            if bus >= 0:
                _tally(motion, taps, buses, ride, choice, bus, -1)
            # Unless some bus is cheaper, a ride goes alone: on a new bus, or on its old one if that is now empty.
            if bus < 0 or buses.rides[bus]:
                bus, choice = -1, taps.likeliest[key]
            least_cost = 0.0
            for other_choice in range(taps.choices.first[key], taps.choices.first[key + 1]):
                other_bus, cost = _cheapest_bus(motion, taps, buses, ride, other_choice)
                if cost < least_cost:
                    bus, choice, least_cost = other_bus, other_choice, cost
            if bus < 0:
                bus = bus_count
                bus_count += 1
                _start_bus(motion, buses, bus, taps.choices.board[choice], taps.board_s[ride])
            buses.vehicle[bus] = max(buses.vehicle[bus], taps.vehicle[ride])
            _tally(motion, taps, buses, ride, choice, bus, 1)
            bus_of[turn], choice_of[turn] = bus, choice
    return bus_of, choice_of, bus_count


@inner_kernel
def _start_bus(motion: Motion, buses: TrackedBuses, bus: int, call: int, time_s: int) -> None:
    """Set up an empty bus that is at this call at this time, and file it in its bucket."""
    pattern = motion.call_pattern[call]
    bucket = _bucket_of(implied_departure(motion, call, time_s))
    buses.pattern[bus] = pattern
    buses.vehicle[bus] = -1
    buses.next_bus[bus] = buses.list_head[pattern - buses.first_pattern, bucket]
    buses.list_head[pattern - buses.first_pattern, bucket] = bus


@kernel
def _bucket_of(departure_s: float) -> int:
    """Return the bucket in which an implied departure falls."""
    return min(max(int(departure_s / BUCKET_S), 0), BUCKETS - 1)


@inner_kernel
def _tally(motion: Motion, taps: TrackedTaps, buses: TrackedBuses, ride: int, choice: int, bus: int, sign: int) -> None:
    """Add a ride's taps to a bus's sums if `sign` is 1, or take them off if it is -1."""
    first_call = motion.first_call[buses.pattern[bus]]
    buses.rides[bus] += sign
    board, alight = taps.choices.board[choice], taps.choices.alight[choice]
    # A tap at the first stop may come long before the bus leaves, so it counts only for want of another.
    board_s = NO_TIME if board == first_call and taps.alight_s[ride] != NO_TIME else taps.board_s[ride]
    for call, time_s in ((board, board_s), (alight, taps.alight_s[ride])):
        if time_s != NO_TIME:
            buses.taps[bus, call - first_call] += sign
            buses.total_s[bus, call - first_call] += sign * implied_departure(motion, call, time_s)


@inner_kernel
def _cheapest_bus(motion: Motion, taps: TrackedTaps, buses: TrackedBuses, ride: int, choice: int) -> tuple[int, float]:
    """Return the likeliest bus for a ride on one of its choices, and its cost less that of a new bus.

    The result is -1 and infinity if no bus is near. A ride never joins the bus of another vehicle than its own. On its
    own vehicle's, the cost is negative whenever the two are near enough in time to be one trip.
    """
    implied = _implied_ride(motion, taps, ride, choice)
    pattern, vehicle = implied.pattern, taps.vehicle[ride]
    running_s = motion.mean_reach_s[motion.first_call[pattern + 1] - 1]
    same_trip_s = min(max(running_s / 2, LEAST_SAME_TRIP_S), MOST_SAME_TRIP_S)
    best_bus, least_cost = -1, np.inf
    middle = _bucket_of(implied.on_departure_s)
    for bucket in range(max(middle - SEARCH_BUCKETS, 0), min(middle + SEARCH_BUCKETS + 1, BUCKETS)):
        bus = buses.list_head[pattern - buses.first_pattern, bucket]
        while bus >= 0:
            vehicles_known = min(vehicle, buses.vehicle[bus]) >= 0
            if buses.rides[bus] and (not vehicles_known or vehicle == buses.vehicle[bus]):
                bus_taps, total_s = buses.taps[bus], buses.total_s[bus]
                departure_s, variance = predict_departure(motion, pattern, bus_taps, total_s, implied.board_position)
                if vehicles_known:
                    cost = SAME_VEHICLE_BONUS * (abs(implied.on_departure_s - departure_s) / same_trip_s - 1)
                else:
                    cost = _tap_in_cost(implied, departure_s, variance + motion.tap_variance)
                    cost -= implied.new_bus_cost + np.log(buses.rides[bus])
                    # A tap-out can only add to the cost, so it is not looked at for a bus that has already lost.
                    if implied.has_tap_out and cost < min(least_cost, 0.0):
                        cost += _tap_out_cost(motion, implied, bus_taps, total_s)
                if cost < least_cost:
                    best_bus, least_cost = bus, cost
            bus = buses.next_bus[bus]
    return best_bus, least_cost


@inner_kernel
def _implied_ride(motion: Motion, taps: TrackedTaps, ride: int, choice: int) -> ImpliedRide:
    """Turn a ride's taps into implied departures, on one of its choices."""
    board, alight = taps.choices.board[choice], taps.choices.alight[choice]
    pattern = motion.call_pattern[board]
    first_call = motion.first_call[pattern]
    has_tap_out = taps.alight_s[ride] != NO_TIME
    on_departure_s = implied_departure(motion, board, taps.board_s[ride])
    off_departure_s = drift_variance = 0.0
    new_bus_cost = NEW_BUS_COST
    if has_tap_out:
        off_departure_s = implied_departure(motion, alight, taps.alight_s[ride])
        drift_variance = motion.drift * (motion.mean_reach_s[alight] - motion.mean_reach_s[board])
        new_bus_cost += _error_cost(off_departure_s - on_departure_s, drift_variance + 2 * motion.tap_variance)
    return ImpliedRide(
        pattern=pattern,
        board_position=board - first_call,
        alight_position=alight - first_call,
        has_tap_out=has_tap_out,
        on_departure_s=on_departure_s,
        off_departure_s=off_departure_s,
        drift_variance=drift_variance,
        new_bus_cost=new_bus_cost,
    )


@inner_kernel
def _tap_in_cost(ride: ImpliedRide, bus_departure_s: float, variance: float) -> float:
    """Return the cost of a ride's tap-in on a bus with this implied departure, given the variance of the difference."""
    cost = _error_cost(ride.on_departure_s - bus_departure_s, variance)
    may_be_in_layover = ride.board_position == 0 and 0 < bus_departure_s - ride.on_departure_s < LAYOVER_S
    return min(cost, LAYOVER_COST) if may_be_in_layover else cost


@inner_kernel
def _tap_out_cost(motion: Motion, ride: ImpliedRide, taps: Ints, total_s: Floats) -> float:
    """Return the cost of a ride's tap-out on a bus. `taps` and `total_s` are the bus's rows of `TrackedBuses`."""
    departure_s, variance = predict_departure(motion, ride.pattern, taps, total_s, ride.alight_position)
    # The ride's own tap-in may say more about its tap-out than the bus's other taps do.
    variance_from_tap_in = ride.drift_variance + motion.tap_variance
    if variance > variance_from_tap_in:
        departure_s, variance = ride.on_departure_s, variance_from_tap_in
    return _error_cost(ride.off_departure_s - departure_s, variance + motion.tap_variance)


@kernel
def _error_cost(error_s: float, variance: float) -> float:
    """Return minus the log density of an error, by Student's t with 4 degrees of freedom, as traffic has heavy tails.

    The density is 3/8 * (1 + error² / (4 * variance)) ** (-5/2) / sqrt(variance), and -log(3/8) is 0.98.
    """
    base = 1 + error_s * error_s / (4 * variance)
    return float(0.98 + 0.5 * np.log(variance * base**5))


@kernel
def _find_hosts(motion: Motion, buses: TrackedBuses, bus_count: int) -> Ints:
    """Return, for each bus, the fuller bus that it is a splinter of, or else itself.

    Riders whose taps are all mistimed at one stop vouch for each other, so none of them moves alone. What gives them
    away is that at least half of their few visits agree with another bus's.
    """
    visits = np.zeros(bus_count, np.int64)  # those with taps
    for bus in range(bus_count):
        for position in range(buses.taps.shape[1]):
            visits[bus] += buses.taps[bus, position] > 0

    host = np.arange(bus_count)
    for bus in range(bus_count):
        if not visits[bus]:
            continue
        most_agreeing = 0
        for other in range(bus_count):
            if buses.pattern[other] != buses.pattern[bus] or visits[other] < HOST_VISITS_RATIO * visits[bus]:
                continue
            if buses.vehicle[bus] >= 0 and buses.vehicle[bus] != buses.vehicle[other]:
                continue
            agreeing = _count_agreeing_visits(motion, buses, bus, other)
            if agreeing >= visits[bus] / 2 and agreeing > most_agreeing:
                host[bus], most_agreeing = other, agreeing

    for bus in range(bus_count):  # a host may itself be a splinter
        while host[bus] != host[host[bus]]:
            host[bus] = host[host[bus]]
    return host


@inner_kernel
def _count_agreeing_visits(motion: Motion, buses: TrackedBuses, bus: int, other: int) -> int:
    """Count the positions at which `bus` has taps that fit the time of `other`, a bus of the same pattern."""
    pattern = buses.pattern[bus]
    agreeing = 0
    for position in range(buses.taps.shape[1]):
        if buses.taps[bus, position]:
            bus_s, bus_variance = predict_departure(motion, pattern, buses.taps[bus], buses.total_s[bus], position)
            other_s, variance = predict_departure(motion, pattern, buses.taps[other], buses.total_s[other], position)
            agreeing += (bus_s - other_s) ** 2 <= AGREEING_SDS**2 * (bus_variance + variance)
    return agreeing
