"""Wang et al.'s link times (section III-C): one-stop rides, derived segments, and the nearest neighbour.

The paper subtracts any two rides that begin at one stop in one interval. That is sound only on one
bus, so here they must begin within half a minute of each other.
"""

import numpy as np

from pipeline.foundation.arrays import Floats
from pipeline.inference.running_times.link_fit import LEAST_S, LinkSums
from pipeline.inference.running_times.stretches import Stretches, derived_stretches
from pipeline.network.links import QUARTER_S, QUARTERS, Traffic, without_overtaking

RECURSIONS = 3


def wang_sums(rides: Stretches, scheduled: Traffic) -> LinkSums:
    """Algorithms 1 and 2: the total and the count of the segments that span exactly one link."""
    count, total_s = np.zeros(scheduled.seconds.size), np.zeros(scheduled.seconds.size)
    segments = rides
    for _ in range(RECURSIONS):
        segments = derived_stretches(segments)
        segments = segments.take(segments.end_s >= segments.start_s)
        is_link = segments.to_call == segments.from_call + 1
        links, segments = segments.take(is_link), segments.take(~is_link)
        quarter = np.clip(links.start_s // QUARTER_S, 0, QUARTERS - 1).astype(np.int64)
        cell = scheduled.link[links.from_call] * QUARTERS + quarter
        count += np.bincount(cell, minlength=count.size)
        total_s += np.bincount(cell, links.end_s - links.start_s, count.size)
    return LinkSums(*(cells.reshape(-1, QUARTERS) for cells in (count, total_s, count)))


def wang_link_times(sums: LinkSums, scheduled: Traffic) -> Floats:
    """Each cell's mean. An empty cell takes the speed of the nearest one, in time or along a pattern."""
    scheduled_s = np.maximum(scheduled.seconds, LEAST_S)
    pace = np.divide(
        sums.weighted_s, sums.weight * scheduled_s, out=np.full(scheduled_s.shape, np.nan), where=sums.weight > 0
    )
    joined = (scheduled.link[:-1] >= 0) & (scheduled.link[1:] >= 0)
    before, after = np.arange(len(pace)), np.arange(len(pace))
    before[scheduled.link[1:][joined]] = scheduled.link[:-1][joined]
    after[scheduled.link[:-1][joined]] = scheduled.link[1:][joined]
    quarters = np.arange(QUARTERS)
    earlier, later = np.maximum(quarters - 1, 0), np.minimum(quarters + 1, QUARTERS - 1)
    for _ in range(QUARTERS):
        for neighbour in (pace[:, earlier], pace[:, later], pace[before], pace[after]):
            pace = np.where(np.isnan(pace), neighbour, pace)
    return without_overtaking(np.maximum(np.nan_to_num(pace, nan=1.0) * scheduled_s, LEAST_S))
