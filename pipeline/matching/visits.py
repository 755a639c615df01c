"""When each scheduled trip really called at each of its stops."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, ranges
from pipeline.matching.assignment import Stated, assign_trips
from pipeline.matching.records import Records, Tracks, numbered
from pipeline.matching.runs import Runs, first_stops
from pipeline.network.patterns import Network
from pipeline.network.service import Service

FURTHEST_REPORT_S = 5400  # a visit that is further than this from its stated trip's time is not of that trip
LEAST_FITTING_SHARE = 0.8  # of a stated trip's visits; with fewer, the trip is wrong and none of them is believed


class Visits(NamedTuple):
    """Real times beside the rows of a `Service`. They are NaN where no bus is known to have called."""

    vehicle_id: pl.Series  # of each trip
    arrival_s: Floats
    departure_s: Floats
    silence_s: Floats  # 0 if the visit was itself recorded, else the time between the records on either side of it

    @property
    def is_made(self) -> Bools:
        """The rows at which a bus called."""
        return np.isfinite(self.arrival_s)


def no_visits(service: Service) -> Visits:
    """Visits that are yet to be filled in."""
    vehicle_id = pl.Series("vehicle_id", dtype=pl.String).extend_constant(None, service.trips.trips)
    return Visits(vehicle_id, *(np.full(len(service.leaves_s), np.nan) for _ in range(3)))


def reported_rows(network: Network, service: Service, visits: pl.DataFrame) -> Ints:
    """The row of each reported visit, or -1 if it states no trip, or one that does not fit it."""
    rows = pl.DataFrame(
        {
            "trip": numbered(service.ids["trip_id"], service.ids["trip_id"])[service.trip],
            "stop": network.stops["stop_id"].gather(network.stop[service.trips.calls(network.first_call)]),
            "sequence": service.stop_sequence,
            "due_s": service.leaves_s,
        }
    ).with_row_index("row")
    stated = visits.with_row_index("visit").with_columns(trip=numbered(visits["trip_id"], service.ids["trip_id"]))
    by_stop = stated.join(rows, left_on=["trip", "stop_id"], right_on=["trip", "stop"])
    by_sequence = stated.filter(pl.col("stop_id").is_null()).join(
        rows, left_on=["trip", pl.col("stop_sequence").cast(pl.Int64)], right_on=["trip", "sequence"], coalesce=False
    )
    best = (
        pl.concat([by_stop, by_sequence], how="diagonal")
        .with_columns(off_s=(pl.col("until_s") - pl.col("due_s")).abs())
        .filter(pl.col("off_s") <= FURTHEST_REPORT_S)
        .sort(pl.col("sequence").ne_missing(pl.col("stop_sequence")), "off_s", "row")
        .unique("visit", keep="first")
    )
    row = np.full(visits.height, -1)
    row[integers(best["visit"])] = best["row"]
    fitting = stated.with_columns(fits=row >= 0).select(pl.col("fits").mean().over("trip", "vehicle_id"))
    return np.where(fitting.to_series().to_numpy() >= LEAST_FITTING_SHARE, row, -1)


def with_reported(visits: Visits, service: Service, reported: pl.DataFrame, row: Ints) -> Visits:
    """Take reported times as they are. The stops between two of them share the change in delay."""
    reported = reported.with_columns(row=row).filter(row >= 0)
    times = reported.group_by("row").agg(pl.col("time_s").min(), pl.col("until_s").max(), pl.col("vehicle_id").min())
    times = times.sort("row")
    row, trip = integers(times["row"]), service.trip[integers(times["row"])]
    arrival_s, departure_s = times["time_s"].to_numpy(), times["until_s"].to_numpy()
    pair = np.flatnonzero((np.diff(trip) == 0) & (np.diff(row) > 1))
    between, before = ranges(row[pair] + 1, np.diff(row)[pair] - 1), np.repeat(pair, np.diff(row)[pair] - 1)
    due_s = service.trips.times_s
    share = (due_s[between] - due_s[row[before]]) / np.maximum(due_s[row[before + 1]] - due_s[row[before]], 1)
    taken_s = np.maximum(arrival_s[before + 1] - departure_s[before], 1)
    visits.arrival_s[between] = visits.departure_s[between] = departure_s[before] + share * taken_s
    visits.silence_s[between] = taken_s
    visits.arrival_s[row], visits.departure_s[row], visits.silence_s[row] = arrival_s, departure_s, 0
    named = times.with_columns(trip=trip).drop_nulls("vehicle_id").unique("trip", keep="first")
    return visits._replace(vehicle_id=visits.vehicle_id.scatter(named["trip"], named["vehicle_id"]))


def with_runs(visits: Visits, network: Network, service: Service, tracks: Tracks, runs: Runs) -> tuple[Visits, float]:
    """Give runs to the trips that have no visits yet. Also returns how well the runs fit the timetable."""
    is_free = np.bincount(service.trip, visits.is_made, service.trips.trips) == 0
    route_ids = network.patterns["route_id"].unique(maintain_order=True)
    stated = Stated(
        numbered(tracks.stated["trip_id"], service.ids["trip_id"]), numbered(tracks.stated["route_id"], route_ids)
    )
    run, fit = assign_trips(network, service, runs, stated)
    trip = np.flatnonzero((run >= 0) & is_free)
    first_stop, rows = first_stops(network, runs), service.rows_of(trip)
    stops = ranges(first_stop[run[trip]], np.diff(first_stop)[run[trip]])
    visits.arrival_s[rows], visits.departure_s[rows] = runs.arrival_s[stops], runs.departure_s[stops]
    visits.silence_s[rows] = runs.silence_s[stops]
    # A bus cannot come to a trip's first stop before it has ended the trip before.
    first, last = service.trips.first_time[trip], service.trips.first_time[trip + 1] - 1
    order = np.lexsort((runs.first_position[run[trip]], runs.vehicle[run[trip]]))
    follows = np.flatnonzero(np.diff(runs.vehicle[run[trip]][order]) == 0)
    starts, ended_s = first[order[follows + 1]], visits.arrival_s[last[order[follows]]]
    visits.arrival_s[starts] = np.minimum(np.fmax(visits.arrival_s[starts], ended_s), visits.departure_s[starts])
    vehicle_id = visits.vehicle_id.scatter(trip, tracks.vehicle_ids.gather(runs.vehicle[run[trip]]))
    return visits._replace(vehicle_id=vehicle_id), fit


def with_trip_ends(visits: Visits, service: Service, records: Records) -> Visits:
    """A trip of which only `trips_performed` tells has its start and its end."""
    trip = numbered(records.trips["trip_id"], service.ids["trip_id"])
    is_new = np.append(np.bincount(service.trip, visits.is_made, service.trips.trips) == 0, False)[trip]
    trips, first_time = records.trips.filter(is_new), service.trips.first_time
    ends = pl.concat(trips.with_columns(time_s=time, until_s=time) for time in ("time_s", "until_s"))
    rows = np.append(first_time[trip[is_new]], first_time[trip[is_new] + 1] - 1)
    return with_reported(visits, service, ends, rows)
