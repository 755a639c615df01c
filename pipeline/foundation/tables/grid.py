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
from pipeline.foundation.settings import Settings, TimeZone
from pipeline.foundation.tables.cells import trimmed

HEADER_SEARCH_ROWS = 50
TOTALS = r"(?i)^\s*((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|count|rows?|records?)\b|^\s*(合计|总计|小计)"
PADDING = " \t\r\n\u00a0\u3000\ufeff\u200b\x1a\0"

Recognise = Callable[[Sequence[str]], int]
"""How many of a row's cells are headers that the caller knows."""


class Reading(Settings):
    """The user's settings for a file that could be read in two ways. What is unset is worked out from the file."""

    encoding: str | None = None
    separator: str | None = Field(None, min_length=1, max_length=1)
    date_order: Literal["day_first", "month_first"] | None = None
    time_format: str | None = None
    time_zone: TimeZone | None = None  # of times with no offset, if it is not the feed's
    columns: dict[str, str] = {}  # the file's header for each of our columns

    @field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        """Return an encoding's standard name, or raise an error if there is no such encoding."""
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("not the name of an encoding, such as utf-8, cp1252 or gb18030") from None


@dataclass(frozen=True)
class Grid:
    """One table from a file, as text, before its columns are recognised."""

    name: str  # of the file or sheet, for messages
    headers: list[str]
    rows: pl.DataFrame  # `line`, `malformed` (it has more cells than the header), and the text of columns "0", "1", ...
    ends_mid_line: bool = False  # the last line has no line break, so the file may be cut short

    def error(self, cause: str) -> InputError:
        """Return an error to raise, which names the table."""
        return InputError(f"{self.name}: {cause}.")


def header_row(rows: Sequence[Sequence[str]], recognise: Recognise) -> int:
    """Return the index of the header row: the one with the most known headers, then the fullest, then the first."""
    return max(
        range(len(rows)),
        key=lambda row: (recognise(rows[row]), sum(bool(cell.strip()) for cell in rows[row]), -row),
    )


def is_totals(cells: Sequence[str | None]) -> bool:
    """Return whether a row's first filled cell is a word such as "Total"."""
    return bool(re.search(TOTALS, next((cell for cell in cells if cell and cell.strip()), "")))


def records_only(rows: pl.DataFrame, headers: list[str]) -> pl.DataFrame:
    """Trim the cells, and drop the rows that are layout: empty ones, repeated headers and totals."""
    names = [str(position) for position in range(len(headers))]
    cells = pl.col(names)
    rows = rows.with_columns(in_parallel(lambda name: trimmed(rows[name], PADDING), names))
    repeats_header = pl.all_horizontal(
        pl.col(name).fill_null("") == header for name, header in zip(names, headers, strict=True)
    )
    is_layout = pl.all_horizontal(cells.is_null()) | repeats_header
    # A record has a time in it, so a stop that is called Total is not taken for a totals row.
    gappy = rows.filter(pl.any_horizontal(cells.is_null()))
    totals = gappy.filter(
        pl.coalesce(cells).str.contains(TOTALS), ~pl.any_horizontal(cells.str.contains(r"\d:\d\d").fill_null(False))
    )
    return rows.filter(pl.col("malformed") | ~is_layout, ~pl.col("line").is_in(totals["line"].implode()))
