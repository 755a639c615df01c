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
    """Read a vehicle file into one row for each of its own, faulty or not, or raise `InputError`.

    Args:
        name: The file's path within the vehicles folder.
        zone: The time zone of times that have no offset.
        day_start_s: A time of day beside a service date is on the next day if it is before this.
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
    """Return the file's tables, and add its GTFS-Realtime snapshots to `archive`."""
    grids: list[Grid] = []
    for content, part in parts_in(path, name):
        if is_realtime(content):
            archive.add(content, part)
        else:
            grids += grids_of(content, part, settings, columns.recognise)
    return grids


def _without_other_tides_tables(grids: list[Grid]) -> list[Grid]:
    """Leave out the tables of a TIDES package that we do not read. Elsewhere, `vehicles.csv` may hold positions."""
    stems = [PurePosixPath(grid.name.lower()).name.split(".")[0] for grid in grids]
    if not {"vehicle_locations", "stop_visits", "trips_performed"} & set(stems):
        return grids
    return [grid for grid, stem in zip(grids, stems, strict=True) if stem not in OTHER_TIDES_TABLES]
