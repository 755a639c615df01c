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

    comes_s: Floats  # of each journey, as is the next
    plans: Bools
    counts_on_s: Floats  # the published departure of each later leg; infinite for a rider with no plan


@inner_kernel
def _follow(boards: Boards, journeys: Journeys, journey: int, at_s: float, leaves_s: Floats) -> tuple[float, float]:
    """Take the first bus from a time, and each first connection. Writes each leg's departure into `leaves_s`.

    Returns the departure before the first leg's, and the longest headway on the way.
    """
    earlier_s, longest_s = -np.inf, 0.0
    for leg in range(journeys.first_leg[journey], journeys.first_leg[journey + 1]):
        is_first = leg == journeys.first_leg[journey]
        ready_s = at_s if is_first else at_s + journeys.walk_s[leg] + CONNECTION_S
        before_s, leaves_s[leg], at_s = around(boards, journeys.choices, journeys.pair[leg], ready_s)
        earlier_s, longest_s = before_s if is_first else earlier_s, max(longest_s, leaves_s[leg] - before_s)
    return earlier_s, longest_s


@kernel
def intend(boards: Boards, journeys: Journeys) -> Intentions:
    """A rider plans if a headway on their way is over their own limit, and otherwise comes when they want to go.

    One who plans takes the last bus that gets them there as soon as the first would. If none does, they go earlier.
    """
    comes_s, plans = journeys.wanted_s.copy(), np.zeros(len(journeys.wanted_s), np.bool_)
    counts_on_s, trial_s = np.full(len(journeys.pair), np.inf), np.empty(len(journeys.pair))
    for journey, wanted_s in enumerate(journeys.wanted_s):
        if np.isinf(journeys.plans_above_s[journey]):
            continue
        first, last = journeys.first_leg[journey], journeys.first_leg[journey + 1] - 1
        earlier_s, longest_s = _follow(boards, journeys, journey, wanted_s, trial_s)
        if longest_s <= journeys.plans_above_s[journey]:
            continue
        plans[journey], earliest_s = True, wanted_s
        is_lost = np.isinf(trial_s[last]) or trial_s[first] > wanted_s + FURTHEST_SHIFT_S
        while is_lost and earlier_s >= wanted_s - FURTHEST_SHIFT_S:
            earlier_s, earliest_s = _follow(boards, journeys, journey, earlier_s, trial_s)[0], -np.inf
            is_lost = np.isinf(trial_s[last])
        if is_lost:
            continue
        counts_on_s[first : last + 1] = trial_s[first : last + 1]
        while last > first:
            _follow(boards, journeys, journey, counts_on_s[first] + 1, trial_s)
            if trial_s[last] > counts_on_s[last]:
                break
            counts_on_s[first : last + 1] = trial_s[first : last + 1]
        comes_s[journey], counts_on_s[first] = max(earliest_s, counts_on_s[first] - journeys.margin_s[journey]), np.inf
    return Intentions(comes_s, plans, counts_on_s)
