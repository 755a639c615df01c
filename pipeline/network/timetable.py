"""Trips with a time at every stop."""

from typing import NamedTuple, Self

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, firsts, firsts_of, ranges, stable_order


class Timetable(NamedTuple):
    """A set of trips with a time at every stop, as flat arrays.

    A row is one call of one trip. Trip `t` has the rows `first_time[t]:first_time[t + 1]`, one for each call of its
    pattern, in order. Its first row holds its departure, and each other row an arrival. Times are in seconds from the
    start of the service day, as in GTFS, and so may pass 24 hours. For dwells, ids and blocks, see `Service`.
    """

    pattern: Ints  # [trip]: its pattern in the network
    # [trip]: the trip of `Network.schedule` that it is, or takes its headsign, shape and dwells from; -1 if it comes
    # from another feed
    source_trip: Ints
    first_time: Ints  # [trip + 1]: where each trip's rows begin
    times_s: Ints  # [row]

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
        """The revenue hours: the running times of all trips, without layovers."""
        return int((self.arrival_s - self.departure_s).sum()) / 3600

    def take(self, trips: Ints | Bools) -> Self:
        """Return a timetable of some of the trips.

        Args:
            trips: Their indices, in the order wanted, or a mask by trip.
        """
        sizes = np.diff(self.first_time)[trips]
        times_s = self.times_s[ranges(self.first_time[:-1][trips], sizes)]
        return type(self)(self.pattern[trips], self.source_trip[trips], firsts(sizes), times_s)

    def plus(self, other: Self) -> Self:
        """Return a timetable of these trips, followed by the other's."""
        return type(self)(
            np.concatenate([self.pattern, other.pattern]),
            np.concatenate([self.source_trip, other.source_trip]),
            np.concatenate([self.first_time[:-1], other.first_time + self.first_time[-1]]),
            np.concatenate([self.times_s, other.times_s]),
        )

    def order(self) -> Ints:
        """Return the indices that sort the trips by pattern, and then by departure."""
        return np.lexsort((self.departure_s, self.pattern))

    def nearest(self, pattern: Ints, departure_s: Ints) -> Ints:
        """Return, for each query, the trip of its pattern that leaves nearest to its time. A tie goes to the later.

        The trips must be sorted as by `order`. If a pattern has no trips, the answer is a trip of another pattern.

        Args:
            pattern: [query]: the pattern to look in.
            departure_s: [query]: the time wanted at its first stop.
        """
        # With the pattern in the high bits, one binary search finds both the pattern and the time.
        known = self.pattern << 32 | self.departure_s
        wanted = pattern << 32 | departure_s
        after = np.minimum(np.searchsorted(known, wanted), self.trips - 1)
        before = np.maximum(after - 1, 0)
        return np.where(np.abs(wanted - known[before]) < np.abs(known[after] - wanted), before, after)

    def calls(self, first_call: Ints) -> Ints:
        """Return the network's call for each row.

        Args:
            first_call: [pattern + 1]: `Network.first_call`.
        """
        return ranges(first_call[self.pattern], np.diff(self.first_time))

    def by_call(self, first_call: Ints) -> tuple[Ints, Ints]:
        """Group the rows by call, in time order within each.

        Args:
            first_call: [pattern + 1]: `Network.first_call`.

        Returns:
            The sorted rows, and [call + 1] where each call's rows begin among them.
        """
        call = self.calls(first_call)
        return stable_order(call, self.times_s), firsts_of(call, int(first_call[-1]))
