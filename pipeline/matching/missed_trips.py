"""Tells a trip that was not run from one that the data could not have shown."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, owners
from pipeline.matching.records import VehicleRecords, numbered
from pipeline.matching.sort_keys import vehicle_time_key
from pipeline.matching.stated import is_named
from pipeline.matching.tracks import Tracks
from pipeline.matching.visits import Visits, is_unvisited
from pipeline.network.patterns import Network
from pipeline.network.service import Service

WHOLE_FLEET_SHARE = 0.6  # of the trips: no agency runs fewer, so records that show fewer are of some buses only
END_SHARE = 0.25  # of a trip's time at each end, in which a bus that is off its time may be on another trip


class TripVisibility(NamedTuple):
    """Whether the day's vehicle data could have shown each trip."""

    expected_vehicle_id: pl.Series  # by trip: the vehicle that drove it or its block; null if none is known
    is_silent: Bools  # by trip: it went unseen while its expected vehicle had stopped reporting
    would_show: Bools  # by trip: it would have been seen if it had run, so it was missed if it has no visits


def trip_visibility(
    network: Network, service: Service, visits: Visits, tracks: Tracks, rides: pl.DataFrame, records: VehicleRecords
) -> TripVisibility:
    """Work out which trips the data would have shown, and which were hidden by a vehicle that stopped reporting.

    Args:
        rides: The day's rides, whose `vehicle_id` and `board_s` show when a vehicle was in service.
        records: Says which trips were cancelled, and so missed, and which were performed, and so not missed.
    """
    expected_id = _expected_vehicles(service, visits)
    is_covered = _is_covered(network, service, visits)
    is_silent = is_covered & is_unvisited(service, visits) & _is_vehicle_silent(service, tracks, expected_id, rides)
    # A block of which nothing was seen may have a bus that reports nothing. So may a trip with no block, if the records
    # are plainly of a sample of the fleet.
    is_sample = (is_covered & ~is_unvisited(service, visits)).sum() < WHOLE_FLEET_SHARE * is_covered.sum()
    may_be_unequipped = expected_id.is_null().to_numpy() & (
        service.ids["block_id"].is_not_null().to_numpy() | is_sample
    )
    is_cancelled = is_named(service, records.cancelled)
    would_show = (is_covered & ~may_be_unequipped & ~is_silent) | is_cancelled
    return TripVisibility(expected_id, is_silent & ~is_cancelled, would_show & ~is_named(service, records.trips))


def _expected_vehicles(service: Service, visits: Visits) -> pl.Series:
    """Return the id of the vehicle that drove each trip, or else of the last to drive its block, or else the next."""
    trips = service.ids.select("block_id", vehicle_id=visits.vehicle_id, start_s=service.trips.departure_s)
    of_block = pl.col("vehicle_id").forward_fill().backward_fill().over("block_id", order_by="start_s")
    return trips.select(pl.when(pl.col("block_id").is_not_null()).then(of_block).otherwise("vehicle_id")).to_series()


def _is_covered(network: Network, service: Service, visits: Visits) -> Bools:
    """Return whether each trip lies between the day's first and last observed visits, on a route that has visits."""
    observed_s = visits.arrival_s[np.isfinite(visits.silence_s)]
    starts_after_first = service.trips.departure_s >= observed_s.min(initial=np.inf)
    ends_before_last = service.trips.arrival_s <= observed_s.max(initial=-np.inf)
    route = network.patterns["route_id"].rle_id().to_numpy()[service.trips.pattern]  # by trip
    visited_routes = route[service.trip[visits.is_made]]
    return np.asarray(starts_after_first & ends_before_last & np.isin(route, visited_routes))


def _is_vehicle_silent(service: Service, tracks: Tracks, expected_id: pl.Series, rides: pl.DataFrame) -> Bools:
    """Return whether each trip's expected vehicle sent no position during it, and yet may have been driving it.

    A vehicle whose farebox has taps on that day, but none during the trip, is taken not to have been driving it.
    """
    vehicle = numbered(expected_id, tracks.vehicle_ids)  # by trip
    ride_vehicle = numbered(rides["vehicle_id"], tracks.vehicle_ids)
    has_positions = _has_record_midway(service, vehicle, owners(tracks.positions.first), tracks.positions.time_s)
    has_taps = _has_record_midway(service, vehicle, ride_vehicle, rides["board_s"].to_numpy())
    has_farebox = np.isin(vehicle, ride_vehicle)
    return np.asarray((vehicle >= 0) & ~has_positions & (has_taps | ~has_farebox))


def _has_record_midway(service: Service, trip_vehicle: Ints, record_vehicle: Ints, record_s: Floats | Ints) -> Bools:
    """Return whether each trip's vehicle made a record in the middle part of the trip's scheduled time."""
    trips = service.trips
    margin_s = (trips.arrival_s - trips.departure_s) * END_SHARE
    record_key = np.sort(vehicle_time_key(record_vehicle, record_s), kind="stable")
    first_record = np.searchsorted(record_key, vehicle_time_key(trip_vehicle, trips.departure_s + margin_s))
    end_record = np.searchsorted(record_key, vehicle_time_key(trip_vehicle, trips.arrival_s - margin_s))
    return np.asarray(first_record < end_record)
