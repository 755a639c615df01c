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

TABLES = ("stop_visits", "on_time", "trip_runs")
CLOSE_S = 300  # a visit between two positions that are further apart than this is interpolated


def visit_methods(visits: Visits, is_by_taps: Bools) -> pl.Series:
    """How each visit was timed."""
    methods = pl.Enum(["reported", "positions", "taps", "interpolated", "extrapolated"])
    silence_s = visits.silence_s
    cases = [np.isinf(silence_s), silence_s > CLOSE_S, is_by_taps, silence_s > 0]
    return pl.Series(methods.categories, dtype=methods).gather(np.select(cases, [4, 3, 2, 1], 0))


def write_punctuality(
    folder: Path,
    workspace: Workspace,
    date: dt.date,
    network: Network,
    service: Service,
    visits: Visits,
    methods: pl.Series,
    would_show: Bools,
) -> None:
    """`would_show` are the trips that the data would have shown if they had run."""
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
        }
        | {name: getattr(visits, name) for name in ("arrival_s", "departure_s", "silence_s")}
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
        for name, values in zip(TABLES, ({}, workspace.settings.punctuality.model_dump(), {}), strict=True):
            database.write(f"matching/{name}", folder / f"{name}.parquet", service_date=date, **values)
