"""Reads a file of vehicle positions, stop visits or performed trips into one shape."""

from pathlib import Path, PurePosixPath

import polars as pl

from pipeline.foundation.errors import InputError, first_few
from pipeline.foundation.progress import log
from pipeline.foundation.tables.columns import Columns
from pipeline.foundation.tables.formats import Part, grids_of, parts_in
from pipeline.foundation.tables.grid import Grid, Reading
from pipeline.foundation.tables.listing import is_table
from pipeline.ingest.vehicles.headers import KNOWN_AS, column_indices
from pipeline.ingest.vehicles.realtime import SCHEMA, PositionRecords, SnapshotFile
from pipeline.ingest.vehicles.rows import VehicleTable
from pipeline.ingest.vehicles.snapshot_times import reject_far_from_snapshot
from pipeline.ingest.vehicles.tables import read_grid
from pipeline.ingest.vehicles.times import read_times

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
    positions = PositionRecords()
    snapshots = SnapshotFile(name, positions)
    parts = without_json_notes(snapshots.read(parts_in(path, name, is_vehicle_data)))
    if not (parts or snapshots.good or snapshots.bad):
        raise InputError(f"{name}: the file has no table and no GTFS-Realtime snapshot in it.")
    grids = [grid for part in parts for grid in grids_of(part.whole(), part.name, settings, columns.recognise)]
    del parts
    grids = _without_other_tides_tables(grids)
    tables = [_read_table(grid, columns, settings, zone, day_start_s) for grid in grids if grid.rows.height]
    snapshots.check(has_tables=bool(tables))
    if snapshots.good:
        tables.append(VehicleTable(positions.rows(), SCHEMA))
    if not tables:
        raise InputError(f"{name}: the file has a header and no rows.")
    schema = sorted({column for table in tables for column in table.schema})
    return VehicleTable(pl.concat(table.rows for table in tables), schema)


def is_vehicle_data(name: str) -> bool:
    """Return whether a file's name suggests a table or snapshots. Unlike among taps, a `.json` file may be data."""
    return is_table(name.lower().removesuffix(".json")) and not name.endswith("datapackage.json")


def without_json_notes(parts: list[Part]) -> list[Part]:
    """Leave out, with a warning, the `.json` files among some parts that are known not to be snapshots."""
    notes = [part.name for part in parts if part.name.lower().endswith(".json")]
    if notes:
        log.warning("Passed over %s, as JSON that is not GTFS-Realtime.", first_few(notes))
    return [part for part in parts if not part.name.lower().endswith(".json")]


def _read_table(grid: Grid, columns: Columns, settings: Reading, zone: str, day_start_s: int) -> VehicleTable:
    """Read one table as `read_grid` does, and compare its positions' times with their snapshots' if it has both."""
    table = read_grid(grid, columns, settings, zone, day_start_s)
    headers = {column: grid.headers[index] for column, index in column_indices(grid, columns).items()}
    if not {"position_time", "feed_time"} <= headers.keys() or (table.rows["kind"] != "position").any():
        return table
    del headers["position_time"]
    cells = columns.select(grid).with_columns(table.rows["vehicle_id"])
    try:
        snapshot_at = read_times(grid, cells, headers, "position", settings, zone, day_start_s)["at"]
    except InputError:
        log.warning(
            "%s: %r cannot be read as times, so stale positions are not found.", grid.name, headers["feed_time"]
        )
        return table
    return table._replace(rows=reject_far_from_snapshot(table.rows, snapshot_at))


def _without_other_tides_tables(grids: list[Grid]) -> list[Grid]:
    """Leave out the tables of a TIDES package that we do not read. Elsewhere, `vehicles.csv` may hold positions."""
    stems = [PurePosixPath(grid.name.lower()).name.split(".")[0] for grid in grids]
    if not {"vehicle_locations", "stop_visits", "trips_performed"} & set(stems):
        return grids
    return [grid for grid, stem in zip(grids, stems, strict=True) if stem not in OTHER_TIDES_TABLES]
