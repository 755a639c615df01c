"""A timetable as a scheduler holds it."""

from typing import NamedTuple, Self

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints


class PeriodTimetable(NamedTuple):
    """Trips by pattern and start. Each has the minutes of its period."""

    pattern: Ints
    source_trip: Ints  # the feed's trip that each is, or is a copy of
    start_s: Ints
    period: Ints
    is_fixed: Bools  # it stays exactly as it is published, and has a period of its own
    kept: Ints  # the trip of the starting plan that it was, or -1
    block: Ints
    offsets_s: Floats  # [period, timepoint]: the time since the start

    def take(self, trips: Ints) -> Self:
        """The draft with these trips, in this order."""
        return self._replace(**{name: getattr(self, name)[trips] for name in self._fields[:-1]})

    def in_order(self) -> Self:
        """The same trips, sorted again after their starts have moved."""
        return self.take(np.lexsort((self.start_s, self.pattern)))


def period_means(period: Ints, values: Floats, periods: int) -> Floats:
    """[period, column]: the mean of each column of `values` over the period's trips."""
    total = np.zeros((periods, values.shape[1]))
    np.add.at(total, period, values)
    return np.asarray(total / np.maximum(np.bincount(period, minlength=periods), 1)[:, None])


def whole_minutes(seconds: Floats) -> Floats:
    """To the nearest minute."""
    return np.asarray(60 * np.floor(seconds / 60 + 0.5))
