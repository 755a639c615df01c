"""The timetable sheets of a workbook, cell by cell, in whatever form a person or a spreadsheet has left them."""

import datetime as dt
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pipeline.foundation.clock import DAY_S, seconds_of
from pipeline.foundation.errors import InputError
from pipeline.foundation.progress import log
from pipeline.publish.reports.workbook import BLOCK, OTHER_SHEETS, TRIP

TIME = re.compile(r"(\d{1,2})[:.h](\d\d)(?::(\d\d))?\s*(?:([ap])\.?m?\.?)?", re.IGNORECASE)
NO_CALL = re.compile(r"[\s|.\u2013\u2014\u2026-]*")  # what timetables print where a trip passes by
AUTO = "auto"  # in place of a time, which is then worked out from those beside it
EXCEL_DAY_ZERO = dt.datetime(1899, 12, 31)
HEADER_WITHIN = 10  # rows, which leaves room for a person's notes above it


class TripCall(NamedTuple):
    """One time of one trip."""

    cell: str
    stop_name: str
    time_s: int


class Gap(NamedTuple):
    """A trip's cell, in a stop's column, that has no time."""

    cell: str
    stop_name: str
    mark: Literal["blank", "passes", "auto"]  # a dash says that the trip passes by


class Row(NamedTuple):
    """One trip, as a sheet has it."""

    sheet: str
    title: str
    block_id: str | None
    trip_id: str | None
    calls: list[TripCall]
    gaps: list[Gap]


class TimetableSheet(NamedTuple):
    """One sheet of trips, which may have none left."""

    title: str
    stop_names: list[str]
    rows: list[Row]


class Cells:
    """Reads the trips from a workbook's timetable sheets. A row that is struck through, or has no time, is no trip."""

    def __init__(self, path: Path, stop_names: Iterable[str]) -> None:
        self.path = path
        self._known = {*stop_names, BLOCK, TRIP}
        self._by_plain_form = {_plain(name): name for name in [*sorted(self._known), BLOCK, TRIP]}

    def _header(self, cell: Any) -> str | None:
        """Return a cell's text, spelled as the header that it is, whatever its letter case and spacing."""
        text = _text(cell)
        return text if text is None or text in self._known else self._by_plain_form.get(_plain(text), text)

    def error(self, sheet: str, cell: str, cause: str) -> InputError:
        """Return an error to raise, which names the sheet and the cell.

        Args:
            cell: Its coordinate, such as "B7".
            cause: The end of the message, without a full stop.
        """
        return InputError(f"{self.path}: sheet {sheet!r}, cell {cell}: {cause}.")

    def _open(self, *, results: bool) -> Any:
        """Load the workbook. With `results`, a formula's cell holds its saved result, and not its text."""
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

    def sheets(self) -> Iterator[TimetableSheet]:
        """Yield every timetable sheet, in order."""
        for sheet in self._open(results=False).worksheets:
            grid = list(sheet.iter_rows())
            top = next((top for top, row in enumerate(grid[:HEADER_WITHIN]) if BLOCK in map(self._header, row)), None)
            headers = [] if top is None else [self._header(cell) for cell in grid[top]]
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
            rows = filter(None, (self._row(sheet.title, title, headers, row) for row in grid[top + 1 :]))
            stop_names = [header for column in _stop_columns(headers) if (header := headers[column])]
            yield TimetableSheet(title, stop_names, list(rows))

    def _row(self, sheet: str, title: str, headers: list[str | None], cells: tuple[Any, ...]) -> Row | None:
        """Read one row of cells as a trip. Return None if it has no times or is struck out."""
        timed, gaps = [], []
        for column in _stop_columns(headers):
            cell, header = cells[column], headers[column]
            if (mark := _mark(cell)) is None:
                timed.append((cell, header))
            elif header:
                gaps.append(Gap(cell.coordinate, header, mark))
        if not timed and (auto := next((gap for gap in gaps if gap.mark == "auto"), None)):
            raise self.error(sheet, auto.cell, "this trip has no time to work from; it needs one at both its ends")
        block = cells[headers.index(BLOCK)]
        struck = [cell for cell, _ in timed if cell.font.strike]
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
        trip_id = _text(cells[headers.index(TRIP)]) if TRIP in headers else None
        return Row(sheet, title, _text(block), trip_id, calls, gaps)

    def _seconds(self, sheet: str, cell: Any) -> int:
        """Return the time in a cell, or in its formula's result, in seconds. Raise an error if it is no time."""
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


def _stop_columns(headers: list[str | None]) -> list[int]:
    """Return the columns that hold times. What lies beyond the trips' ids is a person's notes, unless the ids lead."""
    columns = [column for column, header in enumerate(headers) if header not in (BLOCK, TRIP)]
    before_ids = [column for column in columns if TRIP not in headers[:column]]
    return before_ids if any(headers[column] for column in before_ids) else columns


def _plain(text: str) -> str:
    """Return text without the differences of letter case, spacing and accents' encoding that retyping brings."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _mark(cell: Any) -> Literal["blank", "passes", "auto"] | None:
    """Return what a cell has in place of a time, as `Gap.mark`, or None if it should be a time."""
    if (text := _text(cell)) is None:
        return "blank"
    if NO_CALL.fullmatch(text):
        return "passes"
    return "auto" if text.lower() == AUTO else None


def _text(cell: Any) -> str | None:
    """Return a cell's trimmed text, or None if it is blank."""
    return None if cell.value is None else str(cell.value).strip() or None


def _seconds(value: object) -> int | None:
    """Convert a cell's value to seconds, or to None if it is no time. A number is a fraction of a day."""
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
        case str() if written := TIME.fullmatch(value.strip()):
            hours, minutes, seconds = (int(part or 0) for part in written.groups()[:3])
            am_or_pm = written[4]
            if max(minutes, seconds) < 60 and not (am_or_pm and hours > 12):
                if am_or_pm:
                    hours = hours % 12 + 12 * (am_or_pm.lower() == "p")
                return 3600 * hours + 60 * minutes + seconds
    return None
