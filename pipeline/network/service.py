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
    """A timetable with all that a feed says of it. A row is one call of one trip, as in `trips.times_s`."""

    trips: Timetable
    ids: pl.DataFrame  # trip_id, block_id, by_headway: beside the trips
    leaves_s: Ints  # of each row, as are the next two
    is_timepoint: Bools
    stop_sequence: Ints

    @cached_property
    def trip(self) -> Ints:
        """The trip of each row."""
        return owners(self.trips.first_time)

    @cached_property
    def next_in_block(self) -> Ints:
        """The trip that the same bus drives next, or -1."""
        trips = self.ids.select("block_id", start=self.trips.departure_s, end=self.trips.arrival_s).with_row_index()
        following = trips.sort("start", "end", "index").with_columns(after=pl.col("index").shift(-1).over("block_id"))
        after = pl.when(pl.col("block_id").is_not_null()).then(pl.col("after").cast(pl.Int64)).fill_null(-1)
        return integers(following.sort("index").select(after).to_series())

    @cached_property
    def is_marked(self) -> Bools:
        """The rows at which the feed means a bus to wait: it stands there, or they are its trip's few timepoints."""
        has_others = ~np.logical_and.reduceat(self.is_timepoint, self.trips.first_time[:-1])
        return np.asarray((self.is_timepoint & has_others[self.trip]) | (self.leaves_s > self.trips.times_s))

    @cached_property
    def timed_departures(self) -> Ints:
        """The rows at which punctuality is measured: the timepoints, except where a trip ends."""
        return np.setdiff1d(np.flatnonzero(self.is_timepoint), self.trips.first_time[1:] - 1, assume_unique=True)

    def rows_of(self, trips: Ints) -> Ints:
        """The rows of these trips, end to end."""
        return ranges(self.trips.first_time[trips], np.diff(self.trips.first_time)[trips])

    def take(self, trips: Ints) -> Self:
        """The service that has only these trips, in this order."""
        rows = self.rows_of(trips)
        return type(self)(
            self.trips.take(trips),
            self.ids[trips],
            self.leaves_s[rows],
            self.is_timepoint[rows],
            self.stop_sequence[rows],
        )

    def plus(self, other: Self) -> Self:
        """These trips, followed by the other's."""
        rows = (
            np.append(getattr(self, name), getattr(other, name))
            for name in ("leaves_s", "is_timepoint", "stop_sequence")
        )
        return type(self)(self.trips.plus(other.trips), pl.concat([self.ids, other.ids]), *rows)


def published(network: Network, trips: Timetable) -> Service:
    """Some of the feed's own trips, as it has them. A run in frequencies.txt has no block."""
    rows = network.rows_of(trips.source_trip)
    dwell_s = network.dwell_s[rows]
    dwell_s[trips.first_time[:-1]] = dwell_s[trips.first_time[1:] - 1] = 0
    is_run = pl.col("trip_id").is_duplicated()
    ids = network.trips.select("trip_id", pl.when(~is_run).then("block_id"), "by_headway")[trips.source_trip]
    return Service(trips, ids, trips.times_s + dwell_s, network.is_timepoint[rows], network.stop_sequence[rows])


def on_patterns_of(network: Network, other: Network, service: Service) -> Service:
    """Another feed's service, with this network's numbers for its patterns. Trips on other patterns are left out."""
    if other is network:
        return service
    numbers = dict(network.patterns.select("pattern_id", "pattern").rows())
    pattern = integers(other.patterns["pattern_id"].replace_strict(numbers, default=-1))[service.trips.pattern]
    trips = service.trips._replace(pattern=pattern, source_trip=np.full(len(pattern), -1))
    order = trips.order()
    renumbered = Service(trips, service.ids, service.leaves_s, service.is_timepoint, service.stop_sequence)
    return renumbered.take(order[pattern[order] >= 0])
