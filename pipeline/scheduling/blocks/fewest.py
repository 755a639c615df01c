"""Chains trips into the fewest blocks, however long the buses then stand."""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from pipeline.foundation.arrays import Ints, firsts_of, integers, kernel, ranges
from pipeline.network.timetable import Timetable
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import Rules

NO_LIMIT = 2**40
ROUTE_CHANGE_S = 600  # a bus from another route goes first only if it has been ready this much longer
WAIT_STRIDES = (1, 6, 36, 216)  # departures that one arc of waiting spans; more make shorter paths, and more arcs


class BusNeeds(NamedTuple):
    """For each trip: where and when it takes a bus, and where and when that bus is free again."""

    pool: Ints
    route: Ints
    start: Ints  # the berth that the trip leaves from
    end: Ints
    departure_s: Ints
    arrival_s: Ints
    ready_s: Ints  # after its layover
    deadhead_s: Ints  # [berth, berth]; -1 if too far

    def plus(self, other: Self) -> Self:
        """These trips, followed by the other's."""
        both = {name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in self._fields[:-1]}
        return self._replace(**both)


def layovers_s(problem: Problem, rules: Rules, pattern: Ints, departure_s: Ints, arrival_s: Ints) -> Ints:
    """The least layover after these trips. Padded, it also lasts until the 85th percentile arrival."""
    least_s = integers(rules.by_pattern(problem.network, problem.today)["min_layover_s"])[pattern]
    if not rules.pad_layover:
        return least_s + np.zeros_like(departure_s)
    pace = problem.model.p85_pace[pattern, np.minimum(departure_s // 3600, problem.model.p85_pace.shape[1] - 1)]
    return least_s + integers(np.ceil((arrival_s - departure_s) * np.maximum(pace - 1, 0)))


def turns_of(problem: Problem, rules: Rules, pattern: Ints, departure_s: Ints, arrival_s: Ints) -> BusNeeds:
    """The `BusNeeds` of these trips, with the layovers, deadheads and pools that the rules give them."""
    berths, (before_s, after_s) = problem.berths, problem.end_dwells_s[:, pattern]
    stands_s = np.maximum(layovers_s(problem, rules, pattern, departure_s, arrival_s), after_s)
    return BusNeeds(
        pool=integers(rules.by_pattern(problem.network, problem.today)["pool"])[pattern],
        route=integers(problem.network.patterns["route_id"].rle_id())[pattern],
        start=berths.start[pattern],
        end=berths.end[pattern],
        departure_s=np.maximum(departure_s - before_s, 0),
        arrival_s=arrival_s,
        ready_s=np.maximum(arrival_s + stands_s, departure_s + 1),
        deadhead_s=berths.deadhead_s(rules.deadhead_m),
    )


def chain(problem: Problem, rules: Rules, trips: Timetable) -> Ints:
    """The block of each trip, on the fewest buses. Under a longest block or layover there may be more."""
    if not trips.trips:
        return np.zeros(0, np.int64)
    turns = turns_of(problem, rules, trips.pattern, trips.departure_s, trips.arrival_s)
    return chain_turns(turns, next_berths(turns), rules)


def chain_turns(turns: BusNeeds, goes_to: Ints, rules: Rules) -> Ints:
    """The block of each trip, given the berth that its bus goes on to (from `next_berths`)."""
    longest = (NO_LIMIT if limit is None else limit for limit in (rules.max_block_s, rules.max_layover_s))
    return _assign(turns, goes_to, np.argsort(turns.departure_s, kind="stable"), int(turns.pool.max()) + 1, *longest)


def count_blocks(block: Ints) -> int:
    """The number of buses, given the block of each trip."""
    return len(np.unique(block))


def next_berths(turns: BusNeeds) -> Ints:
    """The berth that each trip's bus goes on to, so that the most trips are followed by another.

    It is a maximum flow from arrivals, along each berth's departures in time order, to those
    departures. A first flow without deadheads is then augmented, so a bus drives empty only to save one.
    """
    trips, berths = len(turns.pool), len(turns.deadhead_s)
    queue = turns.pool * berths + turns.start
    departures = np.sort(queue << 32 | turns.departure_s)
    is_near = turns.deadhead_s >= 0
    near_from, near_to = np.nonzero(is_near & (is_near.sum(axis=1) > 1)[:, None])  # a lone berth leaves no choice
    first_near = firsts_of(near_from, berths)
    trip = np.repeat(np.arange(trips), np.diff(first_near)[turns.end])
    berth = near_to[ranges(first_near[turns.end], np.diff(first_near)[turns.end])]
    wanted = turns.pool[trip] * berths + berth
    joins = np.searchsorted(departures, wanted << 32 | turns.ready_s[trip] + turns.deadhead_s[turns.end[trip], berth])
    reachable = np.append(departures >> 32, -1)[joins] == wanted
    trip, berth, joins = trip[reachable], berth[reachable], trips + joins[reachable]

    source, sink, nodes = 2 * trips, 2 * trips + 1, np.arange(trips)
    # A bus may wait for any later departure. Long strides make the paths short, and the flow quick to find.
    strides = [(np.flatnonzero(departures[step:] >> 32 == departures[:-step] >> 32), step) for step in WAIT_STRIDES]
    waits = np.concatenate([trips + early for early, _ in strides])
    waits_until = np.concatenate([trips + early + step for early, step in strides])

    def capacities(arcs: Ints) -> csr_array:
        tails = np.concatenate([np.full(trips, source), trips + nodes, trip[arcs], waits])
        heads = np.concatenate([nodes, np.full(trips, sink), joins[arcs], waits_until])
        room = np.repeat([1, trips], [2 * trips + len(arcs), len(waits)]).astype(np.int32)
        return csr_array((room, (tails, heads)), shape=(sink + 1, sink + 1))

    stays = berth == turns.end[trip]
    flow = maximum_flow(capacities(np.flatnonzero(stays)), source, sink).flow
    if not stays.all():
        flow = flow + maximum_flow(capacities(np.arange(len(trip))) - flow, source, sink).flow
    goes_to = turns.end.copy()
    if len(trip):
        used = flow[trip, joins] > 0
        goes_to[trip[used]] = berth[used]
    return goes_to


@kernel
def _assign(turns: BusNeeds, goes_to: Ints, order: Ints, pools: int, max_block_s: int, max_layover_s: int) -> Ints:
    """Give each trip a bus that waits for its berth: the one that has been ready longest, which evens
    out the layovers, or under a longest block the one that will soonest be out of time. With neither
    limit any ready bus will do, so buses mostly keep to their routes.
    """
    block = np.empty(len(order), np.int64)
    last_trip, began_s = np.empty(len(order), np.int64), np.empty(len(order), np.int64)
    head, next_bus = np.full((pools, len(turns.deadhead_s)), -1), np.full(len(order), -1)
    buses = 0
    for trip in order:
        pool, berth = turns.pool[trip], turns.start[trip]
        best, before_best, least = -1, -1, np.inf
        before, bus = -1, head[pool, berth]
        while bus >= 0:
            drive_s = turns.deadhead_s[turns.end[last_trip[bus]], berth]
            ready_s = turns.ready_s[last_trip[bus]] + drive_s
            layover_s = turns.departure_s[trip] - turns.arrival_s[last_trip[bus]] - drive_s
            in_time = turns.arrival_s[trip] - began_s[bus] <= max_block_s and layover_s <= max_layover_s
            rank = began_s[bus] if max_block_s < NO_LIMIT else ready_s
            if turns.route[last_trip[bus]] != turns.route[trip] and min(max_block_s, max_layover_s) == NO_LIMIT:
                rank += ROUTE_CHANGE_S
            if ready_s <= turns.departure_s[trip] and in_time and rank <= least:
                best, before_best, least = bus, before, rank
            before, bus = bus, next_bus[bus]
        if best < 0:
            best, began_s[buses] = buses, turns.departure_s[trip]
            buses += 1
        elif before_best < 0:
            head[pool, berth] = next_bus[best]
        else:
            next_bus[before_best] = next_bus[best]
        block[trip], last_trip[best] = best, trip
        next_bus[best], head[pool, goes_to[trip]] = head[pool, goes_to[trip]], best
    return block
