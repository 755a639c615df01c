"""CSV with any usual separator and quoting. Every row keeps the number of its line in the file."""

import csv
import re
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv

from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.encodings import as_utf8
from pipeline.foundation.tables.grid import (
    HEADER_SEARCH_ROWS,
    Grid,
    Reading,
    Recognise,
    header_row,
    is_totals,
    records_only,
)

SEPARATORS = ",;\t|"
MAX_LINE_BYTES = 2**16


class Layout(NamedTuple):
    """How a delimited file is written: its separator, its quotation mark and its header."""

    separator: str
    quote: str
    headers: list[str]
    header_line: int  # counted from 1
    width: int  # of most rows, which may end in separators that the header lacks

    def split(self, line: str) -> list[str]:
        """Split one line into its cells."""
        return _split(line, self.separator, self.quote)


def read_delimited(content: bytes, name: str, reading: Reading, recognise: Recognise) -> Grid:
    """Read a CSV file as text, working out its encoding, separator, quoting and header row.

    Args:
        name: The file's name, for messages.
        reading: The user's settings for what cannot be worked out.
        recognise: Counts the known headers in a row.
    """
    content = as_utf8(content, name, reading.encoding)
    if b"\n" not in content[: 2 * MAX_LINE_BYTES]:
        content = content.replace(b"\r", b"\n")
    check_line_lengths(content, name)
    lines = content[: 64 * MAX_LINE_BYTES].decode(errors="ignore").split("\n")[: 4 * HEADER_SEARCH_ROWS]
    layout = _find_layout(lines, reading, recognise)
    if not any(layout.headers):
        raise InputError(f"{name}: the file is empty.")
    start = sum(len(line.encode()) + 1 for line in lines[: layout.header_line])  # the first byte after the header
    ends_mid_line = start < len(content) and not content.endswith((b"\n", b"\r", b"\x1a"))
    if ends_mid_line:
        _check_last_line(content[content.rfind(b"\n") + 1 :].decode(), layout, name)
    quoted = content.find(layout.quote.encode(), start) >= 0
    if quoted and re.search(f"{re.escape(layout.separator)} +{layout.quote}", "\n".join(lines[layout.header_line :])):
        # Arrow sees a quotation mark only at the very start of a cell, so the spaces before one must go.
        gap = re.compile(f"{re.escape(layout.separator)} +(?={layout.quote})".encode())
        content = content[:start] + gap.sub(layout.separator.encode(), content[start:])
    rows = _parse(memoryview(content)[start:], layout, name, quoted)
    return Grid(name, layout.headers, records_only(rows, layout.headers), ends_mid_line)


def check_line_lengths(content: bytes, name: str) -> None:
    """Raise an error if any whole block of `MAX_LINE_BYTES` has no line break."""
    for start in range(0, len(content) - MAX_LINE_BYTES, MAX_LINE_BYTES):
        if all(content.find(end, start, start + MAX_LINE_BYTES) < 0 for end in (b"\n", b"\r")):
            raise InputError(f"{name}: a line is longer than the limit of {MAX_LINE_BYTES // 1024} KiB.")


def _split(line: str, separator: str, quote: str) -> list[str]:
    """Split one line into its cells."""
    line = line.strip("\r").replace("\r", " ")
    return next(csv.reader([line], delimiter=separator, quotechar=quote, skipinitialspace=True), [])


def _find_layout(lines: list[str], reading: Reading, recognise: Recognise) -> Layout:
    """Return the layout whose separator gives the header row the most known headers, or else the most cells."""

    def layout_under(separator: str) -> Layout:
        single_quoted = sum(f"'{separator}'" in line or f"{separator}'" in line for line in lines)
        has_double_quotes = any('"' in line for line in lines)
        quote = "'" if 2 * single_quoted >= len(lines) - 1 and not has_double_quotes else '"'
        rows = [_split(line, separator, quote) for line in lines]
        row = header_row(rows[:HEADER_SEARCH_ROWS], recognise)
        headers = [cell.strip() for cell in rows[row]]
        while headers and not headers[-1]:
            headers.pop()
        widths = sorted(len(cells) for cells in rows[row + 1 :] if cells) or [0]
        median_width = widths[len(widths) // 2]
        return Layout(separator, quote, headers, header_line=row + 1, width=max(median_width, len(headers)))

    layouts = map(layout_under, (reading.separator or "") + SEPARATORS)
    return max(layouts, key=lambda layout: (recognise(layout.headers), len(layout.headers)))


def _check_last_line(line: str, layout: Layout, name: str) -> None:
    """Raise an error if a last line that has no line break lacks cells, or stops inside a quotation."""
    cells = layout.split(line)
    is_in_quotes = line.count(layout.quote) % 2 and layout.quote + layout.separator in line
    is_cut = len(cells) < len(layout.headers) or is_in_quotes
    if is_cut and line.strip() and not is_totals(cells):
        raise InputError(f"{name}: the last line stops part-way, so the file is cut short or still being copied.")


def _parse(body: memoryview, layout: Layout, name: str, quoted: bool) -> pl.DataFrame:
    """Parse the bytes below the header into rows as in `Grid.rows`. `quoted` says if they have any quotation mark."""
    names = [str(position) for position in range(layout.width)]
    ragged: list[Any] = []

    def set_aside(row: Any) -> str:
        ragged.append(row)
        return "skip"

    def parse(threads: bool) -> pl.DataFrame:
        ragged.clear()
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body if len(body) else b"\n"),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=threads, block_size=2**23),
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator,
                quote_char=layout.quote,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        return pl.DataFrame({name: pl.Series(table[name]) for name in names})  # all at once makes a second copy

    try:
        rows = parse(threads=True)
        if ragged:
            rows = parse(threads=False)  # only one thread knows which rows they were
    except pa.ArrowInvalid:
        raise InputError(f"{name}: a quotation mark is opened and never closed.") from None
    numbers = np.delete(np.arange(1, rows.height + len(ragged) + 1), [row.number - 1 for row in ragged])
    rows = rows.with_columns(line=numbers, overflow=pl.lit(None, pl.String))
    if ragged:
        mended = [_mended(row.text, row.number, layout) for row in ragged]
        rows = pl.concat([rows, pl.DataFrame(mended, rows.schema, orient="row")]).sort("line")
    texts = pl.col(*names, "overflow")
    if quoted:
        breaks = rows.select(pl.sum_horizontal(texts.str.count_matches("\n", literal=True))).to_series()
        rows = rows.with_columns(pl.col("line") + breaks.cum_sum() - breaks)
        _check_quotes(rows.filter(breaks > 0), texts, layout, name)
    beyond_headers = pl.col(*names[len(layout.headers) :], "overflow").str.strip_chars() != ""
    return rows.select(
        *names[: len(layout.headers)],
        line=pl.col("line") + layout.header_line,
        malformed=pl.any_horizontal(beyond_headers).fill_null(False),
    )


def _mended(text: str, number: int, layout: Layout) -> list[str | int | None]:
    """Pad or cut a ragged row to the usual width. Return its cells, its number, and the text that was cut off.

    Some writers drop the empty cells at the end of a row, and others add more.
    """
    cells = layout.split(text.replace("\n", "\0"))
    cells = [cell.replace("\0", "\n") for cell in cells]
    padding = [None] * (layout.width - len(cells))
    return [*cells[: layout.width], *padding, number, "".join(cells[layout.width :])]


def _check_quotes(rows: pl.DataFrame, texts: pl.Expr, layout: Layout, name: str) -> None:
    """Raise an error if a cell of several lines holds a whole row, as an unclosed quotation mark makes it do."""
    whole_row = rf"\n(?:[^\n]*?{re.escape(layout.separator)}){{{max(len(layout.headers) - 1, 1)}}}"
    swallowing = rows.filter(pl.any_horizontal(texts.str.contains(whole_row)))
    if swallowing.height:
        line = swallowing["line"][0] + layout.header_line
        raise InputError(f"{name}: line {line} opens a quotation mark and does not close it.")
