"""Writes what really ran beside what was published: `stop_visits`, `on_time` and `trip_runs`."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats
from pipeline.foundation.database import connect
from pipeline.matching.visits import CLOSE_S, Visits, timing_error_s
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.workspace.folder import Workspace

INFERRED_COLUMNS = ("boardings", "alightings", "waited")  # of a visit; null until inference has seen the day
VISIT_METHODS = ("reported", "positions", "taps", "interpolated", "extrapolated")


def visit_sources(
    visits: Visits, is_by_taps: Bools, vehicle_id: pl.Series, error_s: Floats | None = None
) -> pl.DataFrame:
    """Return the `row` of each visit that was made, with its `vehicle_id`, its `method` and its likely `error_s`.

    Args:
        is_by_taps: By row, whether its vehicle was followed by its taps, and not by positions.
        vehicle_id: By row, the bus that made the visit.
        error_s: By row, the standard deviation of its times. By default it follows from the silence around the visit.
    """
    conditions = {  # the first that holds decides
        "extrapolated": np.isinf(visits.silence_s),
        "interpolated": visits.silence_s > CLOSE_S,
        "taps": is_by_taps,
        "positions": visits.silence_s > 0,
    }
    codes = [VISIT_METHODS.index(method) for method in conditions]
    code = np.select(list(conditions.values()), codes, default=VISIT_METHODS.index("reported"))
    sources = pl.DataFrame(
        {
            "vehicle_id": vehicle_id,
            "method": pl.Series(VISIT_METHODS, dtype=pl.Enum(VISIT_METHODS)).gather(code),
            "error_s": timing_error_s(visits.silence_s) if error_s is None else error_s,
        }
    )
    known_error_s = pl.when(pl.col("error_s").is_finite()).then("error_s")
    return sources.with_row_index("row").filter(visits.is_made).with_columns(known_error_s)


def write_punctuality(
    folder: Path,
    workspace: Workspace,
    date: dt.date,
    network: Network,
    service: Service,
    visits: Visits,
    sources: pl.DataFrame,
    would_show: Bools,
) -> None:
    """Write one day's `stop_visits`, `on_time` and `trip_runs` as Parquet files, by the queries in sql/matching/.

    Args:
        folder: Where the three files go.
        sources: The result of `visit_sources`, to which inference adds the `INFERRED_COLUMNS`.
        would_show: By trip, whether the data would have shown it if it had run. If so, and it has no visits, its
            status is `missed`; if not, `unknown`.
    """
    is_last = np.diff(service.trip, append=-1) != 0
    rows = pl.DataFrame(
        {
            "trip": service.trip,
            "row": np.arange(len(is_last), dtype=np.uint32),
            "call": service.trips.calls(network.first_call),
            "position": np.arange(len(is_last)) - service.trips.first_time[service.trip],
            "stop_sequence": service.stop_sequence,
            "is_timepoint": service.is_timepoint,
            "is_last": is_last,
            "scheduled_s": service.leaves_s,
            "arrival_s": visits.arrival_s,
            "departure_s": visits.departure_s,
            "silence_s": visits.silence_s,
        }
    ).join(sources, on="row")
    rows = rows.with_columns(pl.lit(None).alias(name) for name in INFERRED_COLUMNS if name not in rows.columns)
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
