"""A day's buses, from its positions where it has them and from its taps where it has not."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, owners, ranges
from pipeline.inference.buses.rides import Rides
from pipeline.inference.buses.sightings import Sightings, complete_trips, motion_of, sight_buses, track_routes
from pipeline.inference.buses.trips import tie_buses, with_matched
from pipeline.inference.running_times.link_fit import LinkSums
from pipeline.inference.running_times.stretches import derived_stretches, learn_link_times, ride_stretches
from pipeline.matching.day import Matched
from pipeline.matching.punctuality import CLOSE_S
from pipeline.matching.visits import Visits, no_visits
from pipeline.network.links import Links
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.network.timetable import Timetable

FASTEST_PACE = (
    0.55  # a bus that waited at a timepoint cannot have taken less than this share of the usual time after it
)
MOST_STRETCHES = 1_000_000  # for the first link times, which only have to tell the buses apart
SURE_RIDES_A_TRIP = 8  # a trip that usually has this many rides is all but sure to have some


@dataclass(frozen=True, eq=False)
class Recovered:
    """The day's buses, each with a time at every stop, and the timetable that they ran on."""

    service: Service
    trip: Ints  # of each bus, in that timetable; -1 if it fits none
    seen: Sightings
    buses: Timetable
    doubt_s: Floats  # the standard deviation of each time
    along_s: Floats  # the usual time from its pattern's start to each call
    link_sums: LinkSums

    @cached_property
    def row(self) -> Ints:
        """The timetable's row of each visit, or -1."""
        sizes, is_tied = np.diff(self.buses.first_time), self.trip >= 0
        row = np.full(len(self.buses.times_s), -1)
        row[ranges(self.buses.first_time[:-1][is_tied], sizes[is_tied])] = self.service.rows_of(self.trip[is_tied])
        return row

    def published(self, values: Ints | Bools) -> pl.Series:
        """A column of the timetable beside the visits, with null for a bus that fits no trip."""
        return pl.Series(values).gather(pl.Series(self.row).replace(-1, None))


def recover_buses(
    rides: Rides, network: Network, links: Links, services: list[Service], matched: Matched | None
) -> Recovered:
    """Without positions, the timetable that the buses fit best is taken for the one that ran."""
    stretches = derived_stretches(ride_stretches(rides))
    stretches = stretches.take(np.arange(0, len(stretches.end_s), 1 + len(stretches.end_s) // MOST_STRETCHES))
    traffic, _ = learn_link_times(stretches, links, links.scheduled, rounds=4)
    motion, believed = motion_of(rides, network, traffic)
    tracked = track_routes(rides, network, motion, believed, rides.table["row"].is_null().to_numpy())
    if matched:
        service = matched.service
        is_free = np.bincount(service.trip, matched.visits.is_made, service.trips.trips) == 0
        sorted_ = with_matched(rides, network, tie_buses(rides, network, service, tracked, is_free)[0], matched)
    else:
        ties = [tie_buses(rides, network, own, tracked, np.ones(own.trips.trips, np.bool_)) for own in services]
        best = int(np.argmin([cost for _, cost in ties]))
        service, sorted_ = services[best], ties[best][0]
    may_wait = np.bincount(service.trips.calls(network.first_call), service.is_marked, len(network.stop)) > 0
    seen = sight_buses(rides, network, sorted_, believed, may_wait)
    if matched:
        seen = _timed_by_positions(seen, sorted_.trip, matched)
    traffic, sums = learn_link_times(seen.stretches(), links, traffic, rounds=4)
    motion = motion_of(rides, network, traffic)[0]
    return Recovered(service, sorted_.trip, seen, *complete_trips(seen, motion), motion.along_s, sums)


def _timed_by_positions(seen: Sightings, trip: Ints, matched: Matched) -> Sightings:
    _, service, visits = matched
    made = np.append(np.bincount(service.trip, visits.is_made, service.trips.trips) > 0, False)
    bus = np.flatnonzero(made[trip])
    visit, row = ranges(seen.first_visit[bus], np.diff(seen.first_visit)[bus]), service.rows_of(trip[bus])
    is_close = visits.silence_s[row] <= CLOSE_S
    is_blind = np.bincount(service.trip[row], is_close, service.trips.trips)[service.trip[row]] == 0
    is_first = row == service.trips.first_time[service.trip[row]]
    taps, time_s = seen.taps.copy(), seen.time_s.copy()
    taps[visit] = is_close | (is_blind & visits.is_made[row])
    time_s[visit] = np.nan_to_num(np.where(is_first, visits.departure_s[row], visits.arrival_s[row]))
    return replace(seen, taps=taps, time_s=time_s)


def as_visits(found: Recovered, vehicle_id: pl.Series) -> Visits:
    """The buses as stop visits. `vehicle_id` is of each ride.

    Taps do not show when a bus left. It is taken to have waited for its time at a timepoint, as far as it can have.
    """
    service, seen, arrival_s = found.service, found.seen, found.buses.times_s * 1.0
    bus, visit, is_seen = owners(seen.first_visit), np.arange(len(arrival_s)), seen.taps > 0
    before = np.maximum.accumulate(np.where(is_seen, visit, 0))
    after = np.minimum.accumulate(np.where(is_seen, visit, len(visit) - 1)[::-1])[::-1]
    is_between = is_seen[before] & is_seen[after] & (bus[before] == bus) & (bus[after] == bus)
    silence_s = np.where(is_between, (CLOSE_S + 1.0) * ~is_seen, np.inf)
    following = np.append(after[1:], len(visit) - 1)[: len(visit)]
    usual_s = found.along_s[seen.call[following]] - found.along_s[seen.call]
    usual_s = np.minimum(usual_s, service.trips.times_s[found.row[following]] - service.leaves_s[found.row])
    is_bounded = is_seen[following] & (bus[following] == bus)
    latest_s = np.where(is_bounded, arrival_s[following] - FASTEST_PACE * usual_s, np.inf)
    due_s = np.where(found.published(service.is_marked).fill_null(False), service.leaves_s[found.row], 0)
    departure_s = np.maximum(arrival_s, np.minimum(due_s, latest_s))
    departure_s = np.maximum.accumulate(departure_s + bus * 2.0**20) - bus * 2.0**20
    arrival_s[1:] = np.where(np.diff(bus) == 0, np.maximum(arrival_s[1:], departure_s[:-1]), arrival_s[1:])

    visits, is_tied = no_visits(service), found.row >= 0
    for target, values in zip(visits[1:], (arrival_s, departure_s, silence_s), strict=True):
        target[found.row[is_tied]] = values[is_tied]
    drivers = pl.DataFrame({"trip": found.trip[bus[seen.boarded]], "vehicle_id": vehicle_id.cast(pl.String)})
    drivers = drivers.filter(pl.col("trip") >= 0).group_by("trip").agg(pl.col("vehicle_id").min())
    return visits._replace(vehicle_id=visits.vehicle_id.scatter(drivers["trip"], drivers["vehicle_id"]))


def would_have_taps(found: Recovered) -> Bools:
    """The trips whose neighbours on their pattern are busy, so that to have no tap is to have been missed."""
    trip = found.trip[owners(found.seen.first_visit)[found.seen.boarded]]
    trips = found.service.trips
    counts = pl.DataFrame({"pattern": trips.pattern, "rides": np.bincount(trip[trip >= 0], minlength=trips.trips)})
    around = pl.min_horizontal(pl.col("rides").shift(1), pl.col("rides").shift(-1)).over("pattern")
    return counts.select((around >= SURE_RIDES_A_TRIP).fill_null(False)).to_series().to_numpy()
