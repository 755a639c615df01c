"""Blocks at least cost, as a sparse assignment of each trip to the next one that its bus drives.

An outing is a chain of trips from the depot and back, and a block is one bus's outings. A trip that is given no next
one costs a drive to the depot and another from it. The limit on buses is a Lagrangian price on the minutes in which
too many are out.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints, firsts_of, integers
from pipeline.scheduling.blocks.assignment import best_assignment
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.fewest import layovers_s
from pipeline.scheduling.blocks.fleets import fleets_of_pools
from pipeline.scheduling.blocks.layovers import layover_rules
from pipeline.scheduling.blocks.own import Spans, blocks_of, is_first
from pipeline.scheduling.blocks.turns import (
    NO_TURN,
    ROUTE_CHANGE_S,
    PossibleTurns,
    Risk,
    TripEnds,
    find_turns,
    least_stands_s,
    no_risk,
)
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.sharing import needs_accessible_bus

BUS_S = 7200  # what one bus more at the peak costs, where no limit is set
FIRST_PEAK_PRICE_S, PEAK_ROUNDS = 450, 7  # the price of a bus over the limit doubles each round
ROUTE_CHANGE_STEP, DEAREST_ROUTE_CHANGE_S = 2.0, 7200
CHOICES = 24  # turns for each trip; more would only cost time
MOST_TRIPS_FOR_ALL_TURNS = 4800  # with more, the exact lower bound takes too long
MINUTES_S = np.arange(-4 * 3600, 56 * 3600, 60)  # the top of every minute in which a bus could be out


class Outings(NamedTuple):
    """Trips in chains from the depot and back, and what those cost."""

    onward: Ints  # by trip: the next of its outing, or -1
    bus_s: int
    bus_km: float
    route_changes: int
    extra_s: float  # for empty running, changes of route and late starts
    excess: int  # bus minutes over the fleet
    prices_s: Floats  # [pool, one of `MINUTES_S`]: the Lagrangian price of having a bus out


def priced_s(times_s: Ints, pool: Ints, prices_s: Floats) -> Floats:
    """Return times on a clock that runs faster in dear minutes, so that the cost of having a bus out is a difference.

    Args:
        times_s: By trip, since midnight.
        pool: By trip.
        prices_s: [pool, one of `MINUTES_S`]: what having a bus out then costs, beyond the time itself.
    """
    so_far_s = np.pad(np.cumsum(prices_s, axis=1), ((0, 0), (1, 0)))
    return np.asarray(times_s + so_far_s[pool, np.searchsorted(MINUTES_S, times_s)])


class Blocker:
    """Makes the cheapest blocks for any trips of one problem, under one set of rules."""

    def __init__(self, problem: Problem, cost_model: BlockCostModel, rules: Rules) -> None:
        self.problem, self.cost_model, self.rules = problem, cost_model, rules
        by_pattern = rules.by_pattern(problem.network, problem.today)
        self.route, self.layovers = cost_model.route, layover_rules(problem, by_pattern)
        self.group = integers(by_pattern.select(pl.struct("pool", "group").rank("dense")).to_series())
        self.kind_of_bus = needs_accessible_bus(problem.network)  # by feed's trip
        self.route_change_s = float(ROUTE_CHANGE_S)  # it is raised for as long as there are too many
        self.allowed_s = cost_model.berths.deadhead_s(rules.deadhead_m)

    def cheapest(self, trips: Spans, risk: Risk, fleet: int | None = None, present: Ints | None = None) -> CostedBlocks:
        """Return the cheapest blocks that were found within the fleet, or else those nearest to it.

        Args:
            fleet: The most buses. Without it, each bus at the peak costs `BUS_S`.
            present: By trip: the one that follows it now, or -1. Those turns are preferred.
        """
        outings = self.outings(trips, risk, fleet, present, None, PEAK_ROUNDS if fleet else 2)
        return self.blocks(trips, outings, present)

    def outings(
        self, trips: Spans, risk: Risk, fleet: int | None, present: Ints | None, prices_s: Floats | None, rounds: int
    ) -> Outings:
        """Return the cheapest outings that were found within the fleet, or else those nearest to it.

        Args:
            fleet: The most buses. Without it, each bus at the peak costs `BUS_S`.
            present: By trip: the one that follows it now, or -1. Those turns are preferred.
            prices_s: Those of earlier outings of much the same trips, to start from.
            rounds: The most times that the trips are assigned, each at higher prices where too many buses are out.
        """
        while True:
            outings = self._outings_at_prices(trips, risk, fleet, present, prices_s, rounds)
            if not self.has_too_many_changes(outings) or self.route_change_s >= DEAREST_ROUTE_CHANGE_S:
                return outings
            self.route_change_s *= ROUTE_CHANGE_STEP

    def has_too_many_changes(self, outings: Outings) -> bool:
        """Return whether buses change route more often than the rules allow."""
        return self.rules.route_changes is not None and outings.route_changes > self.rules.route_changes

    def _outings_at_prices(
        self, trips: Spans, risk: Risk, fleet: int | None, present: Ints | None, prices_s: Floats | None, rounds: int
    ) -> Outings:
        """Return what `outings` does, at the present price of a change of route."""
        ends = self._ends(trips, present)
        turns, (out_s, in_s) = self._turns(ends, risk, CHOICES), self._nearest_depot_s(ends)
        left_s, back_s = trips.departure_s - out_s, risk.free_end_s + in_s
        pool, pools, tried = ends.pool, self.cost_model.pool.max() + 1, []
        prices_s = np.zeros((pools, len(MINUTES_S))) if prices_s is None else prices_s
        for number in range(rounds):
            saved_s = priced_s(back_s, pool, prices_s)[turns.before] - priced_s(left_s, pool, prices_s)[turns.after]
            onward = _assign(turns, saved_s - turns.extra_s, len(left_s))
            fleet_of_pool, begins, is_last = fleets_of_pools(pool, onward, pools), is_first(onward), onward < 0
            have_left = _count_by_minute(left_s[begins], fleet_of_pool[pool[begins]], pools)
            out = have_left - _count_by_minute(back_s[is_last], fleet_of_pool[pool[is_last]], pools)
            peaks = out.max(axis=1, keepdims=True)
            # Each fleet may have what the others leave. With no limit, the next round tries for 2% fewer.
            over = np.maximum(out - (np.maximum(fleet - peaks.sum() + peaks, 0) if fleet else peaks * 49 // 50), 0)
            extra_s = turns.extra_s[onward[turns.before] == turns.after].clip(0).sum() + (
                0 if fleet else BUS_S * peaks.sum()
            )
            bus_s = int(back_s[is_last].sum() - left_s[begins].sum())
            km = self.cost_model.km(trips.pattern, onward, int(out_s[begins].sum() + in_s[is_last].sum()))
            changes, excess = self.cost_model.route_changes(trips.pattern, onward), int(over.sum()) if fleet else 0
            tried.append(Outings(onward, bus_s, km, changes, float(extra_s), excess, prices_s))
            if not over.any():
                break
            rise_s = FIRST_PEAK_PRICE_S * 2**number * over.max(axis=1, keepdims=True) if fleet else BUS_S
            prices_s = prices_s + (over / np.maximum(over.sum(axis=1, keepdims=True), 1) * rise_s)[fleet_of_pool]
        return min(tried, key=lambda outings: (outings.excess, outings.bus_s + outings.extra_s))

    def blocks(self, trips: Spans, outings: Outings, present: Ints | None = None) -> CostedBlocks:
        """Join outings into blocks that keep `max_block_s`, and cost them.

        Args:
            present: By trip: the one that follows it now, or -1. An outing keeps the bus that it has, if it can.
        """
        onward = self._cut_to_longest_block(trips, outings.onward)
        return self.cost_model.cost(trips, self._join_at_depot(self._ends(trips, present), onward))

    def least_stands_s(self, trips: Spans, blocks: CostedBlocks) -> Ints:
        """Return, by trip, the least time that the rules allow between its end and the next trip of its block."""
        ends, before = self._ends(trips, None), np.arange(len(trips.pattern))
        is_own = self.cost_model.is_own(trips, before, blocks.onward)
        agencys_s = np.where(is_own, self.cost_model.own.stand_s[trips.source_trip], NO_TURN)
        return least_stands_s(ends, blocks.onward, blocks.deadhead_s, agencys_s)

    def least_bus_s(self, trips: Spans) -> int:
        """Return a lower bound on the bus time of any blocks for these trips, whatever their punctuality and depots.

        It is the cheapest assignment by time alone. If that is too large to solve, each trip takes its best turn.
        """
        ends, count = self._ends(trips, None), len(trips.pattern)
        is_small, (out_s, in_s) = count <= MOST_TRIPS_FOR_ALL_TURNS, self._nearest_depot_s(ends)
        turns = self._turns(ends, no_risk(trips), count if is_small else 0)
        left_s, back_s = trips.departure_s - out_s, trips.arrival_s + in_s
        saved_s = back_s[turns.before] - left_s[turns.after]
        if is_small:
            taken_s = saved_s[_assign(turns, saved_s.astype(np.float64), count)[turns.before] == turns.after]
        else:
            taken_s = np.zeros(count)
            np.maximum.at(taken_s, turns.before, saved_s)
        return int((back_s - left_s).sum() - taken_s.sum())

    def _ends(self, trips: Spans, present: Ints | None) -> TripEnds:
        """Gather what the rules and the terminals say of each trip."""
        pattern, berths = trips.pattern, self.cost_model.berths
        first_dwell_s, last_dwell_s = self.problem.end_dwells_s[:, pattern]
        layovers = self.layovers
        layover_s = layovers.least_s(pattern, trips.arrival_s - trips.departure_s)
        if self.rules.pad_layover:
            padded_s = layovers_s(self.problem, self.rules, pattern, trips.departure_s, trips.arrival_s)
            layover_s = np.maximum(layover_s, padded_s)
        return TripEnds(
            trips=trips,
            start=berths.start[pattern],
            end=berths.end[pattern],
            pool=self.cost_model.pool[pattern],
            group=2 * self.group[pattern] + self.kind_of_bus[trips.source_trip],
            route=self.route[pattern],
            route_change_s=self.route_change_s,
            before_s=first_dwell_s,
            after_s=np.maximum(layover_s, last_dwell_s),
            dwell_s=last_dwell_s,
            rests_after=layovers.rests_after[pattern],
            layover_binds=layovers.binds[pattern] & ~self.cost_model.own.is_linked[trips.source_trip],
            present=np.full(len(pattern), -1) if present is None else present,
            is_bound=self.cost_model.own.is_binding[trips.source_trip],
            drive_s=self.cost_model.drive_s,
            allowed_s=self.allowed_s,
        )

    def _nearest_depot_s(self, ends: TripEnds) -> tuple[Ints, Ints]:
        """Return, by trip, the drive to its start from the nearest depot, and that from its end to the nearest."""
        depots = self.cost_model.depots
        return depots.out_s.min(axis=0)[ends.start], depots.in_s.min(axis=0)[ends.end]

    def _turns(self, ends: TripEnds, risk: Risk, choices: int) -> PossibleTurns:
        """Return up to `choices` turns after each trip, none so long that the bus would go back to the depot."""
        out_s, in_s = self._nearest_depot_s(ends)
        longest_s = max(self.cost_model.longest_stand_s, int(out_s.max()) + int(in_s.max()))
        order = np.argsort(ends.trips.departure_s, kind="stable")
        return find_turns(ends, self.cost_model.own, risk, order, longest_s, choices)

    def _cut_to_longest_block(self, trips: Spans, onward: Ints) -> Ints:
        """Return `onward`, with each outing cut before the trip that would take it over `max_block_s`."""
        if self.rules.max_block_s is None:
            return onward
        onward, began_s = onward.copy(), trips.departure_s.copy()
        for trip in np.argsort(trips.departure_s, kind="stable"):
            if onward[trip] >= 0 and trips.arrival_s[onward[trip]] - began_s[trip] <= self.rules.max_block_s:
                began_s[onward[trip]] = began_s[trip]
            else:
                onward[trip] = -1
        return onward

    def _join_at_depot(self, ends: TripEnds, onward: Ints) -> Ints:
        """Return each trip's block. An outing takes the bus that it has now if that is back, or else the last in."""
        trips, (out_s, in_s) = ends.trips, self._nearest_depot_s(ends)
        outing_end = blocks_of(onward)  # by trip: the last of its outing
        first_trips = np.flatnonzero(is_first(onward))
        longest_block_s = self.rules.max_block_s or np.inf
        bus_of_end = np.empty(len(onward), np.int64)
        last_trip, began_s = np.empty((2, len(first_trips)), np.int64)  # by bus
        buses = 0
        for trip in first_trips[np.argsort(trips.departure_s[first_trips], kind="stable")]:
            before = last_trip[:buses]
            stand_s = trips.departure_s[trip] - trips.arrival_s[before]
            drive_s = ends.allowed_s[ends.end[before], ends.start[trip]]
            can_take_it = (
                (stand_s > np.maximum(self.cost_model.longest_stand_s, in_s[before] + out_s[trip]))
                & (drive_s >= 0)
                & (stand_s >= drive_s + ends.after_s[before] + ends.before_s[trip])
                & (
                    (ends.group[before] == ends.group[trip])
                    | self.cost_model.is_own(trips, before, np.full(buses, trip))
                )
                & (trips.arrival_s[outing_end[trip]] - began_s[:buses] <= longest_block_s)
            )
            if can_take_it.any():
                rank = np.where(ends.present[before] == trip, -1, stand_s)
                bus = int(np.argmin(np.where(can_take_it, rank, np.inf)))
            else:
                bus, buses = buses, buses + 1
                began_s[bus] = trips.departure_s[trip]
            last_trip[bus], bus_of_end[outing_end[trip]] = outing_end[trip], bus
        return bus_of_end[outing_end]


def _count_by_minute(times_s: Ints, fleet: Ints, fleets: int) -> Ints:
    """Return [fleet, one of `MINUTES_S`]: how many of these times are no later. Both arrays are by time."""
    cell = fleet * (len(MINUTES_S) + 1) + np.searchsorted(MINUTES_S, times_s)
    return np.cumsum(np.bincount(cell, minlength=fleets * (len(MINUTES_S) + 1)).reshape(fleets, -1)[:, :-1], axis=1)


def _assign(turns: PossibleTurns, saved_s: Floats, trips: int) -> Ints:
    """Return each trip's next, or -1, so that the chosen turns save the most. Whole seconds keep the sums exact."""
    saves = saved_s >= 1
    return best_assignment(firsts_of(turns.before[saves], trips), turns.after[saves], np.round(saved_s[saves]))
