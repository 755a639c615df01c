"""Reads one table of positions, stop visits or performed trips."""

import polars as pl

from pipeline.foundation.tables.cells import as_id, by_distinct, unless_blank
from pipeline.foundation.tables.columns import Columns, plain
from pipeline.foundation.tables.grid import Grid, Reading
from pipeline.ingest.vehicles.headers import column_indices, kind_of
from pipeline.ingest.vehicles.places import read_places
from pipeline.ingest.vehicles.rows import VehicleTable, with_faults
from pipeline.ingest.vehicles.statuses import read_statuses, read_trip_starts
from pipeline.ingest.vehicles.times import read_times

IDS = ("vehicle_id", "vehicle_label", "agency_id", "trip_id", "performed_id", "route_id")
STOP_IDS = ("stop_id", "trip_start_stop_id", "trip_end_stop_id")
USUAL_LENGTH_ROWS = 20  # in fewer rows, a last cell may be the shortest by chance


def read_grid(grid: Grid, columns: Columns, settings: Reading, zone: str, day_start_s: int) -> VehicleTable:
    """Read one table into the staged shape, with its rows in their own order.

    Args:
        columns: The names that our columns go by.
        zone: The time zone of times that have no offset.
        day_start_s: A time of day beside a service date is on the next day if it is before this.
    """
    indices = column_indices(grid, columns)
    headers = {column: grid.headers[index] for column, index in indices.items()}
    column_at = {index: column for column, index in indices.items()}
    schema = sorted(column_at.get(index, plain(header)) for index, header in enumerate(grid.headers))
    kind = kind_of(grid, columns, headers)
    rows = _with_ids(columns.select(grid))
    if "performed_id" in headers and "date" in headers and "service_date" not in headers:
        rows = rows.rename({"date": "service_date"})  # its name in early versions of TIDES

    ids = [column for column in IDS if column in rows.columns]
    values = rows.select("malformed", *ids, read_statuses(rows, kind), source_line="line")
    if "start_time" in rows.columns:
        values = values.with_columns(read_trip_starts(rows["start_time"]))
    values = values.hstack(read_times(grid, rows, headers, kind, settings, zone, day_start_s))
    if kind == "position":
        values = values.hstack(read_places(grid, rows, headers))
    elif kind == "visit":
        values = values.hstack(_stops(rows))
    else:
        ends = {"trip_start_stop_id": "stop_id", "trip_end_stop_id": "end_stop_id"}
        values = values.with_columns(rows[column].alias(name) for column, name in ends.items() if column in headers)
    typed = with_faults(values, kind)
    last_column = column_at.get(len(grid.headers) - 1)
    if grid.ends_mid_line and last_column:
        _check_last_cell(grid, last_column, typed["fault"])
    return VehicleTable(typed, schema)


def _with_ids(rows: pl.DataFrame) -> pl.DataFrame:
    """Tidy the columns of ids, and let a vehicle's label stand in for a missing id."""
    tidy = unless_blank(as_id(pl.first()))
    rows = rows.with_columns(by_distinct(rows[column], tidy) for column in IDS + STOP_IDS if column in rows.columns)
    if "vehicle_label" not in rows.columns:
        return rows
    names = [column for column in ("vehicle_id", "vehicle_label") if column in rows.columns]
    return rows.with_columns(vehicle_id=pl.coalesce(names))


def _stops(rows: pl.DataFrame) -> pl.DataFrame:
    """Return whichever of `stop_id` and `stop_sequence` the rows have, the latter as a number."""
    stops = rows.select(column for column in ("stop_id", "stop_sequence") if column in rows.columns)
    if "stop_sequence" not in stops.columns:
        return stops
    return stops.with_columns(by_distinct(stops["stop_sequence"], _whole_number(pl.first())))


def _whole_number(text: pl.Expr) -> pl.Expr:
    """Parse a whole number that is not negative, or give null. A mark before three digits is a thousands mark."""
    text = text.str.normalize("NFKC")
    grouped = text.str.contains(r"^[1-9]\d{0,2}(\W\d{3})+$")
    digits = pl.when(grouped).then(text.str.replace_all(r"\D", "")).otherwise(as_id(text))
    number = digits.cast(pl.Float64, strict=False)
    return pl.when(number >= 0, number == number.floor()).then(number).cast(pl.Int32, strict=False)


def _check_last_cell(grid: Grid, column: str, faults: pl.Series) -> None:
    """Refuse a file with no final line break as cut short, if its last cell is unlike all those above it."""
    lengths = grid.rows[str(len(grid.headers) - 1)].str.len_chars().fill_null(0)
    is_time = column.endswith("_time")
    if len(lengths) < (2 if is_time else USUAL_LENGTH_ROWS) or (is_time and not lengths[-1]):
        return
    above = lengths[:-1].filter(faults[:-1].is_null() & (lengths[:-1] > 0))
    is_short = lengths[-1] > 0 and len(above) > 0 and (above > lengths[-1] + 1).all()
    if is_short or (is_time and faults[-1] == "bad_time"):
        raise grid.error("the last line stops part-way, so the file is cut short or still being copied")
