"""Times the calls that a vehicle file reports outright, and says why any such report is not used."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints, firsts_of, integers, ranges
from pipeline.matching.records import numbered
from pipeline.matching.report_chains import LONGEST_JUMP_S, Candidates, best_chains
from pipeline.matching.stated import nearest_departures, stated_trips
from pipeline.matching.visits import CLOSE_S, Visits
from pipeline.network.patterns import Network
from pipeline.network.service import Service

FURTHEST_REPORT_S = 5400  # a visit that is further than this from its stated trip's time is not of that trip
FITTING_SHARE = 0.5  # a stated trip is believed if more than this share of its reports fit, or of its stops have one
SAME_CALL_S = 120  # a report was used as a position if its vehicle has a visit to its stop within this of it
STEADY_REPORTS = 3  # the median of this many is not moved by one odd report
RUN_KEY = ("id", "vehicle_id", "performed_id")  # reports that differ in these are of different runs

IS_SKIPPED = pl.col("status").eq_missing("skipped")
IS_ANONYMOUS = pl.col("vehicle_id").is_null() & pl.col("performed_id").is_null()


class ReportedCalls(NamedTuple):
    """Where a day's reported stop visits lie in one timetable."""

    row: Ints  # by report: the service's row, or -1 if the report times none
    fault: pl.Series  # by report: why it times no row; null if it does, or if it marks a stop as skipped
    skipped_rows: Ints  # the rows that are stated to have been skipped, and that no report times


def place_reports(network: Network, service: Service, reported: pl.DataFrame) -> ReportedCalls:
    """Find the service's row for each reported stop visit, by its stated trip and its stop or stop sequence.

    Args:
        reported: The stop visits of `VehicleRecords`.
    """
    reports = reported.with_row_index("report").with_columns(
        id=numbered(reported["trip_id"], service.ids["trip_id"]), trip=stated_trips(service, reported)
    )
    calls = service_calls(network, service)
    on_pattern = _places_in_trip(reports.filter(pl.col("status").is_null() | IS_SKIPPED), calls)
    pairs = _with_departures(service, on_pattern).join(calls.drop("stop_id"), on=["trip", "place"])
    timely = pairs.filter(~IS_SKIPPED, (pl.col("until_s") - pl.col("due_s")).abs() <= FURTHEST_REPORT_S)
    chained = _chained(timely)
    believed = _believed(chained, reports)

    row = np.full(reported.height, -1)
    row[integers(believed["report"])] = believed["row"]
    first_failed_step = {
        "unknown_visit": reports["id"].to_numpy() < 0,
        "not_in_service": reports.select(pl.col("status").is_not_null() & ~IS_SKIPPED).to_series().to_numpy(),
        "stop_not_on_trip": ~_is_among(reports, on_pattern),
        "far_from_schedule": ~_is_among(reports, timely),
        "out_of_order": ~_is_among(reports, chained),
        "wrong_trip": row < 0,
    }
    is_skip = _is_among(reports, pairs.filter(IS_SKIPPED))
    fault = pl.coalesce(
        pl.when(pl.lit(fails & ~is_skip)).then(pl.lit(name)) for name, fails in first_failed_step.items()
    )
    skipped_rows = np.setdiff1d(integers(pairs.filter(IS_SKIPPED)["row"]), row)
    return ReportedCalls(row, pl.select(fault).to_series(), skipped_rows)


def service_calls(network: Network, service: Service) -> pl.DataFrame:
    """Return each `row` of a service with its `trip`, its `place` in the trip from 0, its stop and its time."""
    stop = network.stop[service.trips.calls(network.first_call)]
    row = np.arange(len(stop))
    return network.stops.select("stop_id", "x_m", "y_m")[stop].with_columns(
        row=row,
        trip=service.trip,
        place=row - service.trips.first_time[service.trip],
        stops=np.diff(service.trips.first_time)[service.trip],
        sequence=service.stop_sequence,
        due_s=service.leaves_s,
        along_s=service.leaves_s - service.trips.departure_s[service.trip],
    )


def _is_among(reports: pl.DataFrame, kept: pl.DataFrame) -> Bools:
    """Return whether each report is in a table that a later step kept."""
    return np.isin(np.arange(reports.height), integers(kept["report"]))


def _places_in_trip(reports: pl.DataFrame, calls: pl.DataFrame) -> pl.DataFrame:
    """Pair each report with each `place` at which its stated trip calls at its stop, `along_s` after it leaves.

    A trip may call at a stop twice. A stated sequence then decides, if it is one of the two.
    """
    places = calls.select("stop_id", "place", "along_s", id="trip", stop_sequence=pl.col("sequence").cast(pl.Int32))
    by_stop = reports.join(places, on=["id", "stop_id"], suffix="_of_feed")
    has_sequence = pl.col("stop_sequence").eq_missing(pl.col("stop_sequence_of_feed"))
    by_stop = by_stop.filter(has_sequence | ~has_sequence.any().over("report")).drop("stop_sequence_of_feed")
    by_sequence = reports.filter(pl.col("stop_id").is_null()).join(places.drop("stop_id"), on=["id", "stop_sequence"])
    return pl.concat([by_stop, by_sequence], how="diagonal")


def _with_departures(service: Service, pairs: pl.DataFrame) -> pl.DataFrame:
    """Fill in the `trip` of the pairs whose id is shared by several departures, and that state no start.

    All of one run goes to the departure that is nearest to its start, however late it gets. A report that names neither
    a vehicle nor a performed trip is a run by itself. A skipped stop goes with its bus's nearest line in the file.
    """
    unsettled = pairs.filter(pl.col("trip") < 0).with_columns(start_s=pl.col("until_s") - pl.col("along_s"))
    if unsettled.is_empty():
        return pairs
    timed = unsettled.filter(~IS_SKIPPED)
    # A stop that is called at twice does not show how far along a bus is.
    clear = _with_run_starts(timed.filter(pl.col("report").is_unique() | IS_ANONYMOUS))
    clear = clear.with_columns(trip=nearest_departures(service, integers(clear["id"]), integers(clear["run_start_s"])))

    # The other pairs take the trip of a clear report of the same bus.
    keys = pl.col(RUN_KEY).cast(pl.String).fill_null("")
    anchors = clear.select(keys, "report", "start_s", "trip")
    unclear = timed.join(clear, on="report", how="anti").drop("trip").with_columns(keys)
    skipped = unsettled.filter(IS_SKIPPED).drop("trip").with_columns(keys)
    followers = [
        table.sort(near).join_asof(
            anchors.select(*RUN_KEY, near, "trip").sort(near),
            on=near,
            by=RUN_KEY,
            strategy="nearest",
            check_sortedness=False,
        )
        for table, near in ((unclear, "start_s"), (skipped, "report"))
    ]
    settled = pl.concat(table.select("report", "place", "trip") for table in (clear, *followers))
    return pairs.update(settled, on=["report", "place"])


def _with_run_starts(pairs: pl.DataFrame) -> pl.DataFrame:
    """Cut each bus's reports of one id into runs, and add the `run_start_s` that the first few of each run imply.

    A pair's own `start_s` is its time less its `along_s`. A run ends where that jumps, and stays so.
    """
    steady_start_s = pl.coalesce(pl.col("start_s").rolling_median(STEADY_REPORTS, center=True), "start_s")
    jump_s = steady_start_s.diff()
    starts_again = ((pl.col("place").diff() < 0) & (jump_s > SAME_CALL_S)) | (jump_s > LONGEST_JUMP_S)
    begins_run = (starts_again.fill_null(False) & pl.col("performed_id").is_null()) | IS_ANONYMOUS
    pairs = pairs.sort("time_s", "place").with_columns(run=begins_run.cum_sum().over(RUN_KEY))
    return pairs.with_columns(run_start_s=pl.col("start_s").head(STEADY_REPORTS).median().over(*RUN_KEY, "run"))


def _chained(pairs: pl.DataFrame) -> pl.DataFrame:
    """Keep the pairs that are in their trip's best chain, and only one for each report."""
    delay_s = pl.col("until_s") - pl.col("due_s")
    bus = pl.coalesce("vehicle_id", "performed_id").rank("dense").cast(pl.Int64).fill_null(-1)
    pairs = pairs.with_columns(
        # A bus that is early at its first stop is on its layover.
        delay_s=pl.when(pl.col("place") == 0).then(delay_s.clip(0)).otherwise(delay_s),
        bus=bus,
    ).sort("trip", "time_s", "row", "until_s", "bus", "report")
    if pairs.is_empty():
        return pairs
    columns = pairs.with_columns(
        arrival_s="time_s",
        departure_s="until_s",
        bus_first_row=pl.col("row").min().over("trip", "bus"),
        bus_last_row=pl.col("row").max().over("trip", "bus"),
    )
    whole = {name: integers(columns[name]) for name in Candidates._fields if not name.endswith("_m")}
    x_m, y_m = (np.array(columns[name].cast(pl.Float64).to_numpy()) for name in ("x_m", "y_m"))
    trip = integers(pairs["trip"])
    is_chosen = best_chains(Candidates(**whole, x_m=x_m, y_m=y_m), firsts_of(trip, trip[-1] + 1))
    return pairs.filter(is_chosen).sort(pl.col("delay_s").abs(), "row").unique("report", keep="first")


def _believed(chained: pl.DataFrame, reports: pl.DataFrame) -> pl.DataFrame:
    """Keep the chains that show their stated trip to be the right one. A wrong trip may share a few of the stops."""
    stated = reports.filter(pl.col("status").is_null()).group_by(RUN_KEY).agg(stated=pl.len())
    chained = chained.join(stated, on=RUN_KEY, nulls_equal=True)
    most_reports_fit = pl.len().over(RUN_KEY) > FITTING_SHARE * pl.col("stated")
    most_stops_have_one = pl.col("row").n_unique().over("trip") > FITTING_SHARE * pl.col("stops")
    return chained.filter(most_reports_fit | most_stops_have_one)


def add_reported(visits: Visits, service: Service, reported: pl.DataFrame, reported_row: Ints) -> None:
    """Write reported times into `visits`, and interpolate the stops between two reports of one trip.

    A trip that two buses shared goes under the one that reported more of it.

    Args:
        reported: Reports, with `vehicle_id`, `time_s` (the arrival) and `until_s` (the departure).
        reported_row: The service's row for each report, or -1 to leave it out.
    """
    used = reported.with_columns(row=reported_row).filter(reported_row >= 0).sort("row", "time_s")
    used = used.with_columns(trip=service.trip[integers(used["row"])])
    by_row = used.group_by("trip", "row").agg(pl.col("time_s").min(), pl.col("until_s").max()).sort("row")
    # The zones of two close stops may overlap, so that a bus seems to reach one before it has left the other.
    by_row = by_row.with_columns(until_s=pl.min_horizontal("until_s", pl.col("time_s").shift(-1).over("trip")))
    row = integers(by_row["row"])
    visits.arrival_s[row] = by_row["time_s"].to_numpy()
    visits.departure_s[row] = by_row["until_s"].to_numpy()
    visits.silence_s[row] = 0
    _interpolate_between(visits, service, row)
    shares = used.drop_nulls("vehicle_id").group_by("trip", "vehicle_id", maintain_order=True).len()
    drivers = shares.sort("len", descending=True, maintain_order=True).unique("trip", keep="first").sort("trip")
    visits.vehicle_id.scatter(drivers["trip"], drivers["vehicle_id"])


def _interpolate_between(visits: Visits, service: Service, timed_rows: Ints) -> None:
    """Time the rows between two of a trip's `timed_rows`, which ascend, in proportion to the scheduled times."""
    gap_sizes = np.where(np.diff(service.trip[timed_rows]) == 0, np.diff(timed_rows) - 1, 0)
    rows = ranges(timed_rows[:-1] + 1, gap_sizes)
    before = np.repeat(timed_rows[:-1], gap_sizes)
    after = np.repeat(timed_rows[1:], gap_sizes)
    due_s = service.trips.times_s
    share = (due_s[rows] - due_s[before]) / np.maximum(due_s[after] - due_s[before], 1)
    taken_s = visits.arrival_s[after] - visits.departure_s[before]
    visits.arrival_s[rows] = visits.departure_s[rows] = visits.departure_s[before] + share * taken_s
    visits.silence_s[rows] = np.maximum(taken_s, CLOSE_S + 1)  # however near, reports say nothing of the stops between


def drop_skipped(visits: Visits, calls: ReportedCalls) -> None:
    """Take out of `visits` the stops that are stated to have been skipped, whichever source has timed them."""
    for times_s in (visits.arrival_s, visits.departure_s, visits.silence_s):
        times_s[calls.skipped_rows] = np.nan


def unused_reports(
    network: Network, service: Service, visits: Visits, reported: pl.DataFrame, calls: ReportedCalls
) -> pl.DataFrame:
    """Return the reported stop visits that served no purpose, each with its `reason`.

    A report that fits no stated trip is still a position of its vehicle. It has served if the vehicle was then found on
    a trip that calls there, or if it says itself that the vehicle was on none.

    Args:
        visits: The day's visits from all sources.
        reported: The stop visits of `VehicleRecords`.
        calls: The result of `place_reports` for them.
    """
    strays = reported.with_columns(reason=calls.fault).drop_nulls("reason").with_row_index("stray")
    if strays.is_empty():
        return strays
    made = service_calls(network, service).select(
        "stop_id", vehicle_id=visits.vehicle_id.gather(service.trip), came_s=visits.arrival_s, left_s=visits.departure_s
    )
    found = strays.join(made.filter(visits.silence_s > 0), on=["vehicle_id", "stop_id"]).filter(
        pl.col("until_s") >= pl.col("came_s") - SAME_CALL_S, pl.col("time_s") <= pl.col("left_s") + SAME_CALL_S
    )
    is_off_duty = pl.col("status").is_not_null() & ~IS_SKIPPED
    is_position = pl.col("vehicle_id").is_not_null() & pl.col("stop_id").is_not_null()
    return strays.join(found, on="stray", how="anti", maintain_order="left").filter(~(is_off_duty & is_position))
