"""The timetable sheets of a workbook, cell by cell, in whatever form a person or a spreadsheet has left them."""

import datetime as dt
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from pipeline.foundation.clock import DAY_S, seconds_of
from pipeline.foundation.errors import InputError
from pipeline.foundation.progress import log
from pipeline.publish.reports.workbook import BLOCK, OTHER_SHEETS, TRIP

TIME = re.compile(r"(\d{1,2})[:.h](\d\d)(?::(\d\d))?\s*(?:([ap])\.?m?\.?)?", re.IGNORECASE)
NO_CALL = re.compile(r"[\s|.\u2013\u2014\u2026-]*")  # what timetables print where a trip passes by
EXCEL_DAY_ZERO = dt.datetime(1899, 12, 31)
HEADER_WITHIN = 10  # rows, which leaves room for a person's notes above it


class TripCall(NamedTuple):
    """One time of one trip."""

    cell: str
    stop_name: str
    time_s: int


class Row(NamedTuple):
    """One trip, as a sheet has it."""

    sheet: str
    title: str
    block_id: str | None
    trip_id: str | None
    calls: list[TripCall]


class Cells:
    """Reads the rows that are left standing. One that is struck through, or has no time, is no trip."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def error(self, sheet: str, cell: str, cause: str) -> InputError:
        """An error that names its place."""
        return InputError(f"{self.path}: sheet {sheet!r}, cell {cell}: {cause}.")

    def _open(self, *, results: bool) -> Any:
        import openpyxl

        try:
            with warnings.catch_warnings(action="ignore"):
                return openpyxl.load_workbook(self.path, data_only=results)
        except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, EOFError, OSError):
            raise InputError(
                f"{self.path}: this is not an Excel workbook, or it is damaged or has a password."
            ) from None

    @cached_property
    def _results(self) -> Any:
        return self._open(results=True)

    def rows(self) -> Iterator[Row]:
        """Of every timetable sheet, in order."""
        for sheet in self._open(results=False).worksheets:
            grid = list(sheet.iter_rows())
            top = next((top for top, row in enumerate(grid[:HEADER_WITHIN]) if BLOCK in map(_text, row)), None)
            headers = [] if top is None else [_text(cell) for cell in grid[top]]
            if sheet.title in OTHER_SHEETS or headers[1:4] == ["Route", "From", "To"]:
                continue
            if top is None:
                if any(isinstance(cell.value, dt.time | dt.timedelta) for row in grid for cell in row):
                    raise self.error(sheet.title, "A2", f"the headers are missing, the first of which is {BLOCK}")
                log.warning("%s: sheet %r is no timetable, and is passed over.", self.path, sheet.title)
                continue
            title = next(
                (text for row in grid[:top] for text in map(_text, row) if text and text.startswith("Route ")), ""
            )
            yield from filter(None, (self._row(sheet.title, title, headers, row) for row in grid[top + 1 :]))

    def _row(self, sheet: str, title: str, headers: list[str | None], cells: tuple[Any, ...]) -> Row | None:
        end = headers.index(TRIP) if TRIP in headers else len(headers)  # what lies beyond is a person's notes
        timed = [
            (cell, header)
            for cell, header in zip(cells[:end], headers[:end], strict=True)
            if header != BLOCK and cell.value is not None and not NO_CALL.fullmatch(str(cell.value))
        ]
        block, struck = cells[headers.index(BLOCK)], [cell for cell, _ in timed if cell.font.strike]
        if len(struck) == len(timed) or (block.value and block.font.strike):
            return None
        if struck:
            raise self.error(
                sheet, struck[0].coordinate, "only part of this trip is struck out; strike out all of it, or none"
            )
        for cell, header in timed:
            if header is None:
                raise self.error(sheet, cell.coordinate, "this column has no stop's name over it")
        calls = [TripCall(cell.coordinate, header or "", self._seconds(sheet, cell)) for cell, header in timed]
        return Row(sheet, title, _text(block), _text(cells[end]) if end < len(cells) else None, calls)

    def _seconds(self, sheet: str, cell: Any) -> int:
        value = self._results[sheet][cell.coordinate].value if cell.data_type == "f" else cell.value
        if value is None:
            raise self.error(
                sheet, cell.coordinate, "this formula has no result; open the file in a spreadsheet, and save it"
            )
        if (seconds := _seconds(value)) is None or not 0 <= seconds < 2 * DAY_S:
            raise self.error(
                sheet, cell.coordinate, f"{str(value)!r} is not a time such as 7:05, or 24:15 after midnight"
            )
        return seconds


def _text(cell: Any) -> str | None:
    return None if cell.value is None else str(cell.value).strip() or None


def _seconds(value: object) -> int | None:
    match value:
        case bool():
            return None
        case dt.datetime():
            return round((value - EXCEL_DAY_ZERO).total_seconds())
        case dt.timedelta():
            return round(value.total_seconds())
        case dt.time():
            return seconds_of(value) + round(value.microsecond / 1e6)
        case int() | float():
            return round(value * DAY_S)
        case str() if found := TIME.fullmatch(value.strip()):
            hours, minutes, seconds = (int(part or 0) for part in found.groups()[:3])
            if max(minutes, seconds) < 60 and not (found[4] and hours > 12):
                hours = hours % 12 + 12 * (found[4].lower() == "p") if found[4] else hours
                return 3600 * hours + 60 * minutes + seconds
    return None
