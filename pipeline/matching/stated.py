"""Acts on what vehicle records state about their trips: which departure, and whether it was in service or cancelled."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, owners
from pipeline.foundation.clock import DAY_S
from pipeline.matching.records import numbered
from pipeline.matching.runs import Runs, first_run_stops
from pipeline.matching.sort_keys import vehicle_time_key
from pipeline.matching.tracks import Tracks
from pipeline.network.patterns import Network
from pipeline.network.service import Service

SIGN_ON_S = 90  # a driver may sign on to a trip this long after leaving, or sign off this long before arriving


def trip_id_numbers(service: Service) -> Ints:
    """Return, for each trip, the first trip that has its id. All departures of a trip in frequencies.txt share one."""
    return numbered(service.ids["trip_id"], service.ids["trip_id"])


def stated_trips(service: Service, records: pl.DataFrame) -> Ints:
    """Return the one trip that each record names by `trip_id` and `trip_start_s`, or -1.

    An id alone names a trip, unless several departures share it. The start must then be one of theirs, to the minute.
    """
    id_of_trip = trip_id_numbers(service)
    trip = numbered(records["trip_id"], service.ids["trip_id"])
    is_shared = np.append(np.bincount(id_of_trip, minlength=len(id_of_trip)) > 1, False)[trip]  # -1 reads the False
    # Some files write 00:30 for 24:30.
    minute = (pl.col("start_s").cast(pl.Int64) % DAY_S // 60).alias("minute")
    departures = pl.DataFrame({"id": id_of_trip, "start_s": service.trips.departure_s}).with_row_index("trip")
    departures = departures.select("trip", "id", minute).unique(["id", "minute"], keep="none")
    stated = pl.DataFrame({"id": trip[is_shared], "start_s": records["trip_start_s"].filter(is_shared)})
    found = stated.select("id", minute).join(departures, on=["id", "minute"], how="left", maintain_order="left")
    picked = trip.copy()
    picked[is_shared] = integers(found["trip"].cast(pl.Int64).fill_null(-1))
    return picked


def nearest_departures(service: Service, id_number: Ints, start_s: Ints) -> Ints:
    """Return, for each item, the trip that has its id and leaves nearest to its start.

    Args:
        id_number: By item, a trip id that the service has, numbered as by `trip_id_numbers`.
        start_s: By item, when it left its first stop.
    """
    departures = pl.DataFrame({"id": trip_id_numbers(service), "start_s": service.trips.departure_s})
    departures = departures.cast(pl.Int64).with_row_index("trip").sort("start_s")
    items = pl.DataFrame({"id": id_number, "start_s": start_s}).cast(pl.Int64).with_row_index("item").sort("start_s")
    nearest = items.join_asof(departures, on="start_s", by="id", strategy="nearest", check_sortedness=False)
    return integers(nearest.sort("item")["trip"])


def is_named(service: Service, records: pl.DataFrame) -> Bools:
    """Return whether some record names each trip, by `trip_id` and `trip_start_s`."""
    return np.isin(np.arange(service.trips.trips), stated_trips(service, records))


def in_service_only(network: Network, tracks: Tracks, runs: Runs) -> Runs:
    """Take out of the runs each call that a vehicle made while its positions said that it was on no scheduled trip.

    A run explains less by the share of its calls that it loses. One that was not in service from any call to the next
    explains minus infinity, and so is never chosen.
    """
    if not tracks.stated["status"].count() or not len(runs.vehicle):
        return runs
    run = owners(first_run_stops(network, runs))  # by run stop
    timed = np.flatnonzero(np.isfinite(runs.arrival_s))
    timed_run, arrival_s, departure_s = run[timed], runs.arrival_s[timed], runs.departure_s[timed]
    vehicle = runs.vehicle[timed_run]

    midway_s = (departure_s[:-1] + arrival_s[1:]) / 2
    is_link_served = (np.diff(timed_run) == 0) & _is_in_service(tracks, vehicle[1:], midway_s)
    served_links = np.bincount(timed_run[1:], is_link_served, len(runs.vehicle))
    links = np.bincount(timed_run, minlength=len(runs.vehicle)) - 1

    is_call_served = np.append(is_link_served, False) | np.append(False, is_link_served)
    is_call_served |= _is_in_service(tracks, vehicle, arrival_s - SIGN_ON_S)
    is_call_served |= _is_in_service(tracks, vehicle, departure_s + SIGN_ON_S)
    is_lost = np.zeros(len(run), np.bool_)
    is_lost[timed] = ~is_call_served & (served_links[timed_run] > 0)
    return runs._replace(
        explained_m=np.where(served_links > 0, runs.explained_m * served_links / links, -np.inf),
        arrival_s=np.where(is_lost, np.nan, runs.arrival_s),
        departure_s=np.where(is_lost, np.nan, runs.departure_s),
        silence_s=np.where(is_lost, np.nan, runs.silence_s),
    )


def _is_in_service(tracks: Tracks, vehicle: Ints, time_s: Floats) -> Bools:
    """Return whether each vehicle was in service at a time, by the status of its nearest position.

    Args:
        vehicle: By item, the number of a vehicle that has positions.
        time_s: By item, the time that is asked about.
    """
    positions = tracks.positions
    position_key = vehicle_time_key(owners(positions.first), positions.time_s)
    after = np.searchsorted(position_key, vehicle_time_key(vehicle, time_s))
    before = np.maximum(after - 1, positions.first[vehicle])
    after = np.minimum(after, positions.first[vehicle + 1] - 1)
    nearest = np.where(time_s - positions.time_s[before] <= positions.time_s[after] - time_s, before, after)
    return np.asarray(tracks.stated["status"].is_null().to_numpy()[nearest])
