"""Stages each new or changed tap file, and keeps the ledger of what has been taken in.

A file that leaves the folder keeps its rides, and so does one that is replaced by a broken copy.
"""

import datetime as dt
from pathlib import Path

import polars as pl
from pydantic import BaseModel

from pipeline.foundation.database import connect
from pipeline.foundation.errors import InputError
from pipeline.foundation.files import digest, file_digest, locked, remove, replacing, write_json
from pipeline.foundation.tables.listing import table_files
from pipeline.ingest.taps.reader import read_taps
from pipeline.workspace.folder import SETTINGS_FILE, Workspace


class StagedFile(BaseModel):
    name: str
    sha256: str
    size: int
    changed_ns: int  # the inode's change time, which a copy cannot set back
    reading: str  # a hash of the settings that it was read under
    columns: list[str]
    rows: dict[dt.date, int]

    @property
    def key(self) -> str:
        return digest(self.name, self.sha256, self.reading)[:24]

    def part(self, workspace: Workspace, date: dt.date) -> Path:
        return workspace.store / "staged" / self.key / f"{date}.parquet"


def _entry_path(workspace: Workspace, name: str) -> Path:
    return workspace.store / "ledger" / f"{digest(name)[:24]}.json"


def ledger(workspace: Workspace) -> dict[str, StagedFile]:
    paths = (workspace.store / "ledger").glob("[!.]*.json")
    entries = [StagedFile.model_validate_json(path.read_bytes()) for path in paths]
    return {entry.name: entry for entry in sorted(entries, key=lambda entry: entry.name)}


def _reading(workspace: Workspace) -> str:
    settings = workspace.settings.taps.model_dump(exclude={"stop_ids", "route_ids"}, exclude_defaults=True)
    return digest(settings, workspace.feed.time_zone)[:16]


def waiting_files(workspace: Workspace) -> dict[str, Path]:
    """The files that are new, or may have changed since they were taken in."""
    entries, reading = ledger(workspace), _reading(workspace)

    def is_known(name: str, path: Path) -> bool:
        entry, stat = entries.get(name), path.stat()
        return bool(
            entry and (entry.size, entry.changed_ns, entry.reading) == (stat.st_size, stat.st_ctime_ns, reading)
        )

    own = [workspace.feed.path.resolve(), workspace.store, workspace.schedules, workspace.warehouse]
    own.append(workspace.root / SETTINGS_FILE)
    return {
        name: path
        for name, path in table_files(workspace.taps_folder).items()
        if not is_known(name, path) and not any(path.resolve().is_relative_to(other) for other in own)
    }


def stage_file(workspace: Workspace, name: str) -> None:
    """Take in one file whole, or raise InputError and take in none of it."""
    path = workspace.taps_folder / name
    try:
        stat, sha256 = path.stat(), file_digest(path)
    except OSError as error:
        raise InputError(f"{name}: the file cannot be opened ({error.strerror}).") from None
    seen = {"sha256": sha256, "size": stat.st_size, "changed_ns": stat.st_ctime_ns, "reading": _reading(workspace)}
    entry = StagedFile.model_validate({"name": name, "columns": [], "rows": {}} | seen)
    before = ledger(workspace).get(name)
    if before and before.key == entry.key:
        with locked(workspace.store / "ledger"):
            write_json(_entry_path(workspace, name), before.model_copy(update=seen).model_dump(mode="json"))
        return
    tables = list(read_taps(path, name, workspace.settings.taps, workspace.feed.time_zone))
    if path.stat().st_mtime_ns != stat.st_mtime_ns:
        raise InputError(f"{name}: the file changed while it was being read, so it is still being copied.")
    entry.columns = sorted({column for table in tables for column in table.schema})
    with connect(workspace.store) as database:
        database.register(tap_file=pl.concat([table.rows for table in tables]))
        del tables
        days = database.frame(
            "staging/taps",
            secret=workspace.secret,
            zone=workspace.feed.time_zone,
            day_start_s=workspace.settings.taps.day_start_s,
        )
        entry.rows = dict(days.iter_rows())
        with locked(workspace.store / "ledger"):
            for date in (date for date in entry.rows if date >= workspace.kept_from):
                with replacing(entry.part(workspace, date)) as draft:
                    database.write("staging/taps_of_day", draft, service_date=date)
            write_json(_entry_path(workspace, name), entry.model_dump(mode="json"))


def tidy_ledger(workspace: Workspace) -> None:
    """Forget the old names of renamed files, and drop the staged rows that no entry points to."""
    if not (workspace.store / "ledger").exists():
        return
    with locked(workspace.store / "ledger"):
        entries, folder = ledger(workspace), workspace.taps_folder
        present = {entry.sha256 for entry in entries.values() if (folder / entry.name).exists()}
        for entry in entries.values():
            if entry.sha256 in present and not (folder / entry.name).exists():
                _entry_path(workspace, entry.name).unlink()
        keys = {entry.key for entry in ledger(workspace).values()}
        for staged in (workspace.store / "staged").glob("*"):
            if staged.name not in keys:
                remove(staged)
