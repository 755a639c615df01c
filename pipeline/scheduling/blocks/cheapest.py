"""Blocks at least cost, as a sparse assignment of each trip to the next one that its bus drives.

A turn costs its time, more for driving empty or changing route, and what a late arrival is expected to cost the next
trip. So recovery goes where a delay would hurt most. A trip that is given no next one costs a drive to the depot and
another from it. The limit on buses is a Lagrangian price on the minutes in which too many are out.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts_of, inner_kernel, integers, kernel
from pipeline.scheduling.blocks.assignment import best_assignment
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks, OwnTurns
from pipeline.scheduling.blocks.fewest import layovers_s
from pipeline.scheduling.blocks.own import Spans, blocks_of, is_first
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import Rules

# In seconds of a bus's time. Each buys simpler blocks, or blocks that are more like the last, at that price.
ROUTE_CHANGE_S, NEW_TURN_S = 120, 45
EMPTY_WEIGHT = 0.5  # driving costs this much more than standing
BUS_S = 7200  # what one bus more at the peak costs, where no limit is set
FIRST_PEAK_PRICE_S, PEAK_ROUNDS = 450, 7  # the price of a bus over the limit doubles each round
CHOICES = 24  # turns for each trip; more would only cost time
LATE_PRICE = 15.0  # a second's late start, in bus seconds, where nothing is known of the trip's riders
P85_DEVIATIONS = 1.04
MINUTES_S = np.arange(-4 * 3600, 56 * 3600, 60)


class Risk(NamedTuple):
    """How late each trip may end, and what a late start would cost it."""

    ends_s: Floats  # the mean time at which it really arrives
    spread_s: Floats  # the standard deviation of that
    price: Floats  # of each second, in seconds of a bus's time
    free_end_s: Ints  # when it would be published to end, if no next trip hurried it


class TripEnds(NamedTuple):
    """Each trip's two ends, for the kernel."""

    trips: Spans
    start: Ints  # its berths
    end: Ints
    pool: Ints
    route: Ints
    before_s: Ints  # how long its bus must stand before it, and after it
    after_s: Ints
    present: Ints  # the trip that now follows it, or -1
    is_kept: Bools  # whether it keeps today's turns, whatever they cost
    drive_s: Ints  # [berth, berth]
    allowed_s: Ints  # the same, with -1 where the rules forbid it


class PossibleTurns(NamedTuple):
    """The turns that the assignment chooses from."""

    before: Ints
    after: Ints
    extra_s: Floats  # the cost beyond the time itself


class Outings(NamedTuple):
    """Trips in chains from the depot and back, and what those cost."""

    onward: Ints
    bus_s: int
    extra_s: float  # for empty running, changes of route and late starts
    excess: int  # bus minutes over the fleet
    prices_s: Floats  # of having a bus out at the top of each of `MINUTES_S`


def priced_s(times_s: Ints, prices_s: Floats) -> Floats:
    """Times on a clock that runs faster in dear minutes, so that the cost of having a bus out is a difference."""
    return np.asarray(times_s + np.append(0, np.cumsum(prices_s))[np.searchsorted(MINUTES_S, times_s)])


def usual_risk(problem: Problem, trips: Spans) -> Risk:
    """From the measured mean and spread of running times. Without those, buses are taken to keep to their times."""
    if not problem.model.is_learned:
        return Risk(trips.arrival_s * 1.0, np.ones(len(trips.pattern)), np.zeros(len(trips.pattern)), trips.arrival_s)
    slot = np.clip(trips.departure_s // 60, 0, problem.slots - 1)
    running_s = (problem.arrival_s - problem.departure_s)[trips.pattern, slot]
    pace = problem.model.p85_pace[trips.pattern, np.minimum(slot // 60, problem.model.p85_pace.shape[1] - 1)]
    spread_s = np.maximum(running_s * (pace - 1) / P85_DEVIATIONS, 1)
    return Risk(
        (trips.departure_s + running_s).astype(np.float64), spread_s, np.full(len(slot), LATE_PRICE), trips.arrival_s
    )


class Blocker:
    """Makes blocks for any trips of one problem, under one set of rules."""

    def __init__(self, problem: Problem, cost_model: BlockCostModel, rules: Rules) -> None:
        self.problem, self.cost_model, self.rules = problem, cost_model, rules
        table = rules.by_pattern(problem.network, problem.today)
        self.pool, self.route = integers(table["pool"]), integers(table["route_id"].rle_id())
        self.layover_s = integers(table["min_layover_s"])
        self.allowed_s = cost_model.berths.deadhead_s(rules.deadhead_m)

    def _ends(self, trips: Spans, present: Ints | None) -> TripEnds:
        pattern, berths = trips.pattern, self.cost_model.berths
        before_s, after_s = self.problem.end_dwells_s[:, pattern]
        layover_s = self.layover_s[pattern]
        if self.rules.pad_layover:
            layover_s = layovers_s(self.problem, self.rules, pattern, trips.departure_s, trips.arrival_s)
        return TripEnds(
            *(trips, berths.start[pattern], berths.end[pattern], self.pool[pattern], self.route[pattern]),
            *(before_s, np.maximum(layover_s, after_s), np.full(len(pattern), -1) if present is None else present),
            *(self.cost_model.own.is_binding[trips.source_trip], self.cost_model.drive_s, self.allowed_s),
        )

    def least_stands_s(self, trips: Spans, costed_blocks: CostedBlocks) -> Ints:
        """The least time between each trip and the next of its block."""
        ends, before = self._ends(trips, None), np.arange(len(trips.pattern))
        least_s = costed_blocks.deadhead_s + ends.after_s + ends.before_s[costed_blocks.onward]
        own_s = self.cost_model.own.stand_s[trips.source_trip]
        return np.where(
            self.cost_model.is_own(trips, before, costed_blocks.onward), np.minimum(least_s, own_s), least_s
        )

    def _pulls_s(self, ends: TripEnds) -> tuple[Ints, Ints]:
        """From the nearest depot to each trip, and back."""
        return self.cost_model.depots.out_s.min(axis=0)[ends.start], self.cost_model.depots.in_s.min(axis=0)[ends.end]

    def _turns(self, ends: TripEnds, risk: Risk, choices: int) -> PossibleTurns:
        longest_s = max(self.cost_model.longest_stand_s, sum(int(own.max()) for own in self._pulls_s(ends)))
        order = np.argsort(ends.trips.departure_s, kind="stable")
        return _find_turns(ends, self.cost_model.own, risk, order, longest_s, choices)

    def outings(
        self, trips: Spans, risk: Risk, fleet: int | None, present: Ints | None, prices_s: Floats | None, rounds: int
    ) -> Outings:
        """The cheapest that were found within the fleet, or else the nearest to it.

        `prices_s` are those of earlier outings of much the same trips, to start from.
        """
        ends = self._ends(trips, present)
        turns, (out_s, in_s) = self._turns(ends, risk, CHOICES), self._pulls_s(ends)
        left_s, back_s = trips.departure_s - out_s, risk.free_end_s + in_s
        prices_s, found = np.zeros(len(MINUTES_S)) if prices_s is None else prices_s, []
        for number in range(rounds):
            saved_s = priced_s(back_s, prices_s)[turns.before] - priced_s(left_s, prices_s)[turns.after]
            onward = _assign(turns, saved_s - turns.extra_s, len(left_s))
            starts_s, ends_s = np.sort(left_s[is_first(onward)]), np.sort(back_s[onward < 0])
            out = np.searchsorted(starts_s, MINUTES_S, "right") - np.searchsorted(ends_s, MINUTES_S, "right")
            over = np.maximum(out - (fleet or out.max() * 49 // 50), 0)
            extra_s = turns.extra_s[onward[turns.before] == turns.after].sum() + (0 if fleet else BUS_S * out.max())
            bus_s = int(ends_s.sum() - starts_s.sum())
            found.append(Outings(onward, bus_s, float(extra_s), int(over.sum()) if fleet else 0, prices_s))
            if not over.any():
                break
            prices_s = prices_s + over / over.sum() * (FIRST_PEAK_PRICE_S * 2**number * over.max() if fleet else BUS_S)
        return min(found, key=lambda own: (own.excess, own.bus_s + own.extra_s))

    def blocks(self, trips: Spans, outings: Outings, present: Ints | None = None) -> CostedBlocks:
        """Join outings into blocks."""
        onward = self._within_longest(trips, outings.onward.copy())
        return self.cost_model.cost(trips, self._through_the_depot(self._ends(trips, present), onward))

    def cheapest(self, trips: Spans, risk: Risk, fleet: int | None = None, present: Ints | None = None) -> CostedBlocks:
        """The cheapest blocks that were found within the fleet, or else the nearest to it."""
        return self.blocks(trips, self.outings(trips, risk, fleet, present, None, PEAK_ROUNDS if fleet else 2), present)

    def least_bus_s(self, trips: Spans) -> int:
        """A lower bound on the bus time of any blocks for these trips, whatever their punctuality and depots.

        It is the cheapest assignment by time alone. If that is too large to solve, each trip takes its best turn.
        """
        ends, count = self._ends(trips, None), len(trips.pattern)
        is_small, (out_s, in_s) = count <= 200 * CHOICES, self._pulls_s(ends)
        no_risk = Risk(np.zeros(count), np.ones(count), np.zeros(count), trips.arrival_s)
        turns = self._turns(ends, no_risk, count if is_small else 0)
        saved_s = (trips.arrival_s + in_s)[turns.before] - (trips.departure_s - out_s)[turns.after]
        best_s = np.zeros(count)
        if is_small:
            best_s = saved_s[_assign(turns, saved_s * 1.0, count)[turns.before] == turns.after]
        else:
            np.maximum.at(best_s, turns.before, saved_s)
        return int((trips.arrival_s + in_s - trips.departure_s + out_s).sum() - best_s.sum())

    def _within_longest(self, trips: Spans, onward: Ints) -> Ints:
        """Cut each outing before the trip that would take it over `max_block_s`."""
        if self.rules.max_block_s is not None:
            began_s = trips.departure_s.copy()
            for trip in np.argsort(trips.departure_s, kind="stable"):
                if onward[trip] >= 0 and trips.arrival_s[onward[trip]] - began_s[trip] <= self.rules.max_block_s:
                    began_s[onward[trip]] = began_s[trip]
                else:
                    onward[trip] = -1
        return onward

    def _through_the_depot(self, ends: TripEnds, onward: Ints) -> Ints:
        """Join outings into blocks. Each takes the bus that it has now if that is back, and else the last one in."""
        trips, (out_s, in_s), outing = ends.trips, self._pulls_s(ends), blocks_of(onward)
        heads = np.flatnonzero(is_first(onward))
        heads = heads[np.argsort(trips.departure_s[heads], kind="stable")]
        block, longest_s = np.empty(len(onward), np.int64), self.rules.max_block_s or np.inf
        last, began_s, buses = np.empty(len(heads), np.int64), np.empty(len(heads), np.int64), 0
        for head in heads:
            tails = last[:buses]
            stand_s, drive_s = (
                trips.departure_s[head] - trips.arrival_s[tails],
                ends.allowed_s[ends.end[tails], ends.start[head]],
            )
            fits = (
                (stand_s > np.maximum(self.cost_model.longest_stand_s, in_s[tails] + out_s[head]))
                & (drive_s >= 0)
                & (stand_s >= drive_s + ends.after_s[tails] + ends.before_s[head])
                & (ends.pool[tails] == ends.pool[head])
                & (trips.arrival_s[outing[head]] - began_s[:buses] <= longest_s)
            )
            if fits.any():
                bus = int(np.argmin(np.where(fits, np.where(ends.present[tails] == head, -1, stand_s), np.inf)))
            else:
                bus, began_s[buses], buses = buses, trips.departure_s[head], buses + 1
            last[bus], block[outing[head]] = outing[head], bus
        return block[outing]


def _assign(turns: PossibleTurns, saved_s: Floats, trips: int) -> Ints:
    """The next trip of each, or -1, so that the most is saved. Whole seconds keep the solver's sums exact."""
    useful = saved_s >= 1
    return best_assignment(firsts_of(turns.before[useful], trips), turns.after[useful], np.round(saved_s[useful]))


@inner_kernel
def _extra_s(ends: TripEnds, risk: Risk, before: int, after: int, drive_s: int) -> float:
    """The expected lateness is that of a logistic distribution, whose tail is more like a bus's than a normal one."""
    scale_s = 0.55 * risk.spread_s[before]
    over = (risk.ends_s[before] + drive_s - ends.trips.departure_s[after]) / scale_s
    late_s = scale_s * (max(over, 0.0) + math.log1p(math.exp(-abs(over))))
    changes_route = ends.route[before] != ends.route[after]
    return float(risk.price[after] * late_s + EMPTY_WEIGHT * drive_s + ROUTE_CHANGE_S * changes_route)


@kernel
def _find_turns(ends: TripEnds, own: OwnTurns, risk: Risk, order: Ints, longest_s: int, choices: int) -> PossibleTurns:
    """Each trip's present turn, the agency's, those back along its route, and then its cheapest others.

    With no `choices`, it is only the soonest.
    """
    trips, departures_s = ends.trips, ends.trips.departure_s[order]
    befores, afters, extras_s = [0][:0], [0][:0], [0.0][:0]
    after, extra_s, rank_s = np.empty(len(order), np.int64), np.empty(len(order)), np.empty(len(order))
    for trip in range(len(order)):
        count, source_trip = 0, trips.source_trip[trip]
        soonest = np.searchsorted(departures_s, max(trips.arrival_s[trip], trips.departure_s[trip] + 1))
        for other in order[soonest : np.searchsorted(departures_s, trips.arrival_s[trip] + longest_s, side="right")]:
            stand_s = trips.departure_s[other] - trips.arrival_s[trip]
            drive_s = ends.drive_s[ends.end[trip], ends.start[other]]
            least_s, is_own = (
                drive_s + ends.after_s[trip] + ends.before_s[other],
                own.onward[source_trip] == trips.source_trip[other],
            )
            if is_own:
                drive_s, least_s = (
                    max(min(drive_s, own.stand_s[source_trip]), 0),
                    min(least_s, own.stand_s[source_trip]),
                )
            elif (
                ends.is_kept[trip]
                or ends.allowed_s[ends.end[trip], ends.start[other]] < 0
                or ends.pool[trip] != ends.pool[other]
            ):
                continue
            if stand_s >= least_s:
                is_known = is_own or ends.present[trip] == other
                cost_s = _extra_s(ends, risk, trip, other, drive_s) + NEW_TURN_S * (not is_known)
                after[count], extra_s[count] = other, 0.0 if ends.is_kept[trip] else cost_s
                is_sure = is_known or (ends.route[trip] == ends.route[other] and drive_s <= ROUTE_CHANGE_S)
                rank_s[count] = stand_s + extra_s[count] - 10.0 * longest_s * is_sure
                count += 1
        best = np.argsort(rank_s[:count], kind="mergesort")[:choices] if choices else np.arange(min(count, 1))
        for place in best:
            befores.append(trip)
            afters.append(after[place])
            extras_s.append(extra_s[place])
    return PossibleTurns(np.array(befores), np.array(afters), np.array(extras_s))
