"""Estimates link times as Wang et al. do (section III-C): from one-stop rides, derived segments and nearest neighbours.

The paper's segments are our `Stretches`. It subtracts any two rides that begin at one stop in one interval. That is
sound only on one bus, so here they must begin within half a minute of each other.
"""

import numpy as np

from pipeline.foundation.arrays import Floats, Ints
from pipeline.inference.running_times.link_fit import LEAST_S, LinkSums
from pipeline.inference.running_times.stretches import Stretches, derived_stretches
from pipeline.network.links import QUARTER_S, QUARTERS, Traffic, without_overtaking

SUBTRACTIONS = 3  # derived segments that still span several links are subtracted again, up to this many times in all


def wang_sums(rides: Stretches, scheduled: Traffic) -> LinkSums:
    """Sum the times of the rides and derived segments that span exactly one link (the paper's Algorithms 1 and 2).

    Args:
        rides: A stretch for each ride with a tap-out.
        scheduled: The feed's link times. Only its numbering of the links is used.

    Returns:
        The sums, in which each segment has a weight of 1.
    """
    cell_count = scheduled.seconds.size
    count = np.zeros(cell_count)
    total_s = np.zeros(cell_count)
    segments = rides
    for _ in range(SUBTRACTIONS):
        segments = derived_stretches(segments)
        segments = segments.take(segments.end_s >= segments.start_s)
        is_one_link = segments.to_call == segments.from_call + 1
        one_link = segments.take(is_one_link)
        quarter = np.clip(one_link.start_s // QUARTER_S, 0, QUARTERS - 1).astype(np.int64)
        cell = scheduled.link[one_link.from_call] * QUARTERS + quarter
        count += np.bincount(cell, minlength=cell_count)
        total_s += np.bincount(cell, one_link.end_s - one_link.start_s, cell_count)
        segments = segments.take(~is_one_link)
    weight = count.reshape(-1, QUARTERS)
    return LinkSums(weight=weight, weighted_s=total_s.reshape(-1, QUARTERS), observations=weight)


def wang_link_times(sums: LinkSums, scheduled: Traffic) -> Floats:
    """Return [link, quarter hour]: the mean observed seconds.

    A cell with no observation takes the pace, which is the observed time over the scheduled, of the nearest cell that
    has one, in time or along a pattern. With none in reach, it keeps its scheduled time.
    """
    scheduled_s = np.maximum(scheduled.seconds, LEAST_S)
    unknown = np.full(scheduled_s.shape, np.nan)
    pace = np.divide(sums.weighted_s, sums.weight * scheduled_s, out=unknown, where=sums.weight > 0)

    link_before, link_after = _neighbouring_links(scheduled)
    earlier = np.maximum(np.arange(QUARTERS) - 1, 0)
    later = np.minimum(np.arange(QUARTERS) + 1, QUARTERS - 1)
    for _ in range(QUARTERS):  # each round spreads the known paces one cell further
        for neighbour_pace in (pace[:, earlier], pace[:, later], pace[link_before], pace[link_after]):
            pace = np.where(np.isnan(pace), neighbour_pace, pace)
    return without_overtaking(np.maximum(np.nan_to_num(pace, nan=1.0) * scheduled_s, LEAST_S))


def _neighbouring_links(traffic: Traffic) -> tuple[Ints, Ints]:
    """Return, for each link, one that comes before it on some pattern and one that comes after; or else itself."""
    is_consecutive = (traffic.link[:-1] >= 0) & (traffic.link[1:] >= 0)
    leading, following = traffic.link[:-1][is_consecutive], traffic.link[1:][is_consecutive]
    link_before = np.arange(len(traffic.seconds))
    link_before[following] = leading
    link_after = np.arange(len(traffic.seconds))
    link_after[leading] = following
    return link_before, link_after
