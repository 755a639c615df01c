"""Recovers a day's buses: from vehicle positions where there are some, and from taps where there are none."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, owners, ranges
from pipeline.inference.buses.motion import fit_motion
from pipeline.inference.buses.rides import Rides
from pipeline.inference.buses.sightings import Sightings, complete_trips, sight_buses
from pipeline.inference.buses.tracking import RidesOnBuses, track_routes
from pipeline.inference.buses.trips import tie_buses, with_matched_trips
from pipeline.inference.running_times.link_fit import LinkSums
from pipeline.inference.running_times.stretches import derived_stretches, learn_link_times, ride_stretches
from pipeline.matching.day import Matched
from pipeline.matching.visits import CLOSE_S, Visits, is_unvisited, no_visits
from pipeline.network.links import Links, Traffic
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.network.timetable import Timetable

LINK_TIME_ROUNDS = 4  # of sharing stretches among links, and fitting link times to the shares
MOST_STRETCHES = 1_000_000  # for the first link times, which only have to tell the buses apart
SURE_RIDES_A_TRIP = 8  # a trip that usually has this many rides is all but sure to have some


@dataclass(frozen=True, eq=False)
class Recovered:
    """The day's buses, each with a time at every stop, and the timetable that they ran on."""

    service: Service  # that timetable
    trip: Ints  # [bus]: its trip in `service`; -1 if it fits none
    seen: Sightings  # the visits that taps or positions time, and those at which each ride began and ended
    buses: Timetable  # one trip for each bus, with its real times, which are indexed by visit
    time_sd_s: Floats  # [visit]: the standard deviation of its time
    traffic: Traffic  # the day's link times
    link_sums: LinkSums  # the link times that the buses show

    @cached_property
    def row(self) -> Ints:
        """[visit]: its row in `service`, or -1 if its bus fits no trip."""
        is_tied = self.trip >= 0
        tied_visits = ranges(self.buses.first_time[:-1][is_tied], np.diff(self.buses.first_time)[is_tied])
        row = np.full(len(self.buses.times_s), -1)
        row[tied_visits] = self.service.rows_of(self.trip[is_tied])
        return row

    def published(self, values: Ints | Bools) -> pl.Series:
        """Look up a column of the timetable for each visit.

        Args:
            values: [row of `service`]: the column, such as `service.leaves_s`.

        Returns:
            [visit]: its value, or null if its bus fits no trip.
        """
        return pl.Series(values).gather(pl.Series(self.row).replace(-1, None))


def recover_buses(
    rides: Rides, network: Network, links: Links, services: list[Service], matched: Matched | None
) -> Recovered:
    """Find the buses that ran on a day, the trip that each was, and its time at every stop.

    Rough link times from the rides serve to group the rides into buses. The buses then give better link times, with
    which the visits that nobody tapped at are filled in.

    Args:
        links: The network's links, whose scheduled times are the first guess.
        services: The timetables that the day may have run on. Without positions, the one that fits best is taken.
        matched: What the day's vehicle positions show, or None if it has none.
    """
    traffic = _rough_link_times(rides, links)
    motion, has_good_tap_out = fit_motion(rides, network, traffic)
    is_unmatched = rides.table["row"].is_null().to_numpy()
    tracked = track_routes(rides, network, motion, has_good_tap_out, is_tracked=is_unmatched)

    if matched is None:
        service, on_buses = _tie_to_best_service(rides, network, services, tracked)
    else:
        service = matched.service
        on_buses, _ = tie_buses(rides, network, service, tracked, is_free=is_unvisited(service, matched.visits))
        on_buses = with_matched_trips(rides, network, on_buses, matched)

    may_wait = np.bincount(service.trips.calls(network.first_call), service.is_marked, len(network.stop)) > 0
    seen = sight_buses(rides, network, on_buses, has_good_tap_out, may_wait)
    if matched is not None:
        seen = _timed_by_positions(seen, on_buses.trip, matched)

    traffic, link_sums = learn_link_times(seen.stretches(), links, traffic, LINK_TIME_ROUNDS)
    motion, _ = fit_motion(rides, network, traffic)
    buses, time_sd_s = complete_trips(seen, motion)
    return Recovered(service, on_buses.trip, seen, buses, time_sd_s, traffic, link_sums)


def _rough_link_times(rides: Rides, links: Links) -> Traffic:
    """Fit link times to an even sample of the rides with tap-outs, before their buses are known."""
    stretches = derived_stretches(ride_stretches(rides))
    count = len(stretches.end_s)
    sample = stretches.take(np.arange(0, count, 1 + count // MOST_STRETCHES))
    traffic, _ = learn_link_times(sample, links, links.scheduled, LINK_TIME_ROUNDS)
    return traffic


def _tie_to_best_service(
    rides: Rides, network: Network, services: list[Service], tracked: RidesOnBuses
) -> tuple[Service, RidesOnBuses]:
    """Return the timetable that the buses fit at least cost, and the buses tied to its trips."""
    ties = [
        tie_buses(rides, network, service, tracked, is_free=np.ones(service.trips.trips, np.bool_))
        for service in services
    ]
    best = int(np.argmin([cost for _, cost in ties]))
    on_buses, _ = ties[best]
    return services[best], on_buses


def _timed_by_positions(seen: Sightings, trip: Ints, matched: Matched) -> Sightings:
    """Return the sightings, with positions in place of taps on the trips that positions show. `trip` is each bus's.

    A visit counts as seen if there were positions close to it. On a trip with no such visit, every visit made does.
    """
    service, visits = matched.service, matched.visits
    bus = np.flatnonzero(np.append(~is_unvisited(service, visits), False)[trip])  # trip -1 looks up the False
    visit = ranges(seen.first_visit[bus], np.diff(seen.first_visit)[bus])
    row = service.rows_of(trip[bus])
    visit_trip = service.trip[row]

    is_close = visits.is_timed[row]
    trip_has_none_close = np.bincount(visit_trip, is_close, service.trips.trips)[visit_trip] == 0
    taps = seen.taps.copy()
    taps[visit] = is_close | (trip_has_none_close & visits.is_made[row])

    is_first_stop = row == service.trips.first_time[visit_trip]
    time_s = seen.time_s.copy()
    time_s[visit] = np.nan_to_num(np.where(is_first_stop, visits.departure_s[row], visits.arrival_s[row]))
    return replace(seen, taps=taps, time_s=time_s)


def as_visits(recovered: Recovered, vehicle_id: pl.Series) -> Visits:
    """Return the buses that fit a trip as stop visits, in the form that vehicle positions give.

    Args:
        vehicle_id: [ride]: the vehicle that its tap names, or null.

    Returns:
        One time for each row of the timetable, as its arrival and departure. It is NaN on a trip that no bus fits.
    """
    bus = owners(recovered.seen.first_visit)
    is_tied = recovered.row >= 0
    row = recovered.row[is_tied]
    visits = no_visits(recovered.service)
    visits.arrival_s[row] = visits.departure_s[row] = recovered.buses.times_s[is_tied]
    visits.silence_s[row] = _silences(recovered.seen.taps > 0, bus)[is_tied]

    rides = pl.DataFrame({"trip": _ride_trips(recovered), "vehicle_id": vehicle_id.cast(pl.String)})
    vehicles = rides.filter(pl.col("trip") >= 0).group_by("trip").agg(pl.col("vehicle_id").min())
    return visits._replace(vehicle_id=visits.vehicle_id.scatter(vehicles["trip"], vehicles["vehicle_id"]))


def _silences(is_seen: Bools, bus: Ints) -> Floats:
    """Return a `Visits.silence_s` for each visit, given whether it was seen, and its bus.

    It is 0 for a visit with taps, just long enough to count as interpolated for one between two such visits of its bus,
    and infinite for any other.
    """
    visit = np.arange(len(is_seen))
    before = np.maximum.accumulate(np.where(is_seen, visit, 0))
    after = np.minimum.accumulate(np.where(is_seen, visit, len(visit) - 1)[::-1])[::-1]
    is_between = is_seen[before] & is_seen[after] & (bus[before] == bus) & (bus[after] == bus)
    return np.select([is_seen, is_between], [0.0, CLOSE_S + 1.0], np.inf)


def _ride_trips(recovered: Recovered) -> Ints:
    """Return each ride's trip in the timetable, or -1."""
    return recovered.trip[owners(recovered.seen.first_visit)[recovered.seen.boarded]]


def rides_by_trip(recovered: Recovered) -> Ints:
    """Return the number of rides on each trip of the timetable."""
    ride_trip = _ride_trips(recovered)
    return np.bincount(ride_trip[ride_trip >= 0], minlength=recovered.service.trips.trips)


def would_have_taps(recovered: Recovered) -> Bools:
    """Return, for each trip of the timetable, whether it would surely have had taps if it had run.

    That is so where the trips before and after it on its pattern were busy. Such a trip with no tap was missed.
    """
    trips = recovered.service.trips
    counts = pl.DataFrame({"pattern": trips.pattern, "rides": rides_by_trip(recovered)})
    quieter_neighbour = pl.min_horizontal(pl.col("rides").shift(1), pl.col("rides").shift(-1)).over("pattern")
    return counts.select((quieter_neighbour >= SURE_RIDES_A_TRIP).fill_null(False)).to_series().to_numpy()
