"""Finds the positions that no bus could have had: those that freeze, jump, or are of two buses with one id.

A *step* is the move from one position to the next. A *jump* is a few positions that go away and come back. A *strand*
is a chain of one id's positions that a single bus could have had.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, kernel

CAUSES = {
    "far_from_feed": "far from the feed's stops, as when coordinates are swapped or are another agency's",
    "frozen": "one place repeated while the bus drove on, as when a receiver loses its signal",
    "jump": "a jump away and back, as when a signal is reflected",
}
"""Each reason for which a position is passed over, with its likely cause."""

FURTHEST_FROM_FEED_M = 50_000  # beyond the box around all stops; no garage is further out
TOP_M_PER_S = 30.0  # as the crow flies
NOISE_M = 200.0  # by which two positions may seem further apart than they are
LONGEST_JUMP = 5  # positions

# A bus that pulls away.
PULLING_AWAY_M_PER_S2 = 1.2  # standing passengers bear no more
PULLING_AWAY_NOISE_M = 60.0
FAST_QUANTILE, FAST_MARGIN = 0.95, 1.5  # a vehicle's own top speed is this many times that of its faster steps
LEAST_TOP_M_PER_S = 14.0

# Buses that share an id.
MOST_SHARING = 4
LEAST_IMPOSSIBLE_STEPS = 20  # in a day, below which an id is surely of one bus
LEAST_STEADY_STEPS, LEAST_STEADY_SHARE = 20, 0.8  # of a real bus's steps; scattered noise has few steady ones
STEADY_STEP_S = 300
LEAST_EXTENT_M = 1000.0  # a wrong place that keeps coming back is no bus
FORESIGHT_S = 60.0  # for this long, a bus is expected to keep its speed and heading
OTHER_TRIP_M = 500.0  # stating another trip than a bus last did counts as being this far from it
IMPOSSIBLE_M = 1e7  # and a step that is impossible, as this far


class SortedPositions(NamedTuple):
    """Positions, sorted by vehicle and time."""

    vehicle: Ints  # by position
    time_s: Ints  # by position
    x_m: Floats  # by position
    y_m: Floats  # by position

    def take(self, indices: Ints | Bools) -> "SortedPositions":
        """Return some of the positions."""
        return SortedPositions(self.vehicle[indices], self.time_s[indices], self.x_m[indices], self.y_m[indices])


def is_far_from_feed(stops: pl.DataFrame) -> pl.Expr:
    """Return whether a position's `x_m` and `y_m` are far from all of these stops."""
    outside_m = [
        pl.max_horizontal(pl.lit(stops[axis].min()) - pl.col(axis), pl.col(axis) - pl.lit(stops[axis].max()))
        for axis in ("x_m", "y_m")
    ]
    return (pl.max_horizontal(outside_m) > FURTHEST_FROM_FEED_M).fill_null(False)


@kernel
def is_frozen(positions: SortedPositions) -> Bools:
    """Return whether each position repeats the place before it, in a stand that the bus cannot really have made.

    A stand is false if the next place is further than the bus could have got from rest. Its first position is true.
    """
    frozen = np.zeros(len(positions.vehicle), np.bool_)
    for first, end in _vehicle_ranges(positions):
        top_speed = _top_speed(positions, first, end)
        stand_start = first
        for here in range(first + 1, end):
            moved_m = _apart_m(positions, here - 1, here)
            if moved_m == 0:
                continue
            if moved_m > _reach_from_rest_m(positions.time_s[here] - positions.time_s[here - 1], top_speed):
                frozen[stand_start + 1 : here] = True
            stand_start = here
    return frozen


@kernel
def is_jump(positions: SortedPositions) -> Bools:
    """Return whether each position is one of a few in a row that make an impossible trip away and back."""
    jumps = np.zeros(len(positions.vehicle), np.bool_)
    for first, end in _vehicle_ranges(positions):
        before = first  # the last position that is believed
        while before < end - 1:
            after = before + 1 + _jump_after(positions, before, end)
            jumps[before + 1 : after] = True
            before = after
    return jumps


@kernel
def tell_buses_apart(positions: SortedPositions, stated_trip: Ints) -> Ints:
    """Find the vehicle ids that are in several places at once, and sort their positions into buses.

    Args:
        stated_trip: By position, a number for the trip that it states, or -1.

    Returns:
        By position: which of its id's buses it is of, from 1; or 0 if the id is of one bus.
    """
    bus = np.zeros(len(positions.vehicle), np.int64)
    for first, end in _vehicle_ranges(positions):
        if (
            sum([_is_impossible_step(positions, here - 1, here) for here in range(first + 1, end)])
            < LEAST_IMPOSSIBLE_STEPS
        ):
            continue
        strand = _follow_strands(positions, stated_trip, first, end)
        is_bus = np.array([_is_a_bus(positions, first + np.flatnonzero(strand == n)) for n in range(MOST_SHARING)])
        if is_bus.sum() > 1:
            # Stray positions go to the first bus, among whose own they are then found to be jumps.
            bus[first:end] = np.where(is_bus, np.cumsum(is_bus), 1)[strand]
    return bus


@kernel
def _follow_strands(positions: SortedPositions, stated_trip: Ints, first: int, end: int) -> Ints:
    """Give each of one id's positions to the strand that best foretells it, or to a new one if none can reach it."""
    strand = np.empty(end - first, np.int64)
    last = np.full(MOST_SHARING, -1)  # by strand: its latest position
    before_last = np.full(MOST_SHARING, -1)
    for here in range(first, end):
        # A new strand is opened only if none of the others can reach the position.
        miss_m = np.full(MOST_SHARING, IMPOSSIBLE_M)
        for n in np.flatnonzero(last >= 0):
            miss_m[n] = _miss_m(positions, before_last[n], last[n], here)
            miss_m[n] += OTHER_TRIP_M * (stated_trip[here] != stated_trip[last[n]])
            miss_m[n] += IMPOSSIBLE_M * _is_impossible_step(positions, last[n], here)
        best = np.argmin(miss_m)
        strand[here - first] = best
        before_last[best], last[best] = last[best], here
    return strand


@kernel
def _miss_m(positions: SortedPositions, before_last: int, last: int, here: int) -> float:
    """Return how far a position is from where a strand's last two foretell it, plus a metre for each second since."""
    since_s = positions.time_s[here] - positions.time_s[last]
    if since_s == 0:  # a bus reports once at a time
        return IMPOSSIBLE_M
    x_m, y_m = positions.x_m[last], positions.y_m[last]
    if before_last >= 0:
        steps_ahead = min(since_s, FORESIGHT_S) / max(positions.time_s[last] - positions.time_s[before_last], 1)
        x_m += (x_m - positions.x_m[before_last]) * steps_ahead
        y_m += (y_m - positions.y_m[before_last]) * steps_ahead
    return float(np.hypot(positions.x_m[here] - x_m, positions.y_m[here] - y_m) + since_s)


@kernel
def _is_a_bus(positions: SortedPositions, strand: Ints) -> bool:
    """Return whether a strand, given as indices into `positions`, reports steadily and goes somewhere."""
    steady_steps = 0
    for step in range(len(strand) - 1):
        then, now = strand[step], strand[step + 1]
        steady_steps += positions.time_s[now] - positions.time_s[then] <= STEADY_STEP_S and not _is_impossible_step(
            positions, then, now
        )
    if steady_steps < max(LEAST_STEADY_STEPS, LEAST_STEADY_SHARE * len(strand)):
        return False
    return bool(np.hypot(np.ptp(positions.x_m[strand]), np.ptp(positions.y_m[strand])) >= LEAST_EXTENT_M)


@kernel
def _jump_after(positions: SortedPositions, before: int, end: int) -> int:
    """Return how many positions after a believed one are a jump, or 0. The vehicle's positions stop at `end`."""
    for after in range(before + 2, min(before + 2 + LONGEST_JUMP, end)):
        first, last = before + 1, after - 1
        if first < last and not _is_impossible_step(positions, before, first):
            break
        detour_m = (
            _apart_m(positions, before, first) + _apart_m(positions, last, after) - _apart_m(positions, before, after)
        )
        taken_s = positions.time_s[first] - positions.time_s[before] + positions.time_s[after] - positions.time_s[last]
        if detour_m > NOISE_M + TOP_M_PER_S * taken_s:
            return after - first
    return 0


@kernel
def _top_speed(positions: SortedPositions, first: int, end: int) -> float:
    """Return the metres a second that one vehicle can be believed to reach, from how fast it went on this day."""
    speeds = [
        _apart_m(positions, here - 1, here) / max(positions.time_s[here] - positions.time_s[here - 1], 1)
        for here in range(first + 1, end)
    ]
    fast = np.quantile(np.array(speeds), FAST_QUANTILE) if speeds else 0.0
    return float(min(max(FAST_MARGIN * fast, LEAST_TOP_M_PER_S), TOP_M_PER_S))


@kernel
def _reach_from_rest_m(taken_s: float, top_speed: float) -> float:
    """Return how far a standing bus can seem to get in this time."""
    speeding_up_s = min(taken_s, top_speed / PULLING_AWAY_M_PER_S2)
    return PULLING_AWAY_M_PER_S2 * speeding_up_s**2 / 2 + top_speed * (taken_s - speeding_up_s) + PULLING_AWAY_NOISE_M


@kernel
def _is_impossible_step(positions: SortedPositions, then: int, now: int) -> bool:
    """Return whether no bus could get from one position to a later one."""
    return bool(
        _apart_m(positions, then, now) > NOISE_M + TOP_M_PER_S * (positions.time_s[now] - positions.time_s[then])
    )


@kernel
def _apart_m(positions: SortedPositions, one: int, other: int) -> float:
    """Return the straight distance between two positions."""
    return float(
        np.sqrt((positions.x_m[one] - positions.x_m[other]) ** 2 + (positions.y_m[one] - positions.y_m[other]) ** 2)
    )


@kernel
def _vehicle_ranges(positions: SortedPositions) -> list[tuple[int, int]]:
    """Return where each vehicle's positions begin, and where they end."""
    starts = np.flatnonzero(positions.vehicle[1:] != positions.vehicle[:-1]) + 1
    edges = np.concatenate((np.zeros(1, np.int64), starts, np.array([len(positions.vehicle)])))
    return [(edges[n], edges[n + 1]) for n in range(len(edges) - 1)]
