"""Times the calls that a vehicle file reports outright: its stop visits, and the starts and ends of its trips."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers, ranges
from pipeline.matching.assignment import trip_id_numbers
from pipeline.matching.records import numbered
from pipeline.matching.visits import Visits, is_unvisited
from pipeline.network.patterns import Network
from pipeline.network.service import Service

FURTHEST_REPORT_S = 5400  # a visit that is further than this from its stated trip's time is not of that trip
LEAST_FITTING_SHARE = 0.8  # of a stated trip's visits; with fewer, the trip is wrong and none of them is believed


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
