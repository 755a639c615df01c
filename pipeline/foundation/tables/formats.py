"""Finds the tables in a file by its first bytes, whatever its name says."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import fastexcel
import polars as pl

from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.delimited import check_line_lengths, read_delimited
from pipeline.foundation.tables.grid import HEADER_SEARCH_ROWS, Grid, Reading, Recognise, header_row, records_only
from pipeline.foundation.tables.listing import is_table

MAX_BYTES = 4 * 2**30  # of a file, and of what it unpacks to: about 50 million rides
MAX_PACKING_RATIO = 200  # real tap files pack to between a fifth and a twentieth
CHUNK_BYTES = 2**26
MAX_PARQUET_ROWS = 100_000_000
LEAST_SHEET_SHARE = 0.75  # of the best sheet's known headers; a sheet with fewer is a cover or a summary

# The first bytes of each format.
GZIP = b"\x1f\x8b"
ZIP = b"PK\x03\x04"
EMPTY_ZIP = b"PK\x05\x06"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
PARQUET = b"PAR1"


def grids_in(path: Path, name: str, reading: Reading, recognise: Recognise) -> list[Grid]:
    """Return every table in a file, which may be a zip of several files or a workbook of several sheets.

    Args:
        name: What to call the file in messages.
        reading: The user's settings for a file that could be read in two ways.
        recognise: Counts the known headers in a row.
    """
    return [grid for part in parts_in(path, name) for grid in grids_of(*part, reading, recognise)]


def parts_in(path: Path, name: str) -> Iterator[tuple[bytes, str]]:
    """Yield the content and name of the file, or of each file that is packed in it."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{name}: the file is over the limit of {MAX_BYTES // 2**30} GiB; split it by day.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{name}: the file cannot be opened ({error.strerror}).") from None
    try:
        yield from _parts(content, name, depth=0)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError):
        raise InputError(f"{name}: the packed file is cut short or damaged.") from None


def _parts(content: bytes, name: str, depth: int) -> Iterator[tuple[bytes, str]]:
    """Yield the content and name of each file, unpacking gzips and zips. `depth` counts the layers so far."""
    if not content:
        raise InputError(f"{name}: the file is empty.")
    if depth > 2:
        raise InputError(f"{name}: the file is packed more than twice over.")
    if content.startswith(GZIP):
        unpacked = _unpack(gzip.GzipFile(fileobj=io.BytesIO(content)), len(content), name)
        yield from _parts(unpacked, name, depth + 1)
    elif content.startswith((ZIP, EMPTY_ZIP)):
        yield from _zipped(content, name, depth)
    else:
        yield content, name


def grids_of(content: bytes, name: str, reading: Reading, recognise: Recognise) -> Iterator[Grid]:
    """Yield the tables in a workbook, a Parquet file or a CSV file.

    Args:
        content: One unpacked file from `parts_in`, so a zip can only be a workbook.
        name: What to call the file in messages.
        reading: The user's settings for a file that could be read in two ways.
        recognise: Counts the known headers in a row.
    """
    if content.startswith((ZIP, OLD_EXCEL)):
        yield from _sheets(content, name, recognise)
    elif content.startswith(PARQUET):
        yield _parquet(content, name)
    else:
        yield read_delimited(content, name, reading, recognise)


def _check_unpacked(size: int, packed_size: int, name: str) -> None:
    """Raise an error if a file unpacks to more than the limits allow."""
    if size > min(MAX_BYTES, max(CHUNK_BYTES, MAX_PACKING_RATIO * packed_size)):
        limits = f"{MAX_BYTES // 2**30} GiB, or {MAX_PACKING_RATIO} times its packed size"
        raise InputError(f"{name}: the file unpacks to more than the limit of {limits}.")


def _unpack(stream: IO[bytes] | gzip.GzipFile, packed_size: int, name: str) -> bytes:
    """Read a packed stream in chunks, and stop with an error as soon as it passes the limits."""
    unpacked = io.BytesIO()
    while chunk := stream.read(CHUNK_BYTES):
        if not unpacked.tell() and len(chunk) == CHUNK_BYTES and not chunk.startswith((PARQUET, b"PK")):
            check_line_lengths(chunk, name)
        unpacked.write(chunk)
        _check_unpacked(unpacked.tell(), packed_size, name)
    return unpacked.getvalue()


def _zipped(content: bytes, name: str, depth: int) -> Iterator[tuple[bytes, str]]:
    """Yield the content and name of each data file in a zip. A workbook, which is a zip too, is yielded whole."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()), len(content), name)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            yield content, name
            return
        members = sorted(item for item in archive.namelist() if is_table(item) and not item.endswith("/"))
        if not members:
            raise InputError(f"{name}: the zip file has no table in it.")
        for member in members:
            try:
                unpacked = _unpack(archive.open(member), len(content), name)
            except (RuntimeError, NotImplementedError):
                raise InputError(f"{name}: {member} needs a password, or is packed in an unusual way.") from None
            inner = name if len(members) == 1 else f"{name}/{member}"
            yield from _parts(unpacked, inner, depth + 1)


def _sheets(content: bytes, name: str, recognise: Recognise) -> Iterator[Grid]:
    """Yield a workbook's sheets that look like the wanted table, leaving out covers and summaries."""
    try:
        book = fastexcel.read_excel(content)
        sheets = {
            sheet: book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for sheet in book.sheet_names
        }
    except fastexcel.FastExcelError:
        raise InputError(f"{name}: the workbook is damaged, or needs a password.") from None
    grids = []
    for sheet, cells in sheets.items():
        if top := cells.head(HEADER_SEARCH_ROWS).fill_null("").rows():
            row = header_row(top, recognise)
            grids.append(_grid(f"{name}/{sheet}", list(top[row]), cells[row + 1 :], first_line=row + 2))
    if not grids:
        raise InputError(f"{name}: the workbook is empty.")
    best = max(recognise(grid.headers) for grid in grids)
    grids = [grid for grid in grids if recognise(grid.headers) >= LEAST_SHEET_SHARE * best]
    yield from grids if len(grids) > 1 else [Grid(name, grids[0].headers, grids[0].rows)]


def _parquet(content: bytes, name: str) -> Grid:
    """Read a Parquet file as text."""
    try:
        if pl.scan_parquet(content).select(pl.len()).collect().item() > MAX_PARQUET_ROWS:
            raise InputError(f"{name}: the file has more than the limit of {MAX_PARQUET_ROWS:,} rows.")
        frame = pl.read_parquet(content)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{name}: the Parquet file is cut short or damaged.") from None
    return grid_of(frame, name)


def grid_of(frame: pl.DataFrame, name: str) -> Grid:
    """Convert a typed frame to text, so that it takes the same path as any other table."""
    plain = [column for column in frame if not column.dtype.is_nested()]
    texts = [column.bin.encode("hex") if column.dtype == pl.Binary else column for column in plain]
    texts = [column.dt.total_seconds() if column.dtype == pl.Duration else column for column in texts]
    return _grid(name, [column.name for column in texts], pl.DataFrame(texts).cast(pl.String), first_line=1)


def _grid(name: str, headers: list[str], cells: pl.DataFrame, first_line: int) -> Grid:
    """Make a grid of cells that are already split, numbering their lines from `first_line`."""
    headers = [header.strip() for header in headers]
    rows = cells.rename({old: str(position) for position, old in enumerate(cells.columns)})
    rows = rows.with_columns(line=pl.int_range(pl.len()) + first_line, malformed=False)
    return Grid(name, headers, records_only(rows, headers))
