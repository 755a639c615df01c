"""Chains trips into the fewest blocks, however long the buses then stand.

A maximum flow decides which berth each bus goes to after each trip. The trips are then taken in time order, and each
is given one of the buses that wait at its berth.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from pipeline.foundation.arrays import Ints, firsts_of, integers, kernel, ranges
from pipeline.network.timetable import Timetable
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import Rules

NO_LIMIT = 2**40  # seconds; stands for a limit that is not set, as a kernel takes no None
ROUTE_CHANGE_S = 600  # a bus from another route goes first only if it has been ready this much longer
WAIT_STRIDES = (1, 6, 36, 216)  # departures that one arc of waiting spans; more make shorter paths, and more arcs
TIME_BITS = 32  # a departure's key has its time in the low bits, and its queue (its pool and berth) above them


class BusNeeds(NamedTuple):
    """For each trip: where and when it takes a bus, and where and when that bus is free again."""

    pool: Ints  # [trip]: only trips of one pool may share a bus
    route: Ints  # [trip]: the number of its route
    start: Ints  # [trip]: the berth that it leaves from
    end: Ints  # [trip]: the berth that it arrives at
    departure_s: Ints  # [trip]: when its bus must be at the first berth
    arrival_s: Ints  # [trip]: when it reaches the last berth
    ready_s: Ints  # [trip]: when its bus is free again, after the layover
    deadhead_s: Ints  # [berth, berth]: the empty drive, or -1 if it is too far

    def plus(self, other: Self) -> Self:
        """Return these trips, followed by the other's."""
        by_trip = (name for name in self._fields if name != "deadhead_s")
        return self._replace(**{name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in by_trip})


def layovers_s(problem: Problem, rules: Rules, pattern: Ints, departure_s: Ints, arrival_s: Ints) -> Ints:
    """Return the least layover after each trip, in seconds.

    That is its route's `min_layover_s`, or its `min_layover_share` of the running time if that is more. With
    `rules.pad_layover`, the time from the mean arrival to the 85th percentile arrival is added.

    Args:
        pattern: The pattern of each trip, in any shape that broadcasts to that of the times.
        departure_s: When each trip leaves its first stop. The result has this shape.
        arrival_s: When each trip reaches its last stop.
    """
    stated = rules.by_pattern(problem.network, problem.today)
    share_s = integers(np.ceil(stated["min_layover_share"].to_numpy()[pattern] * (arrival_s - departure_s)))
    least_s = np.maximum(integers(stated["min_layover_s"])[pattern], share_s)
    if not rules.pad_layover:
        return least_s
    hour = np.minimum(departure_s // 3600, problem.model.p85_pace.shape[1] - 1)
    late_share = np.maximum(problem.model.p85_pace[pattern, hour] - 1, 0)
    return least_s + integers(np.ceil((arrival_s - departure_s) * late_share))


def bus_needs_of(problem: Problem, rules: Rules, pattern: Ints, departure_s: Ints, arrival_s: Ints) -> BusNeeds:
    """Return where and when these trips need a bus, with the layovers, deadheads and pools that the rules give them.

    Args:
        pattern: [trip]: its pattern.
        departure_s: [trip]: when it leaves its first stop.
        arrival_s: [trip]: when it reaches its last stop.
    """
    berths = problem.berths
    first_dwell_s, last_dwell_s = problem.end_dwells_s[:, pattern]
    stand_s = np.maximum(layovers_s(problem, rules, pattern, departure_s, arrival_s), last_dwell_s)
    return BusNeeds(
        pool=integers(rules.by_pattern(problem.network, problem.today)["pool"])[pattern],
        route=integers(problem.network.patterns["route_id"].rle_id())[pattern],
        start=berths.start[pattern],
        end=berths.end[pattern],
        departure_s=np.maximum(departure_s - first_dwell_s, 0),
        arrival_s=arrival_s,
        ready_s=np.maximum(arrival_s + stand_s, departure_s + 1),  # so that a trip of no length cannot follow itself
        deadhead_s=berths.deadhead_s(rules.deadhead_m),
    )


def chain(problem: Problem, rules: Rules, trips: Timetable) -> Ints:
    """Chain a timetable's trips into the fewest blocks.

    Args:
        rules: Gives the layovers, deadheads and pools. Under its `max_block_s` or `max_layover_s`, the blocks may be
            more than the fewest possible.

    Returns:
        [trip]: its block, numbered from 0.
    """
    if not trips.trips:
        return np.zeros(0, np.int64)
    needs = bus_needs_of(problem, rules, trips.pattern, trips.departure_s, trips.arrival_s)
    return assign_blocks(needs, next_berths(needs), rules)


def count_blocks(block: Ints) -> int:
    """Return the number of different blocks.

    Args:
        block: [trip]: the number of its block.
    """
    return len(np.unique(block))


def next_berths(needs: BusNeeds) -> Ints:
    """Choose the berth that each trip's bus goes on to, so that the most trips are followed by another.

    This is a maximum flow. A unit flows from the source to a trip's arrival, on to the first departure that its bus
    can reach at some berth, along that berth's later departures, and from one of them to the sink. A first flow
    without deadheads is then augmented, so a bus drives empty only to save a bus.

    Returns:
        [trip]: the berth. A bus that has no further trip stays where it arrived.
    """
    trips = len(needs.pool)
    departure_keys = np.sort(_queue(needs, needs.pool, needs.start) << TIME_BITS | needs.departure_s)
    link_trip, link_berth, link_departure = _links(needs, departure_keys)
    waits_from, waits_until = _waits(departure_keys)

    # The nodes are the arrivals by trip, then the departures in the order of their keys, then the source and the sink.
    arrival_node = np.arange(trips)
    departure_node = trips + arrival_node
    source, sink = 2 * trips, 2 * trips + 1
    link_node = departure_node[link_departure]

    def capacities(links: Ints) -> csr_array:
        """Return the graph with these links alone. A waiting arc has room for every bus, and any other for one."""
        tails = np.concatenate([np.full(trips, source), departure_node, link_trip[links], departure_node[waits_from]])
        heads = np.concatenate([arrival_node, np.full(trips, sink), link_node[links], departure_node[waits_until]])
        room = np.repeat([1, trips], [2 * trips + len(links), len(waits_from)]).astype(np.int32)
        return csr_array((room, (tails, heads)), shape=(sink + 1, sink + 1))

    stays_at_berth = link_berth == needs.end[link_trip]
    flow = maximum_flow(capacities(np.flatnonzero(stays_at_berth)), source, sink).flow
    if not stays_at_berth.all():
        residual = capacities(np.arange(len(link_trip))) - flow
        flow = flow + maximum_flow(residual, source, sink).flow
    next_berth = needs.end.copy()
    if len(link_trip):
        is_used = flow[link_trip, link_node] > 0
        next_berth[link_trip[is_used]] = link_berth[is_used]
    return next_berth


def _queue(needs: BusNeeds, pool: Ints, berth: Ints) -> Ints:
    """Return one number for each pair of a pool and a berth, which is where buses queue for departures."""
    return pool * len(needs.deadhead_s) + berth


def _links(needs: BusNeeds, departure_keys: Ints) -> tuple[Ints, Ints, Ints]:
    """Link each trip to the first departure that its bus could take from each berth within reach.

    Returns:
        Three arrays by link: the trip, the berth, and the departure's index in the sorted `departure_keys`.
    """
    is_near = needs.deadhead_s >= 0
    has_choice = is_near.sum(axis=1) > 1  # a bus at a lone berth can only stay there, so the flow leaves it out
    near_from, near_to = np.nonzero(is_near & has_choice[:, None])
    first_near = firsts_of(near_from, len(is_near))
    choices = np.diff(first_near)[needs.end]
    trip = np.repeat(np.arange(len(needs.pool)), choices)
    berth = near_to[ranges(first_near[needs.end], choices)]

    queue = _queue(needs, needs.pool[trip], berth)
    ready_there_s = needs.ready_s[trip] + needs.deadhead_s[needs.end[trip], berth]
    departure = np.searchsorted(departure_keys, queue << TIME_BITS | ready_there_s)
    is_in_queue = np.append(departure_keys >> TIME_BITS, -1)[departure] == queue
    return trip[is_in_queue], berth[is_in_queue], departure[is_in_queue]


def _waits(departure_keys: Ints) -> tuple[Ints, Ints]:
    """Return the arcs by which a bus waits for a later departure of its queue, as two indices into the sorted keys.

    Arcs to the next departure would do. The longer strides make the paths short, and so the flow quick to find.
    """
    queue = departure_keys >> TIME_BITS
    earlier = [np.flatnonzero(queue[stride:] == queue[:-stride]) for stride in WAIT_STRIDES]
    later = [departures + stride for departures, stride in zip(earlier, WAIT_STRIDES, strict=True)]
    return np.concatenate(earlier), np.concatenate(later)


def assign_blocks(needs: BusNeeds, next_berth: Ints, rules: Rules) -> Ints:
    """Give each trip a bus that waits at its berth, or a new one if none is ready.

    Args:
        next_berth: [trip]: the berth that its bus goes on to, from `next_berths`.
        rules: Gives `max_block_s` and `max_layover_s`.

    Returns:
        [trip]: its block, numbered from 0 in the order in which the blocks begin.
    """
    return _assign_in_order(
        needs,
        next_berth,
        order=np.argsort(needs.departure_s, kind="stable"),
        pools=int(needs.pool.max()) + 1,
        max_block_s=NO_LIMIT if rules.max_block_s is None else rules.max_block_s,
        max_layover_s=NO_LIMIT if rules.max_layover_s is None else rules.max_layover_s,
    )


@kernel
def _assign_in_order(
    needs: BusNeeds, next_berth: Ints, order: Ints, pools: int, max_block_s: int, max_layover_s: int
) -> Ints:
    """Return the block of each trip, choosing greedily among the waiting buses for the trips in `order`.

    A trip takes the bus that has been ready longest, which evens out the layovers. Under a longest block it takes the
    one that will soonest be out of time. With neither limit any ready bus will do, so its own route's are preferred.
    """
    trips = len(order)
    prefers_own_route = min(max_block_s, max_layover_s) == NO_LIMIT
    block = np.empty(trips, np.int64)
    last_trip = np.empty(trips, np.int64)  # [bus]
    block_start_s = np.empty(trips, np.int64)  # [bus]
    # The buses that are bound for each [pool, berth] form a linked list, which ends in -1.
    first_bus = np.full((pools, len(needs.deadhead_s)), -1)
    next_bus = np.full(trips, -1)
    buses = 0
    for trip in order:
        pool, berth = needs.pool[trip], needs.start[trip]
        chosen = before_chosen = before = -1
        least_rank_s = np.inf
        bus = first_bus[pool, berth]
        while bus >= 0:
            previous_trip = last_trip[bus]
            drive_s = needs.deadhead_s[needs.end[previous_trip], berth]
            ready_s = needs.ready_s[previous_trip] + drive_s
            layover_s = needs.departure_s[trip] - needs.arrival_s[previous_trip] - drive_s
            keeps_limits = needs.arrival_s[trip] - block_start_s[bus] <= max_block_s and layover_s <= max_layover_s
            rank_s = block_start_s[bus] if max_block_s < NO_LIMIT else ready_s
            if prefers_own_route and needs.route[previous_trip] != needs.route[trip]:
                rank_s += ROUTE_CHANGE_S
            if ready_s <= needs.departure_s[trip] and keeps_limits and rank_s <= least_rank_s:
                chosen, before_chosen = bus, before
                least_rank_s = rank_s
            before, bus = bus, next_bus[bus]

        # Bring out a new bus, or take the chosen one off this berth's list. Then put it on the list of its next berth.
        if chosen < 0:
            chosen = buses
            block_start_s[chosen] = needs.departure_s[trip]
            buses += 1
        elif before_chosen < 0:
            first_bus[pool, berth] = next_bus[chosen]
        else:
            next_bus[before_chosen] = next_bus[chosen]
        block[trip] = chosen
        last_trip[chosen] = trip
        next_bus[chosen] = first_bus[pool, next_berth[trip]]
        first_bus[pool, next_berth[trip]] = chosen
    return block
