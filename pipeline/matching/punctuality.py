"""Writes what really ran beside what was published: `stop_visits`, `on_time` and `trip_runs`."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools
from pipeline.foundation.database import connect
from pipeline.matching.visits import Visits
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.workspace.folder import Workspace

CLOSE_S = 300  # a visit between two positions that are further apart than this is interpolated
VISIT_METHODS = ("reported", "positions", "taps", "interpolated", "extrapolated")


def visit_methods(visits: Visits, is_by_taps: Bools) -> pl.Series:
    """Return how each row's visit was timed, as one of VISIT_METHODS.

    Args:
        is_by_taps: By row, whether its vehicle was followed by its taps, and not by positions.
    """
    conditions = {  # the first that holds decides
        "extrapolated": np.isinf(visits.silence_s),
        "interpolated": visits.silence_s > CLOSE_S,
        "taps": is_by_taps,
        "positions": visits.silence_s > 0,
    }
    codes = [VISIT_METHODS.index(method) for method in conditions]
    code = np.select(list(conditions.values()), codes, default=VISIT_METHODS.index("reported"))
    return pl.Series(VISIT_METHODS, dtype=pl.Enum(VISIT_METHODS)).gather(code)


def write_punctuality(
    folder: Path,
    workspace: Workspace,
    date: dt.date,
    network: Network,
    service: Service,
    visits: Visits,
    methods: pl.Series,
    would_show: Bools,
    vehicle_by_row: pl.Series,
) -> None:
    """Write one day's `stop_visits`, `on_time` and `trip_runs` as Parquet files, by the queries in sql/matching/.

    Args:
        folder: Where the three files go.
        methods: By row, the result of `visit_methods`.
        would_show: By trip, whether the data would have shown it if it had run. If so, and it has no visits, its
            status is `missed`; if not, `unknown`.
        vehicle_by_row: The vehicle that made each visit, which on a shared trip may not be the trip's.
    """
    is_last = np.diff(service.trip, append=-1) != 0
    rows = pl.DataFrame(
        {
            "trip": service.trip,
            "row": np.arange(len(is_last)),
            "call": service.trips.calls(network.first_call),
            "stop_sequence": service.stop_sequence,
            "is_timepoint": service.is_timepoint,
            "is_last": is_last,
            "scheduled_s": service.leaves_s,
            "method": methods,
            "vehicle_id": vehicle_by_row,
            "arrival_s": visits.arrival_s,
            "departure_s": visits.departure_s,
            "silence_s": visits.silence_s,
        }
    ).filter(visits.is_made)
    trips = service.ids.with_row_index("trip").with_columns(
        visits.vehicle_id.alias("vehicle_id"),
        *network.patterns.select("route_id", "direction_id", "pattern_id")[service.trips.pattern],
        scheduled_start_s=service.trips.departure_s,
        scheduled_end_s=service.trips.arrival_s,
        stops=np.diff(service.trips.first_time),
        would_show=would_show,
    )
    with connect(workspace.store) as database:
        database.register(visits=rows, trips=trips, calls=network.calls)
        on_time_limits = workspace.settings.punctuality.model_dump()
        database.write("matching/stop_visits", folder / "stop_visits.parquet", service_date=date)
        database.write("matching/on_time", folder / "on_time.parquet", service_date=date, **on_time_limits)
        database.write("matching/trip_runs", folder / "trip_runs.parquet", service_date=date)
