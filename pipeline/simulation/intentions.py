"""What each rider means to do, having read the timetable or not."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, inner_kernel, kernel
from pipeline.network.boards import Boards, around
from pipeline.simulation.journeys import Journeys

CONNECTION_S = 60.0  # what a rider allows for a change, beyond the walk
FURTHEST_SHIFT_S = 7200.0  # nobody moves a journey by more


class Intentions(NamedTuple):
    """When each rider comes to their first stop, and the connections that they count on."""

    comes_s: Floats  # by journey
    plans: Bools  # by journey: whether its rider goes by the timetable
    counts_on_s: Floats  # by leg: the published departure; infinite for a first leg, and for a rider with no plan


@kernel
def intend(boards: Boards, journeys: Journeys) -> Intentions:
    """Work out when each rider comes to their stop under a timetable.

    A rider plans if a headway on their way is over their own limit, and otherwise comes when they want to go. One who
    plans takes the last bus that gets them there as soon as the first would. If no later bus does, they go earlier.
    """
    comes_s, plans = journeys.wanted_s.copy(), np.zeros(len(journeys.wanted_s), np.bool_)
    counts_on_s = np.full(len(journeys.pair), np.inf)
    leaves_s = np.empty(len(journeys.pair))  # by leg, on the itinerary that was last looked up
    for journey, wanted_s in enumerate(journeys.wanted_s):
        if np.isinf(journeys.plans_above_s[journey]):
            continue
        first, last = journeys.first_leg[journey], journeys.first_leg[journey + 1] - 1
        bus_before_s, longest_headway_s = _look_up(boards, journeys, journey, wanted_s, leaves_s)
        if longest_headway_s <= journeys.plans_above_s[journey]:
            continue
        plans[journey] = True

        earliest_s = wanted_s
        has_no_way = np.isinf(leaves_s[last]) or leaves_s[first] > wanted_s + FURTHEST_SHIFT_S
        while has_no_way and bus_before_s >= wanted_s - FURTHEST_SHIFT_S:
            bus_before_s = _look_up(boards, journeys, journey, bus_before_s, leaves_s)[0]
            earliest_s, has_no_way = -np.inf, np.isinf(leaves_s[last])
        if has_no_way:
            continue

        counts_on_s[first : last + 1] = leaves_s[first : last + 1]
        while last > first:  # try later first buses, for as long as they make the same last one
            _look_up(boards, journeys, journey, counts_on_s[first] + 1, leaves_s)
            if leaves_s[last] > counts_on_s[last]:
                break
            counts_on_s[first : last + 1] = leaves_s[first : last + 1]
        comes_s[journey] = max(earliest_s, counts_on_s[first] - journeys.margin_s[journey])
        counts_on_s[first] = np.inf
    return Intentions(comes_s, plans, counts_on_s)


@inner_kernel
def _look_up(boards: Boards, journeys: Journeys, journey: int, from_s: float, leaves_s: Floats) -> tuple[float, float]:
    """Look a journey up in the timetable: the first bus from a time, and then each first connection.

    Args:
        leaves_s: By leg. The journey's departures are written into it, with infinity where there is no bus.

    Returns:
        The departure of the bus before the first leg's, and the longest headway on the way.
    """
    bus_before_s, longest_headway_s, at_stop_s = -np.inf, 0.0, from_s
    for leg in range(journeys.first_leg[journey], journeys.first_leg[journey + 1]):
        is_first = leg == journeys.first_leg[journey]
        ready_s = at_stop_s if is_first else at_stop_s + journeys.walk_s[leg] + CONNECTION_S
        previous_s, leaves_s[leg], at_stop_s = around(boards, journeys.choices, journeys.pair[leg], ready_s)
        bus_before_s = previous_s if is_first else bus_before_s
        longest_headway_s = max(longest_headway_s, leaves_s[leg] - previous_s)
    return bus_before_s, longest_headway_s
