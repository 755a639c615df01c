"""A timetable as a scheduler holds it: each trip has a start, and the running times of its period of the day."""

from typing import NamedTuple, Self

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints


class PeriodTimetable(NamedTuple):
    """A draft: trips by pattern and start. The trips of one period have the same minutes between timepoints."""

    pattern: Ints  # by trip
    source_trip: Ints  # by trip: the feed's trip that it is, or is a copy of
    start_s: Ints  # by trip
    period: Ints  # by trip: its row of `offsets_s`
    is_fixed: Bools  # by trip: whether it stays exactly as it is published. It then has a period of its own.
    kept: Ints  # by trip: the trip of the starting plan that it was, or -1
    block: Ints  # by trip
    offsets_s: Floats  # [period, timepoint]: the published time since the start

    def take(self, trips: Ints) -> Self:
        """Return the draft with some of its trips.

        Args:
            trips: Their numbers, in the order wanted. One that is repeated is copied.
        """
        return self._replace(**{name: getattr(self, name)[trips] for name in self._fields if name != "offsets_s"})

    def in_order(self) -> Self:
        """Return the same trips, sorted again by pattern and start after their starts have moved."""
        return self.take(np.lexsort((self.start_s, self.pattern)))


def period_means(period: Ints, values: Floats, periods: int) -> Floats:
    """Return [period, column]: the mean of each column over the period's trips, or 0 if it has none.

    Args:
        period: By trip.
        values: [trip, column].
        periods: The number of rows wanted.
    """
    total = np.zeros((periods, values.shape[1]))
    np.add.at(total, period, values)
    return np.asarray(total / np.maximum(np.bincount(period, minlength=periods), 1)[:, None])


def whole_minutes(seconds: Floats) -> Floats:
    """Round to the nearest minute, with half a minute going up.

    Args:
        seconds: Of any shape. The result is in seconds too.
    """
    return np.asarray(60 * np.floor(seconds / 60 + 0.5))
