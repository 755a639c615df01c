"""One date's service as it is published: each trip's times, timepoints, id and block."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints, integers, owners, ranges
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable


@dataclass(frozen=True, eq=False)
class Service:
    """A timetable together with what a feed publishes about it: ids, blocks, dwells and timepoints.

    A `Timetable` is enough to score riders' waits. A `Service` is what buses are driven to. A row is one call of one
    trip, as in `trips.times_s`, which holds the arrivals. This is not GTFS's service_id, which is a set of dates.
    """

    trips: Timetable
    ids: pl.DataFrame  # [trip]: trip_id, block_id, by_headway (riders are told only how often it comes)
    leaves_s: Ints  # [row]: the departure time, which is later than the arrival where a dwell is timetabled
    is_timepoint: Bools  # [row]: whether the time is an exact one
    stop_sequence: Ints  # [row]: the feed's stop_sequence

    @cached_property
    def trip(self) -> Ints:
        """The trip of each row."""
        return owners(self.trips.first_time)

    @cached_property
    def next_in_block(self) -> Ints:
        """For each trip, the trip that the same bus drives next, or -1 if it is the last or has no block."""
        trips = self.ids.select("block_id", start=self.trips.departure_s, end=self.trips.arrival_s).with_row_index()
        following = trips.sort("start", "end", "index").with_columns(after=pl.col("index").shift(-1).over("block_id"))
        after = pl.when(pl.col("block_id").is_not_null()).then(pl.col("after").cast(pl.Int64)).fill_null(-1)
        return integers(following.sort("index").select(after).to_series())

    @cached_property
    def is_marked(self) -> Bools:
        """Whether the feed asks an early bus to wait at each row.

        It does where a dwell is timetabled, and at the timepoints of a trip whose stops are not all timepoints.
        """
        has_untimed_stops = ~np.logical_and.reduceat(self.is_timepoint, self.trips.first_time[:-1])
        return np.asarray((self.is_timepoint & has_untimed_stops[self.trip]) | (self.leaves_s > self.trips.times_s))

    @cached_property
    def timed_departures(self) -> Ints:
        """The rows at which punctuality is measured: the timepoints, except where a trip ends."""
        return np.setdiff1d(np.flatnonzero(self.is_timepoint), self.trips.first_time[1:] - 1, assume_unique=True)

    def rows_of(self, trips: Ints) -> Ints:
        """Return the rows of some trips, one trip after another.

        Args:
            trips: Indices of trips of this service.
        """
        return ranges(self.trips.first_time[trips], np.diff(self.trips.first_time)[trips])

    def take(self, trips: Ints) -> Self:
        """Return a service of some of the trips.

        Args:
            trips: Their indices, in the order wanted.
        """
        rows = self.rows_of(trips)
        return type(self)(
            self.trips.take(trips),
            self.ids[trips],
            self.leaves_s[rows],
            self.is_timepoint[rows],
            self.stop_sequence[rows],
        )

    def plus(self, other: Self) -> Self:
        """Return a service of these trips, followed by the other's."""
        return type(self)(
            trips=self.trips.plus(other.trips),
            ids=pl.concat([self.ids, other.ids]),
            leaves_s=np.append(self.leaves_s, other.leaves_s),
            is_timepoint=np.append(self.is_timepoint, other.is_timepoint),
            stop_sequence=np.append(self.stop_sequence, other.stop_sequence),
        )


def published(network: Network, trips: Timetable) -> Service:
    """Return trips as a `Service`, with the ids, blocks, dwells and timepoints of their source trips in the feed.

    The runs of a trip in frequencies.txt share its trip_id, and are given no block.
    """
    rows = network.rows_of(trips.source_trip)
    dwell_s = network.dwell_s[rows]
    dwell_s[trips.first_time[:-1]] = dwell_s[trips.first_time[1:] - 1] = 0
    is_run = pl.col("trip_id").is_duplicated()
    ids = network.trips.select("trip_id", pl.when(~is_run).then("block_id"), "by_headway")[trips.source_trip]
    return Service(trips, ids, trips.times_s + dwell_s, network.is_timepoint[rows], network.stop_sequence[rows])


def on_patterns_of(network: Network, other: Network, service: Service) -> Service:
    """Renumber another feed's service to this network's patterns, and sort it by pattern and departure.

    Args:
        network: The network whose pattern numbers are wanted. Trips on patterns that it lacks are left out.
        other: The network that the service was read from. If it is `network`, the service is returned as it is.
        service: The service on `other`. Its trips lose their `source_trip`, which becomes -1.
    """
    if other is network:
        return service
    numbers = dict(network.patterns.select("pattern_id", "pattern").rows())
    pattern = integers(other.patterns["pattern_id"].replace_strict(numbers, default=-1))[service.trips.pattern]
    trips = service.trips._replace(pattern=pattern, source_trip=np.full(len(pattern), -1))
    order = trips.order()
    renumbered = Service(trips, service.ids, service.leaves_s, service.is_timepoint, service.stop_sequence)
    return renumbered.take(order[pattern[order] >= 0])
