"""Reads a file of vehicle positions, stop visits or performed trips into one shape."""

from pathlib import Path, PurePosixPath

import polars as pl

from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.columns import Columns
from pipeline.foundation.tables.formats import grids_of, parts_in
from pipeline.foundation.tables.grid import Grid, Reading
from pipeline.ingest.vehicles.headers import KNOWN_AS
from pipeline.ingest.vehicles.realtime import Archive
from pipeline.ingest.vehicles.rows import VehicleTable
from pipeline.ingest.vehicles.snapshots import is_realtime
from pipeline.ingest.vehicles.tables import read_grid

__all__ = ["VehicleTable", "read_vehicles"]

DAY_START_S = 3 * 3600  # as for taps
OTHER_TIDES_TABLES = (
    "devices",
    "fare_transactions",
    "operators",
    "passenger_events",
    "station_activities",
    "train_cars",
    "vehicle_train_cars",
    "vehicles",
)


def read_vehicles(path: Path, name: str, settings: Reading, zone: str, day_start_s: int = DAY_START_S) -> VehicleTable:
    """One row for each of the file's, faulty or not. A file that cannot be read whole raises `InputError`.

    A time without an offset is in `zone`. A time of day beside a service date is on the next day if it is
    before `day_start_s`.
    """
    columns = Columns(KNOWN_AS, settings.columns)
    archive = Archive(name)
    grids = _without_other_tides_tables(_open(path, name, settings, columns, archive))
    tables = [read_grid(grid, columns, settings, zone, day_start_s) for grid in grids if grid.rows.height]
    if not tables:
        archive.check_has_vehicles()
    tables += archive.tables()
    if not tables:
        raise InputError(f"{name}: the file has a header and no rows.")
    schema = sorted({column for table in tables for column in table.schema})
    return VehicleTable(pl.concat(table.rows for table in tables), schema)


def _open(path: Path, name: str, settings: Reading, columns: Columns, archive: Archive) -> list[Grid]:
    """The file's tables. Its GTFS-Realtime snapshots go to `archive`."""
    grids: list[Grid] = []
    for content, part in parts_in(path, name):
        if is_realtime(content):
            archive.add(content, part)
        else:
            grids += grids_of(content, part, settings, columns.recognise)
    return grids


def _without_other_tides_tables(grids: list[Grid]) -> list[Grid]:
    """A TIDES package has more tables than ours. Elsewhere, `vehicles.csv` may well hold positions."""
    stems = [PurePosixPath(grid.name.lower()).name.split(".")[0] for grid in grids]
    if not {"vehicle_locations", "stop_visits", "trips_performed"} & set(stems):
        return grids
    return [grid for grid, stem in zip(grids, stems, strict=True) if stem not in OTHER_TIDES_TABLES]
