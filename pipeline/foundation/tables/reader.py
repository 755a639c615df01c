"""Reads a table in which every row must be sound: riders, orders, stations, fixes.

Taps are the exception. They go through the same parts, and keep their faulty rows to be rejected one by one.
"""

from collections.abc import Collection, Iterable, Mapping
from enum import Enum, auto
from pathlib import Path

import polars as pl

from pipeline.foundation.clock import seconds
from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.cells import as_id, by_distinct, unless_blank
from pipeline.foundation.tables.columns import Columns
from pipeline.foundation.tables.formats import grid_of, grids_in
from pipeline.foundation.tables.grid import Grid, Reading
from pipeline.foundation.tables.times import TimeReader, shape_of


class Kind(Enum):
    """The type that a column's text is read as."""

    ID = auto()
    TEXT = auto()
    NUMBER = auto()
    SECONDS = auto()  # a number, or H:MM:SS
    TIME = auto()  # a date with a time, as a naive time in the zone


Schema = Mapping[str, tuple[Kind, Iterable[str]]]
"""Each column's kind, and the other names that it goes by."""


def read_table(
    source: Path | pl.DataFrame,
    schema: Schema,
    *,
    optional: Collection[str] = (),
    reading: Reading | None = None,
    zone: str = "UTC",
) -> pl.DataFrame:
    """Read a table into typed columns, or raise an error that names the first faulty line.

    Args:
        source: A file in any format that can be read, or a frame.
        optional: The columns that may be absent, or have blanks.
        reading: The user's settings for a file that could be read in two ways.
        zone: The time zone that times are read in and returned in.

    Returns:
        Each row's `line`, and the schema's columns.
    """
    reading = reading or Reading()
    columns = Columns({name: others for name, (_, others) in schema.items()}, reading.columns)
    if isinstance(source, pl.DataFrame):
        grids = [grid_of(source, "the frame")]
    elif source.is_file():
        grids = grids_in(source, str(source), reading, columns.recognise)
    else:
        raise InputError(f"{source}: there is no such file.")
    return pl.concat(_typed(grid, columns, schema, optional, reading, zone) for grid in grids)


def _typed(
    grid: Grid, columns: Columns, schema: Schema, optional: Collection[str], reading: Reading, zone: str
) -> pl.DataFrame:
    """Convert one grid's text to the schema's columns, or raise an error for a missing column or a faulty value."""
    rows = columns.select(grid)
    for name in schema:
        if name not in rows.columns and name not in optional:
            raise columns.missing(grid, name)
    if rows.is_empty():
        raise grid.error("the table has no rows")
    if rows["malformed"].any():
        raise grid.error(f"line {rows.filter('malformed')['line'][0]} has more cells than the header")
    rows = rows.with_columns(pl.lit(None, pl.String).alias(name) for name in schema if name not in rows.columns)
    times = [rows[name] for name, (kind, _) in schema.items() if kind is Kind.TIME]
    time_reader = TimeReader(grid.name, times, zone, reading) if times else None
    typed = [rows["line"]]
    for name, (kind, _) in schema.items():
        text = rows[name]
        if kind is Kind.TIME and time_reader:
            instants = (time_reader.read(text)["at"] * 1000).cast(pl.Datetime("ms", "UTC"))
            values = instants.dt.convert_time_zone(zone).dt.replace_time_zone(None)
        elif kind in (Kind.NUMBER, Kind.SECONDS):
            values = _numbers(grid, text, kind)
        else:
            values = by_distinct(text, as_id(pl.first())) if kind is Kind.ID else text
        faulty = rows.filter(values.is_null())
        if name in optional:
            faulty = faulty.filter(unless_blank(pl.col(name)).is_not_null())
        if faulty.height:
            line, value = faulty.select("line", name).row(0)
            cause = "is empty" if value is None else f"looks like {shape_of(value)!r}, which is not {_WANTED[kind]}"
            raise grid.error(f"line {line}: {name} {cause}")
        typed.append(values.rename(name))
    return pl.DataFrame(typed)


_WANTED = {Kind.NUMBER: "a number", Kind.SECONDS: "a number of seconds", Kind.TIME: "a date with a time"}
_FULL_WIDTH = {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,:"}  # NFKC would also make 10² into 102


def _numbers(grid: Grid, text: pl.Series, kind: Kind) -> pl.Series:
    """Parse a column of numbers, with null for what is not a finite one.

    Decimal commas, thousands marks and full-width digits are understood. A mark that may be either raises an error.
    """
    if (
        kind is Kind.SECONDS
        and text.str.contains(r"^([1-9]\d{0,2}\.\d{3}|\d{1,3})$").all()
        and text.str.contains(r"\.").any()
    ):
        raise grid.error(f"the point in {text.name} may be a decimal or a thousands mark; save the numbers without it")
    values = text.cast(pl.Float64, strict=False)
    if values.null_count() > text.null_count():
        text = text.str.replace_many(_FULL_WIDTH).str.replace_all(r"[\s'’]", "").str.replace("−", "-")  # noqa: RUF001
        has_thousands_commas = text.str.contains(r"^[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$")
        with_comma = text.str.contains(",", literal=True)
        if (with_comma & ~has_thousands_commas).any():
            has_thousands_points = text.str.contains(r"^[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?$")
            text = (
                text.str.replace_all(".", "", literal=True).zip_with(has_thousands_points, text).str.replace(",", ".")
            )
        elif with_comma.any() and not text.str.contains(r"\.|,.*,").any() and kind is not Kind.SECONDS:
            raise grid.error(
                f"the comma in {text.name} may be a decimal or a thousands mark; save the numbers without it"
            )
        values = text.str.replace_all(",", "", literal=True).cast(pl.Float64, strict=False)
        if kind is Kind.SECONDS:
            values = values.fill_null(text.to_frame().select(seconds(text.name)).to_series())
    return values.set(~values.is_finite().fill_null(True), None)


def refuse_rows(path: Path, table: pl.DataFrame, is_faulty: pl.Expr, cause: str) -> None:
    """Raise an `InputError` for the first faulty row, if there is one.

    Args:
        table: As `read_table` read it from `path`, with its `line`.
        is_faulty: True for the rows to refuse.
        cause: The end of the message, which may name the row's columns in braces.
    """
    if (faulty := table.filter(is_faulty)).height:
        row = faulty.row(0, named=True)
        raise InputError(f"{path}: line {row['line']}: {cause.format(**row)}.")
