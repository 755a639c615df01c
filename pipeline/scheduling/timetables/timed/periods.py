"""Running-time periods: runs of consecutive trips that share their minutes between timepoints."""

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel


@kernel
def _segmented(features: Floats, charge: float) -> Ints:
    """Optimal partitioning: best[end] = min over start of best[start] + squared error(start, end) + charge."""
    trips = len(features)
    best, start_of = np.zeros(trips + 1), np.zeros(trips + 1, np.int64)
    for end in range(1, trips + 1):
        best[end], total, squares = np.inf, np.zeros(features.shape[1]), 0.0
        for start in range(end - 1, -1, -1):
            error = 0.0
            for column in range(features.shape[1]):
                total[column] += features[start, column]
                squares += features[start, column] ** 2
                error -= total[column] ** 2 / (end - start)
            if best[start] + squares + error + charge < best[end]:
                best[end], start_of[end] = best[start] + squares + error + charge, start
    begins, end = np.zeros(trips, np.int64), trips
    while end > 0:
        end = start_of[end]
        begins[end] = 1
    return np.cumsum(begins) - 1


def find_periods(times_s: Floats, charge: float, most: int) -> Ints:
    """The period of each of a pattern's trips, from 0. `times_s` is by trip, with a column for each time to fit."""
    period = _segmented(np.ascontiguousarray(times_s), charge)
    while period[-1] >= most:
        charge *= 1.5
        period = _segmented(np.ascontiguousarray(times_s), charge)
    return period
