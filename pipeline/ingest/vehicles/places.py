"""Parses coordinates, which may be written in degrees, microdegrees or WKT."""

import polars as pl

from pipeline.foundation.tables.cells import unless_blank
from pipeline.foundation.tables.columns import plain
from pipeline.foundation.tables.grid import Grid
from pipeline.ingest.vehicles.rows import NO_FIX, ON_GLOBE

POINT = r"(?i)^(?:SRID=4326;)?\s*POINT\s*Z?M?\s*\(\s*(?<lon>[^\s)]+)\s+(?<lat>[^\s)]+)"
MICRO = 1e6


def read_places(grid: Grid, rows: pl.DataFrame, headers: dict[str, str]) -> pl.DataFrame:
    """Return each row's `lat` and `lon` in degrees: null where the cell is blank, and NaN where it is not a number.

    Args:
        grid: The table as it came, which is refused if most of its places are off the globe.
        rows: Its cells, under our names for the columns.
        headers: The file's header for each of those columns, which may give the unit.
    """
    texts = rows.select("lat", "lon") if {"lat", "lon"} <= set(rows.columns) else _from_points(rows["point"])
    places = pl.DataFrame([_numbers(text) for text in texts])
    places = places / _units_per_degree(places, plain(headers.get("lat", "")))
    is_off_globe = places.select(~ON_GLOBE).to_series()
    good_places = places.select((ON_GLOBE & ~NO_FIX).sum()).item()
    if is_off_globe.sum() > max(good_places, 1):
        line = rows["line"].filter(is_off_globe)[0]
        raise grid.error(
            f"most places are not a latitude and a longitude in degrees or microdegrees (see line {line}); "
            "they may be swapped, or on a map grid"
        )
    if not is_off_globe.count():
        raise grid.error("no row has both a latitude and a longitude")
    return places


def _from_points(text: pl.Series) -> pl.DataFrame:
    """Split WKT points into the texts `lat` and `lon`. Any other cell is passed on whole, as both."""
    parts = text.str.extract_groups(POINT).struct.unnest()
    return parts.select(pl.col("lat", "lon").fill_null(text.replace("POINT EMPTY", None)))


def _numbers(text: pl.Series) -> pl.Series:
    """Parse one coordinate's cells: null for a blank, and NaN for one that is not a number."""
    values = text.cast(pl.Float64, strict=False).fill_nan(None)
    if values.null_count() > text.null_count():  # a lone comma is a decimal one, as no angle is in the thousands
        values = values.fill_null(
            text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).fill_nan(None)
        )
    odd = (values.is_null() & text.is_not_null()).arg_true()
    return values.scatter(odd, _odd_numbers(text.gather(odd))) if len(odd) else values


def _odd_numbers(text: pl.Series) -> pl.Series:
    """Parse numbers with thousands marks, a minus in any form, a degree sign or a hemisphere."""
    tidy = (
        pl.first()
        .str.normalize("NFKD")
        .str.replace_all(r"""[\s°"=]|^'""", "")
        .str.replace("\u2212", "-")
        .str.replace(r"^([\d.,]+)[-SW]$|^\(([\d.,]+)\)$", "-${1}${2}")
        .str.replace(r"^([\d.,]+)[NE]$", "$1")
    )
    grouped = tidy.str.contains(r"^[-+]?\d{1,3}((\.\d{3}){2,}|(,\d{3}){2,}|(['\u2019]\d{3}){2,})$")
    digits = pl.when(grouped).then(tidy.str.replace_all(r"[^-\d]", "")).otherwise(tidy.str.replace(",", "."))
    number = digits.cast(pl.Float64, strict=False).fill_null(float("nan"))
    return text.to_frame().lazy().select(pl.when(unless_blank(pl.first()).is_not_null()).then(number)).collect()[:, 0]


def _units_per_degree(places: pl.DataFrame, lat_header: str) -> float:
    """Return what the coordinates must be divided by to give degrees.

    Whole numbers in the millions are microdegrees, unless the header says otherwise: `y` is then in metres.
    """
    if lat_header.endswith(("e6", "e7")):
        return float(10 ** int(lat_header[-1]))
    size = pl.max_horizontal(pl.col("lat").abs(), pl.col("lon").abs())
    in_millions = ((size >= MICRO) & (size == size.floor())).sum()
    is_micro = places.select(in_millions > (size.is_between(0, MICRO, closed="none")).sum()).item()
    return MICRO if is_micro and lat_header not in ("y", "") else 1.0
