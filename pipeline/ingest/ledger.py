"""The record of which files have been taken in, and where their staged rows are.

A file's rows outlast it: they stay when it leaves its folder, or is replaced by a broken copy or by one of other dates.
"""

import datetime as dt
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import polars as pl
from pydantic import BaseModel

from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.files import digest, file_digest, locked, remove, replacing, write_json
from pipeline.foundation.tables.listing import table_files
from pipeline.workspace.folder import SETTINGS_FILE, Workspace

ROWS_TO_COMPARE = 10  # with fewer, a file's hours say nothing of whether the next one continues it
STRAGGLER_SHARE = 0.2  # an export's few late rows of an earlier day are at most this share of that day's


class StagedFile(BaseModel):
    """One content of one file name. A name that is used again has an entry for each content that still has rows."""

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
    rows: dict[dt.date, int]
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
        """The staged rows of one file and date."""
        return self.home / "staged" / entry.key / f"{date}.parquet"

    def _path(self, entry: StagedFile) -> Path:
        return self.home / "ledger" / f"{digest(entry.name)[:24]}{f'-{entry.key}' * entry.is_replaced}.json"

    def _save(self, entry: StagedFile) -> None:
        if entry.is_replaced and not entry.rows:
            self._path(entry).unlink(missing_ok=True)
        else:
            write_json(self._path(entry), entry.model_dump(mode="json"))

    def entries(self, name: str | None = None) -> list[StagedFile]:
        """All the entries, or those of one name. A name's replaced contents come before its present one."""
        paths = (self.home / "ledger").glob(f"{digest(name)[:24] if name else '[!.]'}*.json")
        found = [StagedFile.model_validate_json(path.read_bytes()) for path in paths]
        # After a crash in mid-replacement one content may be there twice, and the present entry counts.
        found.sort(key=lambda entry: (entry.name, not entry.is_replaced, entry.changed_ns))
        return list({entry.key: entry for entry in found}.values())

    def waiting(self) -> dict[str, Path]:
        """The files that are new, or may have changed since they were taken in."""
        known = {
            (item.name, item.size, item.changed_ns, item.reading) for item in self.entries() if not item.is_replaced
        }
        workspace = self.workspace
        own = [workspace.feed.path.resolve(), workspace.store, workspace.schedules, workspace.warehouse]
        own.append(workspace.root / SETTINGS_FILE)
        return {
            name: path
            for name, path in table_files(self.source).items()
            if (name, path.stat().st_size, path.stat().st_ctime_ns, self.reading) not in known
            and not self.is_anothers(path)
            and not any(path.resolve().is_relative_to(other) for other in own)
        }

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
        before = next((item for item in self.entries(name) if not item.is_replaced), None)
        if before and before.key == entry.key:
            with locked(self.home / "ledger"):
                self._save(before.model_copy(update={"changed_ns": entry.changed_ns}))
            return
        with self.parse(path, name) as parsed, locked(self.home / "ledger"):
            if path.stat().st_mtime_ns != stat.st_mtime_ns:
                raise InputError(f"{name}: the file changed while it was being read, so it is still being copied.")
            entry.columns, entry.forgotten = (
                parsed.columns,
                before.forgotten if before and before.sha256 == sha256 else [],
            )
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
        """Whether a file's new content takes the place of its old rows of a date.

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
        """Take out a file's rows of these dates, or of all. Returns how many there were of each date."""
        with locked(self.home / "ledger"):
            taken: dict[dt.date, int] = {}
            if not (entries := self.entries(name)):
                known = {entry.name for entry in self.entries()}
                raise InputError(f"{self.source}: no file {name!r} has been taken in{nearest(name, known)}.")
            if absent := set(dates).difference(*(entry.rows for entry in entries)):
                raise InputError(f"{name}: none of its rows are of {min(absent)}.")
            if not dates and sum(bool(entry.rows) for entry in entries) > 1:
                held = sorted(date for entry in entries for date in entry.rows)
                raise InputError(
                    f"{name}: several files have come under this name, from {held[0]} to {held[-1]}; "
                    "say which dates to take out with --date."
                )
            for entry in entries:
                for date in [date for date in entry.rows if date in dates or not dates]:
                    taken[date] = taken.get(date, 0) + entry.rows.pop(date)
                    entry.forgotten.append(date)
                self._save(entry)
            return taken

    def tidy(self) -> None:
        """Forget the old names of renamed files, and drop the staged rows that no entry points to."""
        if not (self.home / "ledger").exists():
            return
        with locked(self.home / "ledger"):
            entries = self.entries()
            present = {
                item.sha256: item for item in entries if not item.is_replaced and (self.source / item.name).exists()
            }
            for entry in entries:
                is_gone = entry.is_replaced or not (self.source / entry.name).exists()
                if is_gone and (heir := present.get(entry.sha256)):
                    if not set(entry.forgotten) <= set(heir.forgotten):
                        heir.forgotten = sorted({*heir.forgotten, *entry.forgotten})
                        heir.rows = {date: rows for date, rows in heir.rows.items() if date not in heir.forgotten}
                        self._save(heir)
                    self._path(entry).unlink()
            parts = {entry.key: {self.part(entry, date) for date in entry.rows} for entry in self.entries()}
            for staged in (self.home / "staged").glob("*"):
                for path in set(staged.iterdir()) - parts[staged.name] if staged.name in parts else [staged]:
                    remove(path)

    def by_date(self, built: Collection[dt.date]) -> dict[dt.date, list[StagedFile]]:
        """The files of each date that is kept. One that was `built` stays listed with none, so that it is emptied."""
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
