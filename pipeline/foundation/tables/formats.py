"""Finds the tables in a file by its first bytes, whatever its name says."""

import gzip
import io
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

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

DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, tarfile.TarError, zlib.error, EOFError)

# The first bytes of each format.
GZIP = b"\x1f\x8b"
ZIP = b"PK\x03\x04"
EMPTY_ZIP = b"PK\x05\x06"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
PARQUET = b"PAR1"
TAR, TAR_OFFSET = (b"ustar\x00", b"ustar  \x00"), 257


class Part(NamedTuple):
    """A file, or one that is packed in it."""

    content: bytes | InputError  # the error, if it is empty or its packing is damaged
    name: str

    def whole(self) -> bytes:
        """Return the content, or raise the error."""
        if isinstance(self.content, InputError):
            raise self.content
        return self.content


def grids_in(path: Path, name: str, reading: Reading, recognise: Recognise) -> list[Grid]:
    """Return every table in a file, which may be a zip or tar of several files or a workbook of several sheets.

    Args:
        name: What to call the file in messages.
        reading: The user's settings for a file that could be read in two ways.
        recognise: Counts the known headers in a row.
    """
    parts = parts_in(path, name)
    return [grid for part in parts for grid in grids_of(part.whole(), part.name, reading, recognise)]


def parts_in(path: Path, name: str, is_wanted: Callable[[str], bool] = is_table) -> Iterator[Part]:
    """Yield the file, or each file that is packed in it.

    Args:
        name: What to call the file in messages.
        is_wanted: Chooses among the files of a zip or a tar, by name.
    """
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{name}: the file is over the limit of {MAX_BYTES // 2**30} GiB; split it by day.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{name}: the file cannot be opened ({error.strerror}).") from None
    yield from unpacked(content, name, is_wanted)


def unpacked(content: bytes, name: str, is_wanted: Callable[[str], bool], depth: int = 0) -> Iterator[Part]:
    """Yield each file in some content, unpacking gzips, zips and tars.

    Args:
        name: What to call the content in messages.
        is_wanted: Chooses among the files of a zip or a tar, by name.
        depth: How many layers have been unpacked so far. A tar and the gzip around it are one.
    """
    if depth > 2:
        raise InputError(f"{name}: the file is packed more than twice over.")
    try:
        if not content:
            yield Part(InputError(f"{name}: the file is empty."), name)
        elif content.startswith(GZIP):
            inner = _unpack(gzip.GzipFile(fileobj=io.BytesIO(content)), len(content), name)
            yield from unpacked(inner, name, is_wanted, depth if _is_tar(inner) else depth + 1)
        elif _is_tar(content):
            yield from _tarred(content, name, is_wanted, depth)
        elif content.startswith((ZIP, EMPTY_ZIP)):
            yield from _zipped(content, name, is_wanted, depth)
        else:
            yield Part(content, name)
    except DAMAGE:
        yield _damaged(name)


def _is_tar(content: bytes) -> bool:
    """Return whether the content begins as a tar file does."""
    return content.startswith(TAR, TAR_OFFSET)


def _damaged(name: str) -> Part:
    """Return the part that stands for a packed file which cannot be unpacked."""
    return Part(InputError(f"{name}: the packed file is cut short or damaged."), name)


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
    content = io.BytesIO()
    while chunk := stream.read(CHUNK_BYTES):
        has_lines = not (chunk.startswith((PARQUET, b"PK", b"{", b"[")) or _is_tar(chunk))
        if not content.tell() and len(chunk) == CHUNK_BYTES and has_lines:
            check_line_lengths(chunk, name)
        content.write(chunk)
        _check_unpacked(content.tell(), packed_size, name)
    return content.getvalue()


def _zipped(content: bytes, name: str, is_wanted: Callable[[str], bool], depth: int) -> Iterator[Part]:
    """Yield each wanted file in a zip. A workbook, which is a zip too, is yielded whole. See `unpacked`."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()), len(content), name)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            yield Part(content, name)
            return
        members = sorted(item for item in archive.namelist() if is_wanted(item) and not item.endswith("/"))
        if not members:
            raise InputError(f"{name}: the zip file has no table in it.")
        only_table = _only_table(members)
        for member in members:
            inner = name if member == only_table else f"{name}/{member}"
            try:
                member_content = _unpack(archive.open(member), len(content), name)
            except (RuntimeError, NotImplementedError):
                raise InputError(f"{name}: {member} needs a password, or is packed in an unusual way.") from None
            except DAMAGE:
                yield _damaged(inner)
            else:
                yield from unpacked(member_content, inner, is_wanted, depth + 1)


def _tarred(content: bytes, name: str, is_wanted: Callable[[str], bool], depth: int) -> Iterator[Part]:
    """Yield each wanted file in a tar, in order of name. See `unpacked`."""
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:", errors="replace") as archive:
        members = [item for item in archive if item.isfile() and is_wanted(item.name)]
        if not content.startswith(bytes(tarfile.BLOCKSIZE), archive.offset):  # a whole tar ends in zeros
            raise EOFError
        _check_unpacked(sum(member.size for member in members), len(content), name)
        if not members:
            raise InputError(f"{name}: the tar file has no table in it.")
        only_table = _only_table([member.name for member in members])
        for member in sorted(members, key=lambda item: item.name):
            inner = name if member.name == only_table else f"{name}/{member.name.removeprefix('./')}"
            stream = archive.extractfile(member)
            assert stream is not None
            yield from unpacked(stream.read(), inner, is_wanted, depth + 1)


def _only_table(members: list[str]) -> str | None:
    """Return the name of an archive's one table, which messages call by the archive's own name, if it has just one."""
    tables = list(islice(filter(is_table, members), 2))
    return tables[0] if len(tables) == 1 else None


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
