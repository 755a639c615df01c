"""Works out when each scheduled trip really called at each of its stops.

There are three sources, and each fills only the trips that those before it left empty: reported stop visits, runs
found from positions, and the starts and ends in `trips_performed`.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, ranges
from pipeline.matching.assignment import StatedIds, assign_trips, trip_id_numbers
from pipeline.matching.records import Tracks, numbered
from pipeline.matching.runs import Runs, first_run_stops
from pipeline.network.patterns import Network
from pipeline.network.service import Service

FURTHEST_REPORT_S = 5400  # a visit that is further than this from its stated trip's time is not of that trip
LEAST_FITTING_SHARE = 0.8  # of a stated trip's visits; with fewer, the trip is wrong and none of them is believed


class Visits(NamedTuple):
    """The real times at the rows of a `Service`. They are NaN where no bus is known to have called."""

    vehicle_id: pl.Series  # by trip; null if it is not known
    arrival_s: Floats  # by row
    departure_s: Floats  # by row
    silence_s: Floats  # by row: 0 if the visit was itself recorded, else the time between the records on either side

    @property
    def is_made(self) -> Bools:
        """Whether a bus called, by row."""
        return np.isfinite(self.arrival_s)


def no_visits(service: Service) -> Visits:
    """Return empty visits for a service, to be filled in."""
    rows = len(service.leaves_s)
    return Visits(
        vehicle_id=pl.Series("vehicle_id", dtype=pl.String).extend_constant(None, service.trips.trips),
        arrival_s=np.full(rows, np.nan),
        departure_s=np.full(rows, np.nan),
        silence_s=np.full(rows, np.nan),
    )


def is_unvisited(service: Service, visits: Visits) -> Bools:
    """Return whether each trip has no visit at all."""
    return np.asarray(np.bincount(service.trip, visits.is_made, service.trips.trips) == 0)


def reported_rows(network: Network, service: Service, reported: pl.DataFrame) -> Ints:
    """Find the service's row for each reported stop visit, by its stated trip and its stop or stop sequence.

    Args:
        reported: The stop visits of `VehicleRecords`.

    Returns:
        The row of each visit, or -1 if it states no trip, or one that does not fit it.
    """
    rows = pl.DataFrame(
        {
            "trip": trip_id_numbers(service)[service.trip],
            "stop": network.stops["stop_id"].gather(network.stop[service.trips.calls(network.first_call)]),
            "sequence": service.stop_sequence,
            "due_s": service.leaves_s,
        }
    ).with_row_index("row")
    reported = reported.with_row_index("visit").with_columns(trip=numbered(reported["trip_id"], service.ids["trip_id"]))
    by_stop = reported.join(rows, left_on=["trip", "stop_id"], right_on=["trip", "stop"])
    by_sequence = reported.filter(pl.col("stop_id").is_null()).join(
        rows, left_on=["trip", pl.col("stop_sequence").cast(pl.Int64)], right_on=["trip", "sequence"], coalesce=False
    )
    # A trip may call at a stop twice. The stated sequence decides, and then the nearer time.
    has_other_sequence = pl.col("sequence").ne_missing(pl.col("stop_sequence"))
    best = (
        pl.concat([by_stop, by_sequence], how="diagonal")
        .with_columns(off_s=(pl.col("until_s") - pl.col("due_s")).abs())
        .filter(pl.col("off_s") <= FURTHEST_REPORT_S)
        .sort(has_other_sequence, "off_s", "row")
        .unique("visit", keep="first")
    )
    row = np.full(reported.height, -1)
    row[integers(best["visit"])] = best["row"]
    fitting_share = reported.with_columns(fits=row >= 0).select(pl.col("fits").mean().over("trip", "vehicle_id"))
    return np.where(fitting_share.to_series().to_numpy() >= LEAST_FITTING_SHARE, row, -1)


def add_reported(visits: Visits, service: Service, reported: pl.DataFrame, reported_row: Ints) -> None:
    """Write reported times into `visits` as they are, and interpolate the stops between two reports of one trip.

    Args:
        reported: Reports, with `vehicle_id`, `time_s` (the arrival) and `until_s` (the departure).
        reported_row: The service's row for each report, or -1 to leave it out.
    """
    by_row = (
        reported.with_columns(row=reported_row)
        .filter(reported_row >= 0)
        .group_by("row")
        .agg(pl.col("time_s").min(), pl.col("until_s").max(), pl.col("vehicle_id").min())
        .sort("row")
    )
    row = integers(by_row["row"])
    visits.arrival_s[row] = by_row["time_s"].to_numpy()
    visits.departure_s[row] = by_row["until_s"].to_numpy()
    visits.silence_s[row] = 0
    _interpolate_between(visits, service, row)
    drivers = by_row.with_columns(trip=service.trip[row]).drop_nulls("vehicle_id").unique("trip", keep="first")
    visits.vehicle_id.scatter(drivers["trip"], drivers["vehicle_id"])


def _interpolate_between(visits: Visits, service: Service, timed_rows: Ints) -> None:
    """Time the rows between two of a trip's `timed_rows`, which ascend, in proportion to the scheduled times."""
    gap_sizes = np.where(np.diff(service.trip[timed_rows]) == 0, np.diff(timed_rows) - 1, 0)
    rows = ranges(timed_rows[:-1] + 1, gap_sizes)
    before = np.repeat(timed_rows[:-1], gap_sizes)
    after = np.repeat(timed_rows[1:], gap_sizes)
    due_s = service.trips.times_s
    share = (due_s[rows] - due_s[before]) / np.maximum(due_s[after] - due_s[before], 1)
    taken_s = np.maximum(visits.arrival_s[after] - visits.departure_s[before], 1)
    visits.arrival_s[rows] = visits.departure_s[rows] = visits.departure_s[before] + share * taken_s
    visits.silence_s[rows] = taken_s


def add_runs(visits: Visits, network: Network, service: Service, tracks: Tracks, runs: Runs) -> float:
    """Assign runs to trips, and write their times into `visits` for the trips that have none yet.

    Args:
        runs: The candidate runs that were found from `tracks`.

    Returns:
        How well the runs fit this timetable: the total value of the assignment.
    """
    route_ids = network.patterns["route_id"].unique(maintain_order=True)
    stated = StatedIds(
        trip=numbered(tracks.stated["trip_id"], service.ids["trip_id"]),
        route=numbered(tracks.stated["route_id"], route_ids),
    )
    run_of_trip, fit = assign_trips(network, service, runs, stated)
    trip = np.flatnonzero((run_of_trip >= 0) & is_unvisited(service, visits))
    run = run_of_trip[trip]

    first_stop = first_run_stops(network, runs)
    run_stops = ranges(first_stop[run], np.diff(first_stop)[run])
    rows = service.rows_of(trip)
    visits.arrival_s[rows] = runs.arrival_s[run_stops]
    visits.departure_s[rows] = runs.departure_s[run_stops]
    visits.silence_s[rows] = runs.silence_s[run_stops]
    visits.vehicle_id.scatter(trip, tracks.vehicle_ids.gather(runs.vehicle[run]))

    as_driven = np.lexsort((runs.first_position[run], runs.vehicle[run]))
    _delay_first_arrivals(visits, service, trip[as_driven], runs.vehicle[run[as_driven]])
    return fit


def _delay_first_arrivals(visits: Visits, service: Service, trip: Ints, vehicle: Ints) -> None:
    """Keep a bus from arriving at a trip's first stop before it has ended the trip before. Departures do not move.

    `trip` and its `vehicle` are sorted by vehicle, and then in the order driven.
    """
    has_next = np.flatnonzero(np.diff(vehicle) == 0)
    last_row = service.trips.first_time[trip[has_next] + 1] - 1
    next_first_row = service.trips.first_time[trip[has_next + 1]]
    arrival_s = np.fmax(visits.arrival_s[next_first_row], visits.arrival_s[last_row])
    visits.arrival_s[next_first_row] = np.minimum(arrival_s, visits.departure_s[next_first_row])


def add_performed_trips(visits: Visits, service: Service, performed: pl.DataFrame) -> None:
    """Time the trips that still have no visits from their starts and ends, and interpolate the stops between.

    Args:
        performed: The trips of `VehicleRecords`.
    """
    trip = _scheduled_trips(service, performed)
    is_needed = np.append(is_unvisited(service, visits), False)[trip]  # an unknown trip is -1, and reads the False
    performed, trip = performed.filter(is_needed), trip[is_needed]
    starts = performed.with_columns(until_s="time_s")
    ends = performed.with_columns(time_s="until_s")
    first_rows = service.trips.first_time[trip]
    last_rows = service.trips.first_time[trip + 1] - 1
    add_reported(visits, service, pl.concat([starts, ends]), np.append(first_rows, last_rows))


def _scheduled_trips(service: Service, performed: pl.DataFrame) -> Ints:
    """Return the trip that has each performed trip's id, or -1. If several have, it is the one that leaves nearest."""
    scheduled = pl.DataFrame({"id": trip_id_numbers(service), "due_s": service.trips.departure_s}).with_row_index(
        "trip"
    )
    stated = performed.select("time_s", id=numbered(performed["trip_id"], service.ids["trip_id"])).with_row_index(
        "performed"
    )
    off_s = (pl.col("time_s") - pl.col("due_s")).abs()
    nearest = stated.join(scheduled, on="id").sort(off_s, "trip").unique("performed", keep="first")
    trip = np.full(performed.height, -1)
    trip[integers(nearest["performed"])] = nearest["trip"]
    return trip
