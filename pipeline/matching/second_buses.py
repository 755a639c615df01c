"""Finds the trips that took more than one run: where buses were swapped, two ran together, or one left its route.

After each trip has its best run, the runs that are left over are assigned again. A second run is believed in two cases:

- It makes the part of the trip on which the first was not seen. Then another bus took over, or the same bus came back
  from a long detour, and the trip's visits are those of both.
- It states the trip. Then an extra bus ran beside the first. The trip keeps the first's visits, and riders may have
  boarded either.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, ranges
from pipeline.matching.assignment import OVERLAP_S
from pipeline.matching.runs import Runs
from pipeline.matching.sort_keys import vehicle_time_key
from pipeline.matching.tracks import Tracks
from pipeline.matching.visits import Visits
from pipeline.network.service import Service

HANDOVER_STOPS = 2  # the most by which one bus's last stop and the other's first may differ
LONGEST_HANDOVER_S = 3600
LEAST_OWN_STOPS = 2  # that only the second run was seen at


class SeenPart(NamedTuple):
    """The part of each trip on which a bus was seen. A trip with none has NaN throughout."""

    first_row: Floats  # by trip
    last_row: Floats  # by trip
    start_s: Floats  # by trip: the departure from its first row
    end_s: Floats  # by trip: the arrival at its last row


def spare_runs(runs: Runs, tracks: Tracks, is_chosen: Bools) -> Ints:
    """Return the runs that their vehicles can have made beside the chosen ones, as they fall between those in time.

    Args:
        is_chosen: By run, whether it was given a trip.
    """
    time_s = tracks.positions.time_s
    start = vehicle_time_key(runs.vehicle, time_s[runs.first_position])
    end = vehicle_time_key(runs.vehicle, time_s[runs.last_position])
    # A run's positions take in the layovers at its ends, which it shares with its neighbours. Its middle is its own.
    middle = (start + end) / 2
    begun = np.searchsorted(np.sort(start[is_chosen]), middle)
    ended = np.searchsorted(np.sort(end[is_chosen]), middle)
    return np.flatnonzero(~is_chosen & (begun == ended))


def settle_second_buses(service: Service, first: Visits, second: Visits, states_trip: Bools) -> None:
    """Keep the second runs that are believed, and leave each bus of a shared trip only the part that it made.

    Args:
        first: The visits of each trip's best run. They are changed in place.
        second: The visits of the second run of some trips. They are changed in place.
        states_trip: By trip, whether its second run's positions state it.
    """
    is_same_bus = (first.vehicle_id == second.vehicle_id).fill_null(False).to_numpy()
    part, second_part = _seen_part(service, first), _seen_part(service, second)
    second_leads = _hands_over(second_part, part, is_same_bus)
    second_follows = _hands_over(part, second_part, is_same_bus)
    runs_beside = states_trip & ~is_same_bus & ~second_leads & ~second_follows
    is_believed = second_leads | second_follows | runs_beside
    _clear(second, ~is_believed[service.trip])
    second.vehicle_id.scatter(np.flatnonzero(~is_believed), None)

    # Neither bus is guessed to have gone on beyond where it was seen. The stop at which they met is the later bus's.
    row = np.arange(len(service.trip))
    for is_shared, (earlier, earlier_part), (later, later_part) in (
        (second_leads, (second, second_part), (first, part)),
        (second_follows, (first, part), (second, second_part)),
    ):
        is_later = row >= later_part.first_row[service.trip]
        _clear(earlier, is_shared[service.trip] & (is_later | (row > earlier_part.last_row[service.trip])))
        _clear(later, is_shared[service.trip] & ~is_later)


def hand_over_reported(service: Service, first: Visits, second: Visits, reported: pl.DataFrame, row: Ints) -> None:
    """Move to `second` the part of each trip that another bus than the trip's own reported, before it or after it.

    Args:
        reported: The stop visits of `VehicleRecords`.
        row: By report, the service's row that it times, or -1.
    """
    trip = service.trip[row[row >= 0]]
    reports = reported.filter(row >= 0).select("vehicle_id", trip=trip, row=row[row >= 0])
    is_own = pl.col("vehicle_id") == first.vehicle_id.gather(trip)
    own_row = pl.col("own_row")
    reports = reports.with_columns(own_row=pl.when(is_own).then("row")).with_columns(
        is_before=pl.col("row") < own_row.min().over("trip"), is_after=pl.col("row") > own_row.max().over("trip")
    )
    parts = (
        reports.drop_nulls("vehicle_id")
        .filter(pl.col("is_before") | pl.col("is_after"))
        .group_by("trip", "vehicle_id", "is_after")
        .agg(first_row=pl.col("row").min(), rows=pl.col("row").max() - pl.col("row").min() + 1)
        .sort("rows", "first_row")
        .unique("trip", keep="last")
        .sort("trip")
    )
    rows = ranges(integers(parts["first_row"]), integers(parts["rows"]))
    second.vehicle_id.scatter(parts["trip"], parts["vehicle_id"])
    for from_s, to_s in zip(first[1:], second[1:], strict=True):
        to_s[rows], from_s[rows] = from_s[rows], np.nan


def merge_buses(service: Service, first: Visits, second: Visits) -> tuple[Visits, pl.Series]:
    """Return the trips' visits, and the vehicle that made each row.

    A trip that was handed over has the visits of both its buses. One that both ran has those of the first alone.

    Args:
        first: The visits of each trip's first bus.
        second: Those of its second, if it had one.
    """
    both_ran = np.bincount(service.trip, first.is_made & second.is_made, service.trips.trips) > 0
    is_second = second.is_made & ~both_ran[service.trip]
    merged = Visits(
        first.vehicle_id,
        *(np.where(is_second, seconds, firsts) for firsts, seconds in zip(first[1:], second[1:], strict=True)),
    )
    vehicle_ids = pl.concat([first.vehicle_id, second.vehicle_id])
    return merged, vehicle_ids.gather(service.trip + is_second * service.trips.trips)


def _seen_part(service: Service, visits: Visits) -> SeenPart:
    """Return the first and the last row of each trip that were recorded or lie between records, with their times."""
    rows = np.flatnonzero(np.isfinite(visits.silence_s))
    part = SeenPart(*np.full((4, service.trips.trips), np.nan))
    trip = service.trip[rows]
    np.fmin.at(part.first_row, trip, rows)
    np.fmax.at(part.last_row, trip, rows)
    np.fmin.at(part.start_s, trip, visits.departure_s[rows])
    np.fmax.at(part.end_s, trip, visits.arrival_s[rows])
    return part


def _hands_over(earlier: SeenPart, later: SeenPart, is_same_bus: Bools) -> Bools:
    """Return, by trip, whether one part carries on from the other. A bus on a detour may have missed many stops."""
    stops_between = later.first_row - earlier.last_row
    meet = (stops_between >= -HANDOVER_STOPS) & ((stops_between <= HANDOVER_STOPS) | is_same_bus)
    own_stops = np.minimum(later.first_row - earlier.first_row, later.last_row - earlier.last_row)
    waited_s = later.start_s - earlier.end_s
    return np.asarray(
        meet & (own_stops >= LEAST_OWN_STOPS) & (waited_s >= -OVERLAP_S) & (waited_s <= LONGEST_HANDOVER_S)
    )


def _clear(visits: Visits, is_cleared: Bools) -> None:
    """Take some rows' visits away."""
    for times_s in (visits.arrival_s, visits.departure_s, visits.silence_s):
        times_s[is_cleared] = np.nan
