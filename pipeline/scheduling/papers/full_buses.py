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

MOST_PLANS = 20_000  # up to this many are all tried
STEP_MINUTES = (8, 4, 2, 1)  # by which the local search moves a departure
MOST_RIDES = 300_000_000  # that one line's search may work out; more finds a little more, and takes longer
WAIT_DECIMALS = 6  # total waits that agree this far differ only by rounding errors


class LineQueues(NamedTuple):
    """A line's riders, sorted by the position of their stop in the pattern, and then by the time that they come."""

    first: Ints  # [position]: where its riders begin, and lastly where all end
    alight: Ints  # [rider]: the position where they get off
    arrival_s: Floats  # [rider]: when they come to their stop


def queues_of(board: Ints, alight: Ints, arrival_s: Floats, positions: int) -> LineQueues:
    """Sort a line's riders into a queue at each stop.

    Args:
        board: [rider]: the position in the pattern where they get on.
        alight: [rider]: the position where they get off.
        arrival_s: [rider]: when they come to their stop, in seconds since midnight.
        positions: The number of stops in the pattern.
    """
    order = np.lexsort((arrival_s, board))
    return LineQueues(firsts_of(board, positions), alight[order], arrival_s[order])


@kernel
def total_wait_s(times_s: Floats, queues: LineQueues, capacity: float, slots: Ints) -> float:
    """Return the total wait of a line's riders, when they board in the order that they came until a bus is full.

    A rider who gets no bus within `GIVE_UP_S` counts as waiting that long.

    Args:
        times_s: [position, slot]: when that slot's bus is at that stop, in seconds since midnight.
        capacity: The most riders that a bus holds.
        slots: [trip]: the slot in which it leaves, ascending.
    """
    positions = len(times_s)
    next_rider = queues.first[:-1].copy()
    alighting = np.zeros(positions, np.int64)
    saved_s = 0.0  # against every rider giving up
    for slot in slots:
        load = 0
        for position in range(positions):
            load -= alighting[position]
            alighting[position] = 0
            bus_s = times_s[position, slot]
            rider = next_rider[position]
            while rider < queues.first[position + 1] and queues.arrival_s[rider] <= bus_s and load < capacity:
                if bus_s - queues.arrival_s[rider] < GIVE_UP_S:
                    load += 1
                    alighting[queues.alight[rider]] += 1
                    saved_s = saved_s + GIVE_UP_S - bus_s + queues.arrival_s[rider]
                rider += 1
            next_rider[position] = rider
    return GIVE_UP_S * len(queues.arrival_s) - saved_s


def with_full_buses(times_s: Floats, queues: LineQueues, capacity: float, slots: Ints) -> Ints:
    """Move a line's departures to lessen the total wait, given that full buses leave riders behind.

    Args:
        times_s: [position, slot]: when that slot's bus is at that stop, in seconds since midnight.
        capacity: The most riders that a bus holds.
        slots: [trip]: the plan to start from, ascending from the first slot of `times_s` to its last.

    Returns:
        The slots of as many trips, with the same first and last. They are the best if there are at most `MOST_PLANS`
        to choose from, and are otherwise no worse than `slots`.
    """
    last_slot = times_s.shape[1] - 1
    inner_slots = range(1, last_slot)
    inner_trips = len(slots) - 2
    if inner_trips > 0 and math.comb(len(inner_slots), inner_trips) <= MOST_PLANS:
        plans = [integers([0, *inner, last_slot]) for inner in combinations(inner_slots, inner_trips)]
        return min(
            [slots, *plans], key=lambda plan: round(total_wait_s(times_s, queues, capacity, plan), WAIT_DECIMALS)
        )
    leaves_nobody = total_wait_s(times_s, queues, capacity, slots) == total_wait_s(times_s, queues, np.inf, slots)
    if leaves_nobody:
        return slots
    work_per_trial = len(queues.alight) + len(slots) * len(times_s)
    return _local_search(times_s, queues, capacity, slots.copy(), MOST_RIDES // work_per_trial)


@kernel
def _local_search(times_s: Floats, queues: LineQueues, capacity: float, slots: Ints, trials: int) -> Ints:
    """Move one inner departure at a time while that lessens the wait, `trials` times at most, and return `slots`."""
    least_gain_s = 10.0**-WAIT_DECIMALS
    least_s = total_wait_s(times_s, queues, capacity, slots)
    has_moved = True
    while has_moved and trials > 0:
        has_moved = False
        for step in STEP_MINUTES:
            for trip in range(1, len(slots) - 1):
                old_slot = slots[trip]
                for new_slot in (old_slot - step, old_slot + step):
                    if trials > 0 and slots[trip - 1] < new_slot < slots[trip + 1]:
                        trials -= 1
                        slots[trip] = new_slot
                        wait_s = total_wait_s(times_s, queues, capacity, slots)
                        if wait_s < least_s - least_gain_s:
                            least_s = wait_s
                            has_moved = True
                            break
                        slots[trip] = old_slot
    return slots
