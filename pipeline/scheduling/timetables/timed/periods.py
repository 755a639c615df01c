"""Running-time periods: runs of consecutive trips that share their minutes between timepoints."""

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel

CHARGE_GROWTH = 1.5  # each time that there are too many periods


def find_periods(times_s: Floats, charge: float, most: int) -> Ints:
    """Part one pattern's trips into periods whose running times are alike, and return each trip's, from 0.

    Args:
        times_s: [trip, time to fit], with the trips in the order of their starts.
        charge: The squared seconds of misfit that each period must save. It is raised until there are few enough.
        most: The most periods.
    """
    times_s = np.ascontiguousarray(times_s)
    period = _optimal_partition(times_s, charge)
    while period[-1] >= most:
        charge *= CHARGE_GROWTH
        period = _optimal_partition(times_s, charge)
    return period


@kernel
def _optimal_partition(times_s: Floats, charge: float) -> Ints:
    """Return each trip's period, for the least squared error about the periods' means plus a charge for each.

    It is dynamic programming: best[end] = min over start of best[start] + squared error(start, end) + charge.
    """
    trips, columns = times_s.shape
    best, best_start = np.zeros(trips + 1), np.zeros(trips + 1, np.int64)
    for end in range(1, trips + 1):
        best[end] = np.inf
        sums, squares = np.zeros(columns), 0.0
        for start in range(end - 1, -1, -1):
            explained = 0.0  # the part of the squares that the means account for
            for column in range(columns):
                sums[column] += times_s[start, column]
                squares += times_s[start, column] ** 2
                explained += sums[column] ** 2 / (end - start)
            cost = best[start] + squares - explained + charge
            if cost < best[end]:
                best[end], best_start[end] = cost, start
    begins_period, first = np.zeros(trips, np.int64), trips
    while first > 0:
        first = best_start[first]
        begins_period[first] = 1
    return np.cumsum(begins_period) - 1
