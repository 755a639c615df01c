"""Links a card's rides into journeys, telling a change of bus from an errand."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.inference.journeys.destinations import CLOCK_SLACK_S, WALK_M_PER_S

LONGEST_CHANGE_M = 500.0
LONGEST_CHANGE_S = 4500
SPARE_S = 300  # a rider who let a bus go, with more than this in hand, was not waiting for it
CROWDED_S = 900  # but any wait up to this long may be a change, as the bus that they let go may have been full
LONGEST_OVERLAP_S = CLOCK_SLACK_S + CROWDED_S  # times are estimates, so a ride may seem to begin before the last ended
LEAST_PROGRESS = 0.5  # a ride goes back if it ends nearer to the last ride's origin than this share of where it began


class RideEnds(NamedTuple):
    """Where and when each ride began, or where and when each ended."""

    stop: Ints  # [ride]: the stop
    x_m: Floats  # [ride]: the stop's place to the east
    y_m: Floats  # [ride]: the stop's place to the north
    time_s: Ints  # [ride]: when the bus was there

    def take(self, rides: Ints) -> "RideEnds":
        """Return the ends of some of the rides.

        Args:
            rides: Their indices.
        """
        return RideEnds(self.stop[rides], self.x_m[rides], self.y_m[rides], self.time_s[rides])

    def metres_to(self, other: "RideEnds") -> Floats:
        """Return the straight distance from each of these places to the one with the same index in `other`."""
        apart_m = np.hypot(self.x_m - other.x_m, self.y_m - other.y_m)
        return np.where(self.stop == other.stop, 0.0, apart_m)  # a stop may have no coordinates


def link_rides(
    card_key: pl.Series, pattern: Ints, on: RideEnds, off: RideEnds, is_end_known: Bools, gap_s: Floats
) -> tuple[Ints, Ints]:
    """Group each card's rides into journeys.

    A ride continues the card's last one if the rider had only a short walk, took about the first bus that they could,
    changed to another pattern, and did not head back to where they came from.

    Args:
        card_key: [ride]: its card, or null. A ride with no card is a journey of its own.
        pattern: [ride]: its bus's pattern.
        on: Where and when each ride began.
        off: Where and when each ride ended.
        is_end_known: [ride]: whether its destination is more than a guess.
        gap_s: [ride]: the seconds between its bus and the one before that went its way.

    Returns:
        [ride]: the first ride of its journey; and [ride]: its own place in that journey, from 1.
    """
    by_card = (
        pl.DataFrame({"card_key": card_key, "time_s": on.time_s})
        .with_row_index("ride")
        .drop_nulls("card_key")
        .sort("card_key", "time_s", "ride")
    )
    in_order = integers(by_card["ride"])
    is_same_card = np.diff(integers(by_card["card_key"].rle_id())) == 0
    before, after = in_order[:-1][is_same_card], in_order[1:][is_same_card]

    between_s = on.time_s[after] - off.time_s[before]
    may_change = (between_s >= -LONGEST_OVERLAP_S) & (between_s <= LONGEST_CHANGE_S) & is_end_known[before]
    before, after, between_s = before[may_change], after[may_change], between_s[may_change]

    origin = on.take(before)
    change_place = on.take(after)
    walk_m = off.take(before).metres_to(change_place)
    waited_s = between_s - walk_m / WALK_M_PER_S
    goes_back = origin.metres_to(off.take(after)) < LEAST_PROGRESS * origin.metres_to(change_place)
    is_change = (
        (walk_m <= LONGEST_CHANGE_M)
        & (waited_s <= np.maximum(gap_s[after] + SPARE_S, CROWDED_S))
        & (pattern[before] != pattern[after])
        & ~(goes_back & is_end_known[after])
    )
    continues_journey = np.zeros(len(pattern), np.bool_)
    continues_journey[after[is_change]] = True
    return _number_legs(in_order, continues_journey)


def _number_legs(in_order: Ints, continues_journey: Bools) -> tuple[Ints, Ints]:
    """Return, for each ride, the first ride of its journey and its own leg number.

    Args:
        in_order: The rides that have a card, by card and then by time.
        continues_journey: [ride]: whether it is in the same journey as the one before it in that order.
    """
    place = np.arange(len(in_order))
    journey_start = np.maximum.accumulate(np.where(continues_journey[in_order], 0, place))
    first_ride = np.arange(len(continues_journey))
    first_ride[in_order] = in_order[journey_start]
    leg_number = np.ones(len(continues_journey), np.int64)
    leg_number[in_order] = place - journey_start + 1
    return first_ride, leg_number
