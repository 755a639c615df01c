"""The best departures of one pattern, with the buses that they need at its two terminals.

A terminal's deficit is its departures so far less the buses that are ready there so far. It needs as
many buses as its greatest deficit. A pattern adds its count of departures to one deficit and, a
journey later, takes it from another. So a path whose state includes that count prices both exactly.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel

BAND_SLACK = 2  # slots that a trip may go beyond its band; more lets close trips move further, and takes longer


class Terminal(NamedTuple):
    """The penalty at one terminal: in each minute, `stiffness` times the square of any `excess` over 0."""

    excess: Floats  # by minute: its deficit, less its stock of buses, plus its multiplier in buses
    stiffness: float


class Turnaround(NamedTuple):
    """A pattern's two terminals, and when each of its buses is free again."""

    start: Terminal
    end: Terminal
    ready: Ints  # the minute at which each slot's bus can leave the end terminal again


@inner_kernel
def _penalty(terminal: Terminal, minute: int, more: int) -> float:
    return float(terminal.stiffness * max(terminal.excess[minute] + more, 0.0) ** 2)


@inner_kernel
def _holding(turn: Turnaround, slot: int, more: int) -> float:
    """The penalty for having sent out `more` buses than now by the end of a slot."""
    total = _penalty(turn.start, slot, more)
    for minute in range(turn.ready[slot], turn.ready[slot + 1]):
        total += _penalty(turn.end, minute, -more)
    return total


@kernel
def respace(
    now: Ints, first: int, pair_cost: Floats, trip_cost: Floats, turn: Turnaround, band: int
) -> tuple[Floats, Ints]:
    """The least cost of each number of trips within `band` of the present one, and the gaps for `trace`.

    Dynamic programming: best[k, j] = trip_cost[j] + min over g of best[k - 1, j - g] + pair_cost[j, g] + the
    penalty for having sent out k buses from slot j - g until j. Trip k stays between the present trips k - band and
    k + band.
    """
    size, widest = pair_cost.shape
    most = min(len(now) + band, size)
    sent = np.zeros(len(turn.ready), np.int64)
    for slot in now:
        sent[slot] += 1
    for slot in range(1, len(sent)):
        sent[slot] += sent[slot - 1]
    totals, gaps = np.full(most + 1, np.inf), np.empty((most + 1, size), np.int16)
    best, earlier, held = np.full(size, np.inf), np.empty(size), np.empty(size)
    best[0], low, high = trip_cost[first], 0, 0
    for trips in range(1, most + 1):
        if high == size - 1 and best[high] < np.inf:
            totals[trips] = best[high]
            for slot in range(first + high, len(sent) - 1):
                totals[trips] += _holding(turn, slot, trips - sent[slot])
        if trips == most:
            break
        next_low = max(now[trips - band] - first - BAND_SLACK if 0 <= trips - band < len(now) else 0, low + 1)
        next_high = min(now[trips + band] - first + BAND_SLACK, size - 1) if trips + band < len(now) - 1 else size - 1
        running = 0.0
        for place in range(low, max(next_high, high) + 1):
            held[place], earlier[size - 1 - place] = running, best[place] - running
            running += _holding(turn, first + place, trips - sent[first + place])
        for place in range(next_low, next_high + 1):
            least, least_gap, costs = np.inf, 0, pair_cost[place]
            before = earlier[size - 1 - place :]  # reversed, so that it runs the same way as the gaps
            for gap in range(max(place - high, 1), min(place - low + 1, widest)):
                cost = before[np.uint64(gap)] + costs[np.uint64(gap)]
                if cost < least:
                    least, least_gap = cost, gap
            best[place], gaps[trips + 1, place] = least + held[place] + trip_cost[first + place], least_gap
        if next_low > next_high:
            break
        low, high = next_low, next_high
    return totals, gaps


@kernel
def trace(gaps: Ints, first: int, trips: int) -> Ints:
    """The slots of the best plan with this many trips, traced back through the `gaps` of `respace`."""
    slots = np.empty(trips, np.int64)
    place = gaps.shape[1] - 1
    for trip in range(trips, 0, -1):
        slots[trip - 1] = first + place
        place -= gaps[trip, place]
    return slots
