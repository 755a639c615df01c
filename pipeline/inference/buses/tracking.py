"""Sorts a day's rides into the buses that they rode, by clustering each route's rides apart."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, firsts_of, integers, stable_order
from pipeline.foundation.cores import in_parallel
from pipeline.inference.buses.clustering import TrackedTaps, cluster_rides
from pipeline.inference.buses.motion import Motion
from pipeline.inference.buses.rides import NO_TIME, Rides
from pipeline.network.patterns import Network


class RidesOnBuses(NamedTuple):
    """A day's buses, and the bus and the two calls of each ride."""

    pattern: Ints  # [bus]: its pattern
    trip: Ints  # [bus]: its trip in the day's timetable; -1 if it is tied to none
    bus: Ints  # [ride]: its bus; -1 if it is on none yet
    board: Ints  # [ride]: the call at which it began
    alight: Ints  # [ride]: the call at which it ended; -1 if that is not known


def track_routes(
    rides: Rides, network: Network, motion: Motion, has_good_tap_out: Bools, is_tracked: Bools
) -> RidesOnBuses:
    """Group rides into buses by their taps alone.

    Args:
        has_good_tap_out: [ride]: whether the time of its tap-out may be used.
        is_tracked: [ride]: whether to find its bus. The others are left on bus -1, with their likeliest choice.

    Returns:
        The buses, numbered route by route. None is tied to a trip yet.
    """
    taps = TrackedTaps(
        key=rides.key,
        choices=rides.choices,
        likeliest=rides.likeliest,
        board_s=rides.board_s,
        alight_s=np.where(has_good_tap_out, rides.alight_s, NO_TIME),
        vehicle=rides.vehicle,
    )
    pattern_route = integers(network.patterns["route_id"].rle_id())
    route_count = int(pattern_route[-1]) + 1
    first_pattern = firsts_of(pattern_route, route_count).tolist()
    rides_of_route = _rides_by_route(rides, network, pattern_route, is_tracked)

    def cluster_route(route: int) -> tuple[Ints, Ints]:
        """Return the bus and the choice of each of a route's rides."""
        return cluster_rides(motion, taps, rides_of_route[route], range(first_pattern[route], first_pattern[route + 1]))

    clusters = in_parallel(cluster_route, range(route_count))
    bus = np.full(len(rides), -1)
    choice = rides.likeliest[rides.key]
    bus_count = 0
    for route_rides, (route_bus, route_choice) in zip(rides_of_route, clusters, strict=True):
        used_buses, renumbered = np.unique(route_bus, return_inverse=True)
        bus[route_rides] = bus_count + renumbered
        choice[route_rides] = route_choice
        bus_count += len(used_buses)

    board = rides.choices.board[choice]
    pattern = np.zeros(bus_count, np.int64)
    pattern[bus[is_tracked]] = network.call_pattern[board[is_tracked]]
    return RidesOnBuses(pattern, trip=np.full(bus_count, -1), bus=bus, board=board, alight=rides.choices.alight[choice])


def _rides_by_route(rides: Rides, network: Network, pattern_route: Ints, is_tracked: Bools) -> list[Ints]:
    """Return each route's tracked rides, in the order in which they are to choose their buses.

    They go stop by stop along the route. Rides with the fewest choices go first, as they tell branches apart, and those
    from a first stop go last, as they may have boarded long before the bus left.
    """
    key_board = rides.choices.board[rides.likeliest]
    key_pattern = network.call_pattern[key_board]
    key_route = pattern_route[key_pattern]
    is_from_first_stop = key_board == network.first_call[key_pattern]
    choice_count = np.diff(rides.choices.first)
    key_rank = np.argsort(np.lexsort((key_board, choice_count, is_from_first_stop, key_route)))

    tracked_key = rides.key[is_tracked]
    in_order = np.flatnonzero(is_tracked)[stable_order(key_rank[tracked_key])]
    first_ride = firsts_of(key_route[tracked_key], int(pattern_route[-1]) + 1)
    return np.split(in_order, first_ride[1:-1])
