"""Trips with a time at every stop."""

from typing import NamedTuple, Self

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, firsts, firsts_of, ranges, stable_order


class Timetable(NamedTuple):
    """Trips as flat arrays. A trip's times are its departure from the first stop, then its arrival at each other."""

    pattern: Ints
    source_trip: Ints  # the feed's trip that this one is, or takes its headsign, shape and dwells from
    first_time: Ints
    times_s: Ints

    @property
    def trips(self) -> int:
        """The number of trips."""
        return len(self.pattern)

    @property
    def departure_s(self) -> Ints:
        """When each trip leaves its first stop."""
        return self.times_s[self.first_time[:-1]]

    @property
    def arrival_s(self) -> Ints:
        """When each trip reaches its last stop."""
        return self.times_s[self.first_time[1:] - 1]

    @property
    def hours(self) -> float:
        """The service hours: the running times of all trips, without layovers."""
        return int((self.arrival_s - self.departure_s).sum()) / 3600

    def take(self, trips: Ints | Bools) -> Self:
        """The trips that these indices, or this mask, pick."""
        sizes = np.diff(self.first_time)[trips]
        times_s = self.times_s[ranges(self.first_time[:-1][trips], sizes)]
        return type(self)(self.pattern[trips], self.source_trip[trips], firsts(sizes), times_s)

    def plus(self, other: Self) -> Self:
        """These trips, followed by the other's."""
        return type(self)(
            np.concatenate([self.pattern, other.pattern]),
            np.concatenate([self.source_trip, other.source_trip]),
            np.concatenate([self.first_time[:-1], other.first_time + self.first_time[-1]]),
            np.concatenate([self.times_s, other.times_s]),
        )

    def order(self) -> Ints:
        """The indices that sort the trips by pattern, and then by departure."""
        return np.lexsort((self.departure_s, self.pattern))

    def nearest(self, pattern: Ints, departure_s: Ints) -> Ints:
        """The trip of each pattern that leaves nearest to each time. The trips must be in `order`."""
        known, wanted = self.pattern << 32 | self.departure_s, pattern << 32 | departure_s
        after = np.minimum(np.searchsorted(known, wanted), self.trips - 1)
        before = np.maximum(after - 1, 0)
        return np.where(np.abs(wanted - known[before]) < np.abs(known[after] - wanted), before, after)

    def calls(self, first_call: Ints) -> Ints:
        """The call of each of `times_s`."""
        return ranges(first_call[self.pattern], np.diff(self.first_time))

    def by_call(self, first_call: Ints) -> tuple[Ints, Ints]:
        """The indices that sort `times_s` by call and then by time, and where each call's begin among them."""
        call = self.calls(first_call)
        return stable_order(call, self.times_s), firsts_of(call, int(first_call[-1]))
