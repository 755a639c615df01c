"""A table as it was found: headers, and rows of text that know their line."""

import codecs
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl
from pydantic import Field, field_validator

from pipeline.foundation.cores import in_parallel
from pipeline.foundation.errors import InputError
from pipeline.foundation.settings import Settings
from pipeline.foundation.tables.cells import trimmed

HEADER_SEARCH_ROWS = 50
TOTALS = r"(?i)^\s*((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|count|rows?|records?)\b|^\s*(合计|总计|小计)"
PADDING = " \t\r\n\u00a0\u3000\ufeff\u200b\x1a\0"

Recognise = Callable[[Sequence[str]], int]
"""How many of a row's cells are headers that the caller knows."""


class Reading(Settings):
    """What settles a file that could be read in two ways."""

    encoding: str | None = None
    separator: str | None = Field(None, min_length=1, max_length=1)
    date_order: Literal["day_first", "month_first"] | None = None
    time_format: str | None = None
    columns: dict[str, str] = {}

    @field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("not the name of an encoding, such as utf-8, cp1252 or gb18030") from None


@dataclass(frozen=True)
class Grid:
    name: str
    headers: list[str]
    rows: pl.DataFrame  # `line`, `malformed`, and the text of each column under its position
    ends_mid_line: bool = False

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}.")


def header_row(rows: Sequence[Sequence[str]], recognise: Recognise) -> int:
    """The row with the most known headers; failing that, the first of the fullest rows."""
    return max(
        range(len(rows)),
        key=lambda row: (recognise(rows[row]), sum(bool(cell.strip()) for cell in rows[row]), -row),
    )


def is_totals(cells: Sequence[str | None]) -> bool:
    return bool(re.search(TOTALS, next((cell for cell in cells if cell and cell.strip()), "")))


def records_only(rows: pl.DataFrame, headers: list[str]) -> pl.DataFrame:
    """Trim the cells, and drop the rows that are layout: empty ones, repeated headers and totals."""
    names = [str(position) for position in range(len(headers))]
    cells = pl.col(names)
    rows = rows.with_columns(in_parallel(lambda name: trimmed(rows[name], PADDING), names))
    repeats = pl.all_horizontal(
        pl.col(name).fill_null("") == header for name, header in zip(names, headers, strict=True)
    )
    layout = pl.all_horizontal(cells.is_null()) | repeats
    # A record has a time in it, so a stop that is called Total is not taken for a totals row.
    gappy = rows.filter(pl.any_horizontal(cells.is_null()))
    totals = gappy.filter(
        pl.coalesce(cells).str.contains(TOTALS), ~pl.any_horizontal(cells.str.contains(r"\d:\d\d").fill_null(False))
    )
    return rows.filter(pl.col("malformed") | ~layout, ~pl.col("line").is_in(totals["line"].implode()))
