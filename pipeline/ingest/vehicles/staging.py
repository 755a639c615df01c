"""Stages a file of vehicles: its rows are typed, and split by service date."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import polars as pl

from pipeline.foundation.clock import midnights_at
from pipeline.foundation.errors import InputError
from pipeline.foundation.files import digest
from pipeline.foundation.tables.grid import Reading
from pipeline.ingest.ledger import Parsed
from pipeline.ingest.service_days import service_dates
from pipeline.ingest.sharing import is_of_vehicles
from pipeline.ingest.vehicles.batches import VehicleLedger
from pipeline.ingest.vehicles.reader import read_vehicles
from pipeline.ingest.vehicles.rows import dating_times
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

# A stated service date is believed if the row's time is between these, counted from its start. A bus may pull out
# before midnight for a day's first trip.
BELIEVED_S = (-3600, 37 * 3600)


def vehicle_ledger(workspace: Workspace) -> VehicleLedger:
    """Return the ledger of the vehicles folder. If the settings name none, no file comes to it."""
    settings = workspace.settings
    home = workspace.store / "vehicles"
    stated = _reading(workspace).model_dump(exclude_defaults=True)
    reading = digest(REVISIONS["staged_vehicles"], stated, settings.taps.day_start_s, workspace.feed.time_zone)[:16]
    may_hold_taps = cache(partial(_may_hold_taps, workspace))  # spares a look at each of thousands of snapshots
    return VehicleLedger(
        workspace=workspace,
        find_source=lambda: workspace.vehicles_folder or home / "no-folder",
        home=home,
        reading=reading,
        time_column="at",
        parse=partial(_parsed, workspace),
        is_anothers=lambda path: may_hold_taps() and not is_of_vehicles(workspace, path),
        with_dates=partial(_with_dates, workspace),
    )


def _reading(workspace: Workspace) -> Reading:
    """Return the settings under `[vehicles]`, with the taps' time zone unless they state their own."""
    vehicles, taps = workspace.settings.vehicles, workspace.settings.taps
    return vehicles.model_copy(update={"time_zone": vehicles.time_zone or taps.time_zone})


def _may_hold_taps(workspace: Workspace) -> bool:
    """Return whether the taps folder is the vehicles folder, or lies in it."""
    taps, vehicles = workspace.settings.sources.taps, workspace.vehicles_folder
    return bool(taps and vehicles and (workspace.root / taps.expanduser()).resolve().is_relative_to(vehicles.resolve()))


def _with_dates(workspace: Workspace, rows: pl.DataFrame, name: str) -> pl.DataFrame:
    """Date the rows of the file `name`: by their stated service date if it is plausible, else by their time."""
    zone = workspace.feed.time_zone
    at = dating_times(rows)
    dates = rows["service_date"].unique().drop_nulls().to_frame().with_columns(at=midnights_at(pl.first(), zone))
    midnight = pl.col("service_date").replace_strict(*dates, default=None, return_dtype=pl.Int64)
    stated = pl.when((pl.lit(at) - midnight).is_between(*BELIEVED_S).fill_null(True)).then("service_date")
    rows = rows.with_columns(service_date=pl.coalesce(stated, service_dates(workspace, at)))
    if rows["service_date"].has_nulls():  # such a row counts against the day that most of its file is about
        rows = rows.with_columns(pl.col("service_date").fill_null(pl.col("service_date").drop_nulls().mode().min()))
    if rows["service_date"].has_nulls():
        raise InputError(f"{name}: no row has a time or a service_date.")
    return rows


@contextmanager
def _parsed(workspace: Workspace, path: Path, name: str) -> Iterator[Parsed]:
    """Read a vehicle file and date its rows."""
    zone, day_start_s = workspace.feed.time_zone, workspace.settings.taps.day_start_s
    rows, columns = read_vehicles(path, name, _reading(workspace), zone, day_start_s)
    rows = _with_dates(workspace, rows, name)
    yield Parsed(
        columns,
        dict(rows["service_date"].value_counts().sort("service_date").iter_rows()),
        lambda day, target: rows.filter(service_date=day).write_parquet(target, compression_level=1),
    )
