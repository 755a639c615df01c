"""Links a card's rides into journeys, telling a change of bus from an errand."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.inference.journeys.destinations import CLOCK_SLACK_S, WALK_M_PER_S

LONGEST_CHANGE_M = 500.0
LONGEST_CHANGE_S = 4500
SPARE_S = 300  # a rider who let a bus go, with more than this in hand, was not waiting for it
CROWDED_S = 900  # unless the whole wait was shorter than this, as that bus may have been full
LEAST_PROGRESS = 0.5  # a ride that ends nearer to the journey's origin than this share of where it began goes back


class RideEnds(NamedTuple):
    """Where and when rides began, or ended."""

    stop: Ints
    x_m: Floats
    y_m: Floats
    time_s: Ints

    def metres_to(self, own: Ints, other: "RideEnds", theirs: Ints) -> Floats:
        """The straight distance from some of these places to some of the other's."""
        apart_m = np.hypot(self.x_m[own] - other.x_m[theirs], self.y_m[own] - other.y_m[theirs])
        return np.where(self.stop[own] == other.stop[theirs], 0.0, apart_m)


def link_rides(
    card_key: pl.Series, pattern: Ints, on: RideEnds, off: RideEnds, is_known: Bools, gap_s: Floats
) -> tuple[Ints, Ints]:
    """For each ride, the first ride of its journey, and its own place in that from 1.

    `is_known` says whether its destination is more than a guess. `gap_s` is the time since the bus before its own
    that went its way.
    """
    rides = pl.DataFrame({"card_key": card_key, "time_s": on.time_s}).with_row_index("ride").drop_nulls("card_key")
    rides = rides.sort("card_key", "time_s", "ride")
    ride, is_same_card = integers(rides["ride"]), np.diff(integers(rides["card_key"].rle_id())) == 0
    before, after = ride[:-1][is_same_card], ride[1:][is_same_card]
    between_s = on.time_s[after] - off.time_s[before]
    is_soon = (between_s >= -CLOCK_SLACK_S - CROWDED_S) & (between_s <= LONGEST_CHANGE_S) & is_known[before]
    before, after, between_s = before[is_soon], after[is_soon], between_s[is_soon]
    walk_m = off.metres_to(before, on, after)
    waited_s = between_s - walk_m / WALK_M_PER_S
    goes_back = on.metres_to(before, off, after) < LEAST_PROGRESS * on.metres_to(before, on, after)
    is_change = (
        (walk_m <= LONGEST_CHANGE_M)
        & (waited_s <= np.maximum(gap_s[after] + SPARE_S, CROWDED_S))
        & (pattern[before] != pattern[after])
        & ~(goes_back & is_known[after])
    )
    follows = np.zeros(len(pattern), np.bool_)
    follows[after[is_change]] = True
    head = np.maximum.accumulate(np.where(follows[ride], 0, np.arange(len(ride))))
    first, number = np.arange(len(pattern)), np.ones(len(pattern), np.int64)
    first[ride], number[ride] = ride[head], np.arange(len(ride)) - head + 1
    return first, number
