"""Which gaps a pattern's rules allow, and what each allowed one costs."""

from typing import NamedTuple

import numpy as np

from pipeline.arrays import Floats, Ints, kernel
from pipeline.scheduling.replanning.gains import WAITS
from pipeline.scheduling.rules import CLOCK_FACE_MINUTES

CROWDING_SPREAD = 0.25  # a load this share under capacity on average is over it on some days
EVENNESS = 1e-6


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
def pair_costs(barred: Floats, gain: Floats, boardings: Floats, load_share: Floats, crowding_price: float) -> Floats:
    """`load_share` turns a slot's boardings into its peak load, as a share of capacity."""
    costs = np.empty(barred.shape)
    for place in range(len(costs)):
        for gap in range(costs.shape[1]):
            known = min(gap, WAITS - 1)
            excess = max(boardings[place, known] * load_share[place] - 1 + CROWDING_SPREAD, 0) / (2 * CROWDING_SPREAD)
            crowding = excess * excess if excess < 1 else 2 * excess - 1
            costs[place, gap] = (
                barred[place, gap] - gain[place, known] + crowding_price * crowding + EVENNESS * gap * gap
            )
    return costs
