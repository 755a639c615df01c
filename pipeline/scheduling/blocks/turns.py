"""The turns that a bus could make from each trip to a next one, and what each would cost beyond its time.

A turn costs more for driving empty or changing route, and what a late arrival is expected to cost the next trip. So
recovery time goes where a delay would hurt most.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel, kernel
from pipeline.scheduling.blocks.costs import OwnTurns
from pipeline.scheduling.blocks.own import Spans
from pipeline.scheduling.problem import Problem

# In seconds of a bus's time. Each buys simpler blocks, or blocks that are more like the last, at that price.
ROUTE_CHANGE_S, NEW_TURN_S = 120, 45
KEPT_TURN_S = 100_000.0  # what keeping a turn that must stay counts as saving
NO_TURN = 2**40
EMPTY_WEIGHT = 0.5  # driving costs this much more than standing
LATE_PRICE = 15.0  # a second's late start, in bus seconds, where nothing is known of the trip's riders
P85_DEVIATIONS = 1.04  # a normal distribution's 85th percentile
LOGISTIC_SCALE = 0.55  # of a logistic distribution whose standard deviation is 1


class Risk(NamedTuple):
    """How late each trip may end, and what a late start would cost it. Every array is by trip."""

    ends_s: Floats  # the mean time at which it really arrives
    spread_s: Floats  # the standard deviation of that
    price: Floats  # of each second by which it starts late, in seconds of a bus's time
    free_end_s: Ints  # when it would be published to end, if no next trip hurried it


class TripEnds(NamedTuple):
    """What decides whether one trip can follow another, as a kernel takes it."""

    trips: Spans
    start: Ints  # by trip: the berth where it begins
    end: Ints  # by trip: the berth where it ends
    pool: Ints  # by trip: those of one pool draw on the same buses
    group: Ints  # by trip: a turn that the agency does not make must stay within one, which is a part of a pool
    route: Ints  # by trip
    route_change_s: float  # what a turn on to another route is charged
    before_s: Ints  # by trip: how long its bus must stand before it
    after_s: Ints  # by trip: and after it
    dwell_s: Ints  # by trip: of that, what is not a layover
    rests_after: Bools  # by trip: whether its layover is due there. Of two trips with none due, the first takes it.
    layover_binds: Bools  # by trip: whether that holds even at the agency's own turn
    present: Ints  # by trip: the one that follows it in the blocks that are being replaced, or -1
    is_bound: Bools  # by trip: whether it keeps today's turn, whatever that costs
    drive_s: Ints  # [from berth, to berth]
    allowed_s: Ints  # the same, with -1 where the rules forbid the drive


class PossibleTurns(NamedTuple):
    """The turns that new blocks are chosen from, in the order of `before`. Every array is by turn."""

    before: Ints  # the trip that it follows
    after: Ints  # the trip that it leads to
    extra_s: Floats  # its cost beyond the time itself, in seconds of a bus's time


def no_risk(trips: Spans) -> Risk:
    """Return the risk of buses that keep to their times."""
    count = len(trips.pattern)
    return Risk(trips.arrival_s.astype(np.float64), np.ones(count), np.zeros(count), trips.arrival_s)


def usual_risk(problem: Problem, trips: Spans) -> Risk:
    """Return the trips' risk by the measured mean and spread of running times, with one price for all late starts."""
    if not problem.model.is_learned:
        return no_risk(trips)
    p85_pace, slot = problem.model.p85_pace, np.clip(trips.departure_s // 60, 0, problem.slots - 1)
    running_s = (problem.arrival_s - problem.departure_s)[trips.pattern, slot]
    pace = p85_pace[trips.pattern, np.minimum(slot // 60, p85_pace.shape[1] - 1)]
    return Risk(
        ends_s=(trips.departure_s + running_s).astype(np.float64),
        spread_s=np.maximum(running_s * (pace - 1) / P85_DEVIATIONS, 1),
        price=np.full(len(slot), LATE_PRICE),
        free_end_s=trips.arrival_s,
    )


@kernel
def find_turns(ends: TripEnds, own: OwnTurns, risk: Risk, order: Ints, longest_s: int, choices: int) -> PossibleTurns:
    """List the best few turns after each trip. The agency's own turns are allowed whatever the rules say.

    First come the trip's present turn, the agency's, and those back along its route; and then the cheapest others.

    Args:
        order: The trips, by departure.
        longest_s: The longest time between two trips that counts as a turn.
        choices: The most turns for each trip. With 0, each gets only its soonest.
    """
    trips, departures_s = ends.trips, ends.trips.departure_s[order]
    befores, afters, extras_s = [0][:0], [0][:0], [0.0][:0]  # empty, with types that Numba can tell
    after, extra_s, rank_s = np.empty(len(order), np.int64), np.empty(len(order)), np.empty(len(order))
    for trip in range(len(order)):
        count, source_trip = 0, trips.source_trip[trip]
        soonest = np.searchsorted(departures_s, max(trips.arrival_s[trip], trips.departure_s[trip] + 1))
        beyond = np.searchsorted(departures_s, trips.arrival_s[trip] + longest_s, side="right")
        for other in order[soonest:beyond]:
            stand_s = trips.departure_s[other] - trips.arrival_s[trip]
            drive_s = ends.drive_s[ends.end[trip], ends.start[other]]
            is_own = own.onward[source_trip] == trips.source_trip[other]
            is_allowed = (
                ends.allowed_s[ends.end[trip], ends.start[other]] >= 0 and ends.group[trip] == ends.group[other]
            )
            if is_own:
                drive_s = max(min(drive_s, own.stand_s[source_trip]), 0)
            elif ends.is_bound[trip] or ends.is_bound[other] or not is_allowed:
                continue
            if stand_s >= least_stand_s(ends, trip, other, drive_s, own.stand_s[source_trip] if is_own else NO_TURN):
                is_known = is_own or ends.present[trip] == other
                cost_s = _extra_cost_s(ends, risk, trip, other, drive_s) + NEW_TURN_S * (not is_known)
                after[count], extra_s[count] = other, 0.0 if ends.is_bound[trip] else cost_s
                if is_own and (own.is_linked[source_trip] or ends.is_bound[trip]):
                    extra_s[count] = -KEPT_TURN_S
                comes_first = is_known or (ends.route[trip] == ends.route[other] and drive_s <= ROUTE_CHANGE_S)
                rank_s[count] = stand_s + extra_s[count] - 10.0 * longest_s * comes_first
                count += 1
        best = np.argsort(rank_s[:count], kind="mergesort")[:choices] if choices else np.arange(min(count, 1))
        for place in best:
            befores.append(trip)
            afters.append(after[place])
            extras_s.append(extra_s[place])
    return PossibleTurns(np.array(befores), np.array(afters), np.array(extras_s))


@inner_kernel
def least_stand_s(ends: TripEnds, before: int, after: int, drive_s: int, agencys_s: int) -> int:
    """Return the least time that the rules allow between two trips of one bus.

    Args:
        drive_s: The empty drive between them.
        agencys_s: The time that the agency gives this very turn, or `NO_TURN`. It is enough, unless a layover binds.
    """
    rests = ends.rests_after[before] or not ends.rests_after[after]
    least_s = drive_s + (ends.after_s[before] if rests else ends.dwell_s[before]) + ends.before_s[after]
    return int(least_s if rests and ends.layover_binds[before] else min(least_s, agencys_s))


@kernel
def least_stands_s(ends: TripEnds, onward: Ints, drive_s: Ints, agencys_s: Ints) -> Ints:
    """Return `least_stand_s` for the turn after each trip. All arrays are by trip."""
    least_s = np.empty(len(onward), np.int64)
    for trip in range(len(onward)):
        least_s[trip] = least_stand_s(ends, trip, onward[trip], drive_s[trip], agencys_s[trip])
    return least_s


@inner_kernel
def _extra_cost_s(ends: TripEnds, risk: Risk, before: int, after: int, drive_s: int) -> float:
    """Return a turn's cost for the late start that it risks, its empty drive, and any change of route.

    The expected lateness is that of a logistic distribution, whose tail is more like a bus's than a normal one's.
    """
    scale_s = LOGISTIC_SCALE * risk.spread_s[before]
    behind = (risk.ends_s[before] + drive_s - ends.trips.departure_s[after]) / scale_s
    late_s = scale_s * (max(behind, 0.0) + math.log1p(math.exp(-abs(behind))))
    changes_route = ends.route[before] != ends.route[after]
    return float(risk.price[after] * late_s + EMPTY_WEIGHT * drive_s + ends.route_change_s * changes_route)
