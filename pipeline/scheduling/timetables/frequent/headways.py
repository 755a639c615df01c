"""Which gaps a pattern's rules allow, and what each allowed one costs."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel
from pipeline.scheduling.rules import CLOCK_FACE_MINUTES
from pipeline.scheduling.timetables.frequent.gains import WAITS

ROOMY, FULL = 0.7, 1.1  # loads vary, so a trip that is under capacity on average is over it on some days
OVERLOAD_SLOPE = 0.3  # for each busload over capacity; more evens out overloads that cannot be avoided, at longer waits
EVENNESS = 1e-6  # on the square of each gap: too small to cost a rider anything, it evens out hours with no riders


class Headways(NamedTuple):
    """One pattern's rules."""

    first: int  # slot, as is the next
    last: int
    shortest_s: int
    longest_s: int
    clock_face: bool
    departure_s: Ints  # of each slot
    todays_s: Ints  # today's departures: a longer gap among them may stay


@kernel
def allowed_gaps(rules: Headways) -> Floats:
    """[slot - first, gap]: 0 where a departure may follow the one `gap` slots before, and infinity elsewhere."""
    widest_s = rules.longest_s
    for trip in range(1, len(rules.todays_s)):
        widest_s = max(widest_s, rules.todays_s[trip] - rules.todays_s[trip - 1])
    size = rules.last - rules.first + 1
    barred = np.full((size, min(widest_s // 60 + 2, size)), np.inf, np.float32)
    for place in range(size):
        end_s, after = rules.departure_s[rules.first + place], len(rules.todays_s)
        for gap in range(1, min(barred.shape[1], place + 1)):
            gap_s = end_s - rules.departure_s[rules.first + place - gap]
            fits = rules.shortest_s <= gap_s
            if gap_s > rules.longest_s:
                while after > 0 and rules.todays_s[after - 1] >= end_s - gap_s // 2:
                    after -= 1
                fits = (
                    fits
                    and 0 < after < len(rules.todays_s)
                    and gap_s <= rules.todays_s[after] - rules.todays_s[after - 1]
                )
            if rules.clock_face and place < size - 1 and gap % 60:
                fits = fits and gap in CLOCK_FACE_MINUTES and place % gap == 0
            if fits:
                barred[place, gap] = 0
    return barred


@kernel
def crowding(load: float) -> float:
    """For a mean peak load as a share of capacity: about the chance of an overload, and more the worse it is."""
    rise = min(max((load - ROOMY) / (FULL - ROOMY), 0.0), 1.0)
    return rise * rise * (3 - 2 * rise) + OVERLOAD_SLOPE * max(load - 1, 0.0)


@kernel
def pair_costs(barred: Floats, gain: Floats, loads: Floats, crowding_price: float, relief: Floats) -> Floats:
    """[slot - first, gap]: the cost of a departure `gap` slots after the last: its crowding, less its gain.

    A rider who boards this pattern does not crowd another, and `relief` credits that for each slot. Without it a
    bus would dodge crowding by running just behind a rival.
    """
    costs = np.empty(barred.shape)
    for place in range(len(costs)):
        for gap in range(barred.shape[1]):
            known = min(gap, WAITS - 1)
            crowded = crowding_price * (crowding(loads[place, known]) - relief[place] * loads[place, known])
            costs[place, gap] = barred[place, gap] - gain[place, known] + crowded + EVENNESS * gap * gap
    return costs
