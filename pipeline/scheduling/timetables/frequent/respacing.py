"""Finds the best departures of one pattern by dynamic programming, counting the buses that they need.

A terminal's deficit is its departures so far less the buses that have become ready there so far, and a deficit over
its stock of buses is penalised. A pattern adds its count of departures to the deficit at its start and, a journey
later, takes it from the deficit at its end. So a path whose state includes that count prices both exactly.

A row is a slot counted from the pattern's first bus.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel

BAND_SLACK = 2  # slots that a trip may go beyond its band; more lets close trips move further, and takes longer


class TerminalPenalty(NamedTuple):
    """The penalty at one terminal: in each minute, `weight` times the square of any `excess` over 0."""

    excess: Floats  # [minute]: its deficit, less its stock, plus its Lagrange multiplier, all in buses
    weight: float


class Turnaround(NamedTuple):
    """The penalties at a pattern's two terminals, and when each of its buses is free again."""

    start: TerminalPenalty
    end: TerminalPenalty
    ready_minute: Ints  # [slot]: when that slot's bus can leave the end terminal; it has one slot to spare

    def without_penalties(self) -> "Turnaround":
        """Return a copy in which buses cost nothing."""
        return self._replace(start=self.start._replace(weight=0.0), end=self.end._replace(weight=0.0))


@inner_kernel
def _minute_penalty(terminal: TerminalPenalty, minute: int, extra_deficit: int) -> float:
    """Return a terminal's penalty in one minute, if its deficit were this much greater."""
    return float(terminal.weight * max(terminal.excess[minute] + extra_deficit, 0.0) ** 2)


@inner_kernel
def _slot_penalty(turnaround: Turnaround, slot: int, extra_trips: int) -> float:
    """Return the penalty at both terminals if, by the end of a slot, this many more trips had left than do now."""
    total = _minute_penalty(turnaround.start, slot, extra_trips)
    for minute in range(turnaround.ready_minute[slot], turnaround.ready_minute[slot + 1]):
        total += _minute_penalty(turnaround.end, minute, -extra_trips)
    return total


@kernel
def _trips_so_far(slots: Ints, size: int) -> Ints:
    """Return how many of the departures in `slots` have left by the end of each of `size` slots."""
    trips = np.zeros(size, np.int64)
    for slot in slots:
        trips[slot] += 1
    for slot in range(1, size):
        trips[slot] += trips[slot - 1]
    return trips


@inner_kernel
def _band_of(present: Ints, first_slot: int, last_row: int, trip: int, band: int) -> tuple[int, int]:
    """Return the first and last row in which a trip may leave: near the present trips `band` before and after it."""
    earlier, later = trip - band, trip + band
    low = present[earlier] - first_slot - BAND_SLACK if 0 <= earlier < len(present) else 0
    high = min(present[later] - first_slot + BAND_SLACK, last_row) if later < len(present) - 1 else last_row
    return low, high


@kernel
def respace(
    present: Ints, first_slot: int, pair_cost: Floats, trip_cost: Floats, turnaround: Turnaround, band: int
) -> tuple[Floats, Ints]:
    """Find the cheapest departures from a pattern's first bus to its last, for each number of trips.

    With best[k, j] the least cost of k trips of which the last leaves in row j:

        best[k, j] = trip_cost[j] + min over g of (best[k - 1, j - g] + pair_cost[j, g] + penalty(k - 1, j - g, j))

    where penalty(k, i, j) is that at both terminals for k trips having left, over the rows from i up to j.

    Args:
        present: [trip]: the slots in which the pattern leaves now, ascending. The deficits include these.
        first_slot: The slot of its first bus.
        pair_cost: [row, gap]: the cost of a departure `gap` slots after the one before. The last row is its last bus.
        trip_cost: [slot]: the cost of a departure, whatever the gap.
        band: Trip k stays between the present trips k - band and k + band.

    Returns:
        The least cost by [number of trips], infinite where there is no way; and for `trace_slots`, the gap before
        the last trip of each best[k, j], by [k, j].
    """
    rows, gaps = pair_cost.shape
    last_row = rows - 1
    most_trips = min(len(present) + band, rows)
    present_so_far = _trips_so_far(present, len(turnaround.ready_minute))
    total_cost = np.full(most_trips + 1, np.inf)
    best_gap = np.empty((most_trips + 1, rows), np.int16)

    best = np.full(rows, np.inf)  # best[trips, row], which is valid for the rows from `low` to `high`
    best[0] = trip_cost[first_slot]
    low = high = 0
    # penalty(k, i, j) = penalty_before[j] - penalty_before[i], so the innermost loop only adds two arrays. The one
    # that has best[i] - penalty_before[i] is stored backward, to run the same way as the gaps.
    penalty_before = np.empty(rows)
    net_best_reversed = np.empty(rows)
    for trips in range(1, most_trips + 1):
        if high == last_row and best[last_row] < np.inf:
            total_cost[trips] = best[last_row]
            for slot in range(first_slot + last_row, len(present_so_far) - 1):  # the rest of the day
                total_cost[trips] += _slot_penalty(turnaround, slot, trips - present_so_far[slot])
        if trips == most_trips:
            break
        next_low, next_high = _band_of(present, first_slot, last_row, trips, band)
        next_low = max(next_low, low + 1)
        if next_low > next_high:
            break

        penalty = 0.0
        for row in range(low, max(next_high, high) + 1):
            penalty_before[row] = penalty
            net_best_reversed[last_row - row] = best[row] - penalty
            penalty += _slot_penalty(turnaround, first_slot + row, trips - present_so_far[first_slot + row])

        for row in range(next_low, next_high + 1):
            net_best_by_gap = net_best_reversed[last_row - row :]
            cost_by_gap = pair_cost[row]
            least_cost, least_gap = np.inf, 0
            for gap in range(max(row - high, 1), min(row - low + 1, gaps)):
                # An unsigned index spares a test for a negative one.
                cost = net_best_by_gap[np.uint64(gap)] + cost_by_gap[np.uint64(gap)]
                if cost < least_cost:
                    least_cost, least_gap = cost, gap
            best[row] = least_cost + penalty_before[row] + trip_cost[first_slot + row]
            best_gap[trips + 1, row] = least_gap
        low, high = next_low, next_high
    return total_cost, best_gap


@kernel
def trace_slots(best_gap: Ints, first_slot: int, trips: int) -> Ints:
    """Return the slots of the cheapest departures that `respace` found, ascending.

    Args:
        best_gap: [number of trips, row], from `respace`.
        first_slot: The slot of the pattern's first bus.
        trips: The number of trips, which must have a finite cost.
    """
    slots = np.empty(trips, np.int64)
    row = best_gap.shape[1] - 1
    for trip in range(trips, 0, -1):
        slots[trip - 1] = first_slot + row
        row -= best_gap[trip, row]
    return slots
