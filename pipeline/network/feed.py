"""A GTFS feed's files, from a zip or a folder, as tables of text."""

import hashlib
import io
import zipfile
import zlib
from collections import ChainMap
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path, PurePosixPath
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import polars as pl

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import digest
from pipeline.foundation.tables.cells import trimmed

REQUIRED_COLUMNS = {
    "agency": ["agency_timezone"],
    "stops": ["stop_id"],
    "routes": ["route_id", "route_type"],
    "trips": ["route_id", "service_id", "trip_id"],
    "stop_times": ["trip_id", "arrival_time", "departure_time", "stop_id", "stop_sequence"],
}
MAX_UNPACKED_BYTES = 8 * 2**30
SMALL_BYTES = 2_000_000  # larger files are packed quickly rather than tightly
TIMESTAMP = (1980, 1, 1, 0, 0, 0)  # of the files in a zip, so that the same feed is the same bytes


class Feed:
    """A GTFS feed's files, parsed into tables of text as they are asked for.

    The files keep their bytes, so that what the product does not use comes out unchanged. A table is named without its
    suffix, such as "stop_times". A key of `files` has the suffix.
    """

    def __init__(self, path: Path, files: Mapping[str, bytes]) -> None:
        self.path = path
        self.files = files
        self._tables: dict[str, pl.DataFrame] = {}
        self._columns: dict[tuple[str, str], pl.Series] = {}

    def error(self, table: str, cause: str) -> InputError:
        """Return an error to raise, which names the feed and one of its files."""
        return InputError(f"{self.path}: {table}.txt {cause}.")

    def raw(self, table: str) -> pl.DataFrame:
        """Return a table with its values as they were written. An absent one has no columns."""
        if table not in self._tables:
            self._tables[table] = self._parse(table)
        return self._tables[table]

    def table(self, table: str, *columns: str) -> pl.DataFrame:
        """Return some columns of a table as trimmed text, with null for a blank value or an absent column."""
        raw = self.raw(table)
        for name in columns:
            if name in raw.columns and (table, name) not in self._columns:
                self._columns[table, name] = trimmed(raw[name])
        blank = pl.Series(dtype=pl.String).extend_constant(None, raw.height)
        return pl.DataFrame({name: self._columns.get((table, name), blank) for name in columns})

    @property
    def tables(self) -> list[str]:
        """The names of the feed's tables, sorted."""
        return sorted(name.removesuffix(".txt") for name in self.files if name.endswith(".txt"))

    def columns(self, table: str) -> list[str]:
        """Return a table's column names, without reading its rows, which need not be valid CSV."""
        header = _as_utf8(self.files.get(f"{table}.txt", b"")[:4096]).decode().partition("\n")[0]
        return [name.strip().strip('"') for name in header.split(",")]

    def with_tables(self, tables: Mapping[str, pl.DataFrame]) -> "Feed":
        """Return a copy of the feed with these tables added, or put in place of those of the same name."""
        written = {f"{name}.txt": as_csv(table) for name, table in tables.items()}
        feed = Feed(self.path, ChainMap(written, self.files))  # type: ignore[arg-type]
        feed._tables = {**self._tables, **tables}
        return feed

    def _parse(self, table: str) -> pl.DataFrame:
        """Parse a table as text, drop its blank rows, and check that it has its required columns."""
        content = self.files.get(f"{table}.txt", b"")
        frame = pl.DataFrame()
        if content and not content.isspace():
            try:
                frame = pl.read_csv(_as_utf8(content), infer_schema=False, truncate_ragged_lines=True)
            except pl.exceptions.PolarsError as error:
                raise self.error(table, f"is not valid CSV ({str(error).splitlines()[0][:80]})") from None
            frame = frame.rename(str.strip)
            if frame.select(pl.first().str.strip_chars().fill_null("") == "").to_series().any():
                frame = frame.filter(pl.any_horizontal(pl.all().str.strip_chars() != ""))
        for column in REQUIRED_COLUMNS.get(table, []):
            if column not in frame.columns:
                raise self.error(table, f"has no column {column}")
        return frame

    @cached_property
    def sha256(self) -> str:
        """A hash of the files themselves, the same however they were packed."""
        return digest({name: hashlib.sha256(content).hexdigest() for name, content in self.files.items()})

    @cached_property
    def time_zone(self) -> str:
        """The zone of the feed's times. GTFS requires all its agencies to name the same one."""
        zones = self.table("agency", "agency_timezone").to_series().drop_nulls().unique(maintain_order=True)
        name, *others = zones.to_list() or [None]
        if others:
            raise self.error("agency", f"names two time zones, {name} and {others[0]}, and a feed may have only one")
        try:
            return ZoneInfo(str(name)).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise self.error("agency", f"names an unknown time zone, {name!r}") from None


def read_feed(path: Path) -> Feed:
    """Read a feed from a zip or a folder, and check that it has the required files.

    A feed that comes from a user goes through `read_input_feed` instead, which also checks its ids.
    """
    if not path.exists():
        raise InputError(f"{path}: there is no such GTFS feed.")
    try:
        files = _folder_files(path) if path.is_dir() else _zip_files(path)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path}: not a GTFS feed, which is a whole zip file or a folder ({error}).") from None
    for table in REQUIRED_COLUMNS:
        if f"{table}.txt" not in files:
            raise InputError(f"{path}: not a GTFS feed, as it has no {table}.txt.")
    if not {"calendar.txt", "calendar_dates.txt"} & files.keys():
        raise InputError(f"{path}: the feed has neither calendar.txt nor calendar_dates.txt.")
    return Feed(path, files)


def as_csv(table: pl.DataFrame) -> bytes:
    """Return a table as the bytes of a CSV file."""
    buffer = io.BytesIO()
    table.write_csv(buffer)
    return buffer.getvalue()


def write_zip(path: Path, files: Mapping[str, bytes | pl.DataFrame]) -> None:
    """Write files, or tables as CSV, into a zip."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in sorted(files.items()):
            member = zipfile.ZipInfo(name, TIMESTAMP)
            member.external_attr = 0o644 << 16
            data = content if isinstance(content, bytes) else as_csv(content)
            archive.writestr(member, data, zipfile.ZIP_DEFLATED, compresslevel=9 if len(data) < SMALL_BYTES else 1)


def _zip_files(path: Path) -> dict[str, bytes]:
    """Return the contents of the feed's files in a zip, by name."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: the feed unpacks to more than {MAX_UNPACKED_BYTES // 2**30} GiB.")
        names = [name for name in archive.namelist() if not name.endswith("/")]
        return {PurePosixPath(name).name: archive.read(name) for name in _beside_the_trips(names)}


def _folder_files(path: Path) -> dict[str, bytes]:
    """Return the contents of the feed's files in a folder or one of its subfolders, by name."""
    names = [file.relative_to(path).as_posix() for file in [*path.glob("*"), *path.glob("*/*")] if file.is_file()]
    return {PurePosixPath(name).name: (path / name).read_bytes() for name in _beside_the_trips(names)}


def _beside_the_trips(names: list[str]) -> list[str]:
    """Return the names in the shallowest folder that has a trips.txt, less hidden files and a Mac's extras."""
    paths = {name: PurePosixPath(name) for name in sorted(names) if "__MACOSX" not in name}
    folders = [path.parent for path in paths.values() if path.name == "trips.txt"]
    root = min(folders, key=lambda folder: len(folder.parts), default=PurePosixPath())
    return [name for name, path in paths.items() if path.parent == root and not path.name.startswith(".")]


def _as_utf8(content: bytes) -> bytes:
    """Convert text to UTF-8. GTFS requires it, yet some feeds are in UTF-16 or Windows-1252."""
    if content.isascii():
        return content
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-16", errors="replace").encode()
    try:
        return content.decode("utf-8-sig").encode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace").encode()
