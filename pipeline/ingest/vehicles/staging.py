"""Stages a file of vehicles: its rows are typed, and split by service date."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import polars as pl

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import digest
from pipeline.ingest.ledger import Ledger, Parsed
from pipeline.ingest.sharing import is_of_vehicles
from pipeline.ingest.vehicles.reader import read_vehicles
from pipeline.ingest.vehicles.rows import dating_times
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

LONGEST_DAY_H = 36  # a stated service date is believed if the row's time is within this of its start


def vehicle_ledger(workspace: Workspace) -> Ledger:
    """Return the ledger of the vehicles folder. If the settings name none, no file comes to it."""
    settings = workspace.settings
    home = workspace.store / "vehicles"
    stated = settings.vehicles.model_dump(exclude_defaults=True)
    reading = digest(REVISIONS["staged_vehicles"], stated, settings.taps.day_start_s, workspace.feed.time_zone)[:16]
    return Ledger(
        workspace=workspace,
        find_source=lambda: workspace.vehicles_folder or home / "no-folder",
        home=home,
        reading=reading,
        time_column="at",
        parse=partial(_parsed, workspace),
        is_anothers=lambda path: not is_of_vehicles(workspace, path),
    )


@contextmanager
def _parsed(workspace: Workspace, path: Path, name: str) -> Iterator[Parsed]:
    """Read a vehicle file and date its rows: by their stated service date if it is plausible, else by their time."""
    zone, day_start_s = workspace.feed.time_zone, workspace.settings.taps.day_start_s
    rows, columns = read_vehicles(path, name, workspace.settings.vehicles, zone, day_start_s)
    at = pl.lit(dating_times(rows))
    wall = (at * 1000).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(zone).dt.replace_time_zone(None)
    rows = rows.with_columns(wall=wall)
    hours_in = (pl.col("wall") - pl.col("service_date").cast(pl.Datetime("ms"))).dt.total_hours()
    stated = pl.when(hours_in.is_between(0, LONGEST_DAY_H).fill_null(True)).then("service_date")
    date = pl.coalesce(stated, (pl.col("wall") - pl.duration(seconds=day_start_s, time_unit="ms")).dt.date())
    rows = rows.with_columns(service_date=date).drop("wall")
    if rows["service_date"].has_nulls():  # such a row counts against the day that most of its file is about
        rows = rows.with_columns(pl.col("service_date").fill_null(pl.col("service_date").drop_nulls().mode().min()))
    if rows["service_date"].has_nulls():
        raise InputError(f"{name}: no row has a time or a service_date.")
    yield Parsed(
        columns,
        dict(rows["service_date"].value_counts().sort("service_date").iter_rows()),
        lambda day, target: rows.filter(service_date=day).write_parquet(target, compression_level=1),
    )
