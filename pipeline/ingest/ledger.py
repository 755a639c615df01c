"""The record of which files have been taken in, and where their staged rows are.

A file's rows outlast it: they stay when it leaves its folder, or is replaced by a broken copy or by one of other dates.
"""

import datetime as dt
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import polars as pl
from pydantic import BaseModel

from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.files import digest, file_digest, locked, remove, replacing, write_json
from pipeline.foundation.tables.listing import files_in, is_table
from pipeline.workspace.folder import SETTINGS_FILE, Workspace

ROWS_TO_COMPARE = 10  # with fewer, a file's hours say nothing of whether the next one continues it
STRAGGLER_SHARE = 0.2  # an export's few late rows of an earlier day are at most this share of that day's

FileState = tuple[str, int, int, str]  # the name, size, changed_ns and reading by which a file is known to be taken in


class StagedFile(BaseModel):
    """A ledger entry: one content of one file name.

    A name that is used again has an entry for each content that still has rows.
    """

    name: str
    sha256: str
    size: int
    changed_ns: int  # the inode's change time, which a copy cannot set back
    reading: str  # a hash of the settings that it was read under
    columns: list[str] = []
    rows: dict[dt.date, int] = {}  # 0 for a date on which it only explains other files' rows, as trips_performed does
    is_replaced: bool = False
    forgotten: list[dt.date] = []  # dates that a person took out, which stay out while the content is the same

    @property
    def key(self) -> str:
        """The name of the folder that holds its staged rows."""
        return digest(self.name, self.sha256, self.reading)[:24]


class Parsed(NamedTuple):
    """A file that has been read and dated."""

    columns: list[str]
    rows: dict[dt.date, int]  # how many it has of each service date
    write: Callable[[dt.date, Path], None]  # one date's rows, as Parquet


@dataclass(frozen=True)
class Ledger:
    """The ledger of one folder of inputs."""

    workspace: Workspace
    find_source: Callable[[], Path]  # the folder that the files come to, which need not be there to read the entries
    home: Path  # where their entries and staged rows are kept
    reading: str  # a hash of all that decides how they are read
    time_column: str  # of the staged rows
    parse: Callable[[Path, str], AbstractContextManager[Parsed]]
    is_anothers: Callable[[Path], bool]  # whether a file in the folder belongs to another ledger

    @property
    def source(self) -> Path:
        """The folder that the files come to."""
        return self.find_source()

    def part(self, entry: StagedFile, date: dt.date) -> Path:
        """Return the path of the staged rows of one file and date."""
        return self.home / "staged" / entry.key / f"{date}.parquet"

    def _path(self, entry: StagedFile) -> Path:
        """Return the path of an entry's JSON file."""
        suffix = f"-{entry.key}" if entry.is_replaced else ""
        return self.home / "ledger" / f"{digest(entry.name)[:24]}{suffix}.json"

    def _save(self, entry: StagedFile) -> None:
        """Write an entry, or delete it if it is replaced and has no rows left."""
        if entry.is_replaced and not entry.rows:
            self._path(entry).unlink(missing_ok=True)
        else:
            write_json(self._path(entry), entry.model_dump(mode="json"))

    def entries(self, name: str | None = None) -> list[StagedFile]:
        """Return all the entries, or those of one name. A name's replaced contents come before its present one."""
        prefix = digest(name)[:24] if name else "[!.]"  # any file but a hidden one
        paths = (self.home / "ledger").glob(f"{prefix}*.json")
        entries = [StagedFile.model_validate_json(path.read_bytes()) for path in paths]
        # After a crash in mid-replacement one content may be there twice, and the present entry counts.
        entries.sort(key=lambda entry: (entry.name, not entry.is_replaced, entry.changed_ns))
        return list({entry.key: entry for entry in entries}.values())

    def has(self, name: str) -> bool:
        """Return whether a file of this name has been taken in."""
        return bool(self.entries(name))

    def row_counts(self) -> pl.DataFrame:
        """Return the `name`, `sha256`, `service_date` and number of `rows` of each file, on each date that it has."""
        counts = [
            (file.name, file.sha256, *count) for file in self.entries() for count in file.rows.items() if count[1]
        ]
        schema = {"name": pl.String, "sha256": pl.String, "service_date": pl.Date, "rows": pl.Int64}
        return pl.DataFrame(counts, schema, orient="row")

    def waiting(self) -> list[str]:
        """Return the names of the files that are new or may have changed since they were taken in."""
        return [name for name in self._new_files() if self._is_data(name)]

    def _is_data(self, name: str) -> bool:
        """Return whether a file in the folder is meant as data."""
        return is_table(name)

    def _taken_in(self) -> set[FileState]:
        """Return the state that each file was in when it was last taken in."""
        return {
            (item.name, item.size, item.changed_ns, item.reading) for item in self.entries() if not item.is_replaced
        }

    def _new_files(self) -> Iterator[str]:
        """Yield the name of each file, data or not, that is not taken in as it is now.

        Another ledger's files are left out, and so are the workspace's own.
        """
        workspace, source, taken_in = self.workspace, self.source, self._taken_in()
        workspace_paths = [workspace.feed.path.resolve(), workspace.store, workspace.schedules, workspace.warehouse]
        workspace_paths.append(workspace.root / SETTINGS_FILE)
        own_prefixes = tuple(f"{path}/" for path in workspace_paths)
        real_folder = cache(lambda folder: (source / folder).resolve())  # a folder may have many thousands of files
        for name, file in files_in(source):
            with suppress(FileNotFoundError):  # a recorder's draft may be gone since the listing
                stat = file.stat()
                if (name, stat.st_size, stat.st_ctime_ns, self.reading) in taken_in:
                    continue
                real = (
                    Path(file).resolve() if file.is_symlink() else f"{real_folder(name.rpartition('/')[0])}/{file.name}"
                )
                if not f"{real}/".startswith(own_prefixes) and not self.is_anothers(source / name):
                    yield name

    def stage(self, name: str) -> None:
        """Take in one file whole, or raise InputError and take in none of it."""
        path = self.source / name
        try:
            stat, sha256 = path.stat(), file_digest(path)
        except OSError as error:
            raise InputError(f"{name}: the file cannot be opened ({error.strerror}).") from None
        entry = StagedFile(
            name=name, sha256=sha256, size=stat.st_size, changed_ns=stat.st_ctime_ns, reading=self.reading
        )
        current = next((item for item in self.entries(name) if not item.is_replaced), None)
        if current and current.key == entry.key:
            with locked(self.home / "ledger"):
                self._save(current.model_copy(update={"changed_ns": entry.changed_ns}))
            return
        with self.parse(path, name) as parsed, locked(self.home / "ledger"):
            if path.stat().st_mtime_ns != stat.st_mtime_ns:
                raise InputError(f"{name}: the file changed while it was being read, so it is still being copied.")
            entry.columns = parsed.columns
            if current and current.sha256 == sha256:
                entry.forgotten = current.forgotten
            entry.rows = {date: rows for date, rows in parsed.rows.items() if date not in entry.forgotten}
            for date in entry.rows:
                if date >= self.workspace.kept_from:
                    with replacing(self.part(entry, date)) as draft:
                        parsed.write(date, draft)
            for old in self.entries(name):
                kept = {date: rows for date, rows in old.rows.items() if not self._replaces(entry, old, date)}
                self._save(old.model_copy(update={"rows": kept, "is_replaced": True}))
            self._save(entry)

    def _replaces(self, new: StagedFile, old: StagedFile, date: dt.date) -> bool:
        """Return whether a file's new content takes the place of its old rows of a date.

        It does if it holds that date, unless it only adds to it: as when yesterday's last hours, or a few of its late
        rows, come in today's export.
        """
        if new.sha256 == old.sha256:  # the same rows, read under other settings
            return True
        if date not in new.rows or date < self.workspace.kept_from or old.rows[date] < ROWS_TO_COMPARE:
            return date in new.rows
        if new.rows[date] <= STRAGGLER_SHARE * old.rows[date] and new.rows[date] < max(new.rows.values()):
            return False
        old_at, new_at = (
            pl.read_parquet(self.part(item, date), columns=[self.time_column], glob=False) for item in (old, new)
        )
        return not (new_at.min().to_series() > old_at.max().to_series()).any()

    def forget(self, name: str, dates: Collection[dt.date] = ()) -> dict[dt.date, int]:
        """Take out a file's rows of these dates, or of all, and return how many there were of each date."""
        with locked(self.home / "ledger"):
            removed_rows: dict[dt.date, int] = {}
            entries = self.entries(name)
            if not entries:
                known = {entry.name for entry in self.entries()}
                raise InputError(f"{self.source}: no file {name!r} has been taken in{nearest(name, known)}.")
            self._check_dates_to_forget(name, dates, [set(entry.rows) for entry in entries])
            for entry in entries:
                for date in [date for date in entry.rows if date in dates or not dates]:
                    removed_rows[date] = removed_rows.get(date, 0) + entry.rows.pop(date)
                    entry.forgotten.append(date)
                self._save(entry)
            return removed_rows

    @staticmethod
    def _check_dates_to_forget(name: str, dates: Collection[dt.date], held: list[set[dt.date]]) -> None:
        """Refuse to forget dates that a file lacks, or to forget several contents of a name all at once.

        Args:
            dates: Those that were asked for. With none, all were.
            held: For each content that has come under the name, the dates on which it has rows.
        """
        if absent := set(dates).difference(*held):
            raise InputError(f"{name}: none of its rows are of {min(absent)}.")
        if not dates and sum(map(bool, held)) > 1:
            first, *_, last = sorted(date for content in held for date in content)
            raise InputError(
                f"{name}: several files have come under this name, from {first} to {last}; "
                "say which dates to take out with --date."
            )

    def tidy(self) -> None:
        """Forget the old names of renamed files, and drop the staged rows that no entry points to."""
        if not (self.home / "ledger").exists():
            return
        with locked(self.home / "ledger"):
            self._drop_old_names()
            self._drop_unused_parts()

    def _drop_old_names(self) -> None:
        """Drop each entry whose content is now under another name, which inherits the dates that were forgotten."""
        entries = self.entries()
        present = {item.sha256: item for item in entries if not item.is_replaced and (self.source / item.name).exists()}
        for entry in entries:
            is_gone = entry.is_replaced or not (self.source / entry.name).exists()
            heir = present.get(entry.sha256)
            if is_gone and heir:
                if not set(entry.forgotten) <= set(heir.forgotten):
                    heir.forgotten = sorted({*heir.forgotten, *entry.forgotten})
                    heir.rows = {date: rows for date, rows in heir.rows.items() if date not in heir.forgotten}
                    self._save(heir)
                self._path(entry).unlink()

    def _drop_unused_parts(self) -> None:
        """Delete the staged files, and whole folders of them, that no entry points to."""
        used_parts = {entry.key: {self.part(entry, date) for date in entry.rows} for entry in self.entries()}
        for folder in (self.home / "staged").glob("*"):
            if folder.name in used_parts:
                for path in set(folder.iterdir()) - used_parts[folder.name]:
                    remove(path)
            else:
                remove(folder)

    def by_date(self, built: Collection[dt.date]) -> dict[dt.date, list[StagedFile]]:
        """Return the files of each date that has not expired.

        A date that was `built` stays listed even with no files, so that it is emptied.
        """
        files: dict[dt.date, list[StagedFile]] = {date: [] for date in built}
        for entry in self.entries():
            for date in entry.rows:
                files.setdefault(date, []).append(entry)
        kept_from = self.workspace.kept_from
        return {
            date: files[date]
            for date in sorted(files)
            if date >= kept_from and (date in built or any(entry.rows[date] for entry in files[date]))
        }
