"""Wang et al.'s capacity model (section IV-B), in which a full bus leaves riders for the next.

A bus's riders then depend on all the buses before it, so there is no shortest path. A small case is searched in full,
and a large one by moving a departure at a time.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts_of, integers, kernel
from pipeline.scheduling.scoring import GIVE_UP_S

MOST_PLANS = 20_000  # that are all tried
STEPS = (8, 4, 2, 1)  # minutes
MOST_RIDES = 300_000_000  # that one line's search may work out; more finds a little more, and takes longer


class LineQueues(NamedTuple):
    """A line's riders, by stop and by the time that they come."""

    first: Ints  # of each stop
    alight: Ints
    arrival_s: Floats


def queues_of(board: Ints, alight: Ints, arrival_s: Floats, stops: int) -> LineQueues:
    """`board` and `alight` are places in the pattern."""
    order = np.lexsort((arrival_s, board))
    return LineQueues(firsts_of(board, stops), alight[order], arrival_s[order])


@kernel
def total_wait_s(times_s: Floats, queues: LineQueues, capacity: float, slots: Ints) -> float:
    """Of all riders, when buses leave in these slots. Each waits for an hour at most."""
    waiting, offs, saved_s = queues.first[:-1].copy(), np.zeros(len(times_s), np.int64), 0.0
    for slot in slots:
        load = 0
        for stop in range(len(times_s)):
            load, offs[stop], rider, there_s = load - offs[stop], 0, waiting[stop], times_s[stop, slot]
            while rider < queues.first[stop + 1] and queues.arrival_s[rider] <= there_s and load < capacity:
                if there_s - queues.arrival_s[rider] < GIVE_UP_S:
                    load, saved_s = load + 1, saved_s + GIVE_UP_S - there_s + queues.arrival_s[rider]
                    offs[queues.alight[rider]] += 1
                rider += 1
            waiting[stop] = rider
    return GIVE_UP_S * len(queues.arrival_s) - saved_s


def with_full_buses(times_s: Floats, queues: LineQueues, capacity: float, slots: Ints) -> Ints:
    """As many departures as `slots`, between the same first and last, with the least wait that was found."""
    minutes, trips = times_s.shape[1], len(slots)
    if trips > 2 and math.comb(minutes - 2, trips - 2) <= MOST_PLANS:
        plans = (integers([0, *middle, minutes - 1]) for middle in combinations(range(1, minutes - 1), trips - 2))
        return min([slots, *plans], key=lambda plan: round(total_wait_s(times_s, queues, capacity, plan), 6))
    if total_wait_s(times_s, queues, capacity, slots) == total_wait_s(times_s, queues, np.inf, slots):
        return slots
    return _descended(
        times_s, queues, capacity, slots.copy(), MOST_RIDES // (len(queues.alight) + trips * len(times_s))
    )


@kernel
def _descended(times_s: Floats, queues: LineQueues, capacity: float, slots: Ints, trials: int) -> Ints:
    least_s, has_moved = total_wait_s(times_s, queues, capacity, slots), True
    while has_moved and trials > 0:
        has_moved = False
        for step in STEPS:
            for trip in range(1, len(slots) - 1):
                for slot in (slots[trip] - step, slots[trip] + step):
                    if trials > 0 and slots[trip - 1] < slot < slots[trip + 1]:
                        before, slots[trip], trials = slots[trip], slot, trials - 1
                        wait_s = total_wait_s(times_s, queues, capacity, slots)
                        if wait_s < least_s - 1e-6:
                            least_s, has_moved = wait_s, True
                            break
                        slots[trip] = before
    return slots
