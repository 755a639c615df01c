"""The ledger of the vehicles folder, which takes in small files of GTFS-Realtime snapshots as a batch.

A recorder writes thousands of files a day, which is too many for a ledger entry and a Parquet file each. Their rows
are staged together, under one entry for each service date, and an index says which file each row came from.
"""

import datetime as dt
import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import polars as pl

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import digest, locked, replacing
from pipeline.foundation.tables.formats import unpacked
from pipeline.foundation.tables.listing import is_hidden, is_table
from pipeline.ingest.ledger import FileState, Ledger, StagedFile
from pipeline.ingest.vehicles import batch_index
from pipeline.ingest.vehicles.json_snapshots import SNIFFED_BYTES, is_json_realtime
from pipeline.ingest.vehicles.reader import is_vehicle_data, without_json_notes
from pipeline.ingest.vehicles.realtime import (
    GOOD_PER_BAD,
    SCHEMA,
    PositionRecords,
    SnapshotFile,
    name_pattern,
    warn_of_bad_snapshots,
)
from pipeline.ingest.vehicles.rows import ROW_TYPES

SMALL_BYTES = 4 * 2**20  # a snapshot of 5,000 buses is smaller, even as JSON
BATCH_BYTES = 2**27  # of the files that are read into memory together
LEAST_FILES_A_DAY = 4  # with fewer, a bad file costs much of a day, and is refused like any other
DAY_ENTRY = "snapshots of {}"  # the name of the entry that holds one date's rows


@dataclass(frozen=True)
class VehicleLedger(Ledger):
    """A ledger whose small files of snapshots are staged together. They come, change and go as other files do."""

    with_dates: Callable[[pl.DataFrame, str], pl.DataFrame]  # gives each of a named file's rows its service date

    @cached_property
    def _index_path(self) -> Path:
        """The file that holds the index."""
        return self.home / "batched-files.parquet"

    def _index(self) -> pl.DataFrame:
        """Return the index of the files that were taken in as part of a batch."""
        return batch_index.read(self._index_path)

    def _taken_in(self) -> set[FileState]:
        """Return the state that each file was in when it was last taken in, by itself or in a batch."""
        present = self._index().filter(is_replaced=False)
        return super()._taken_in() | set(present.select("name", "size", "changed_ns", "reading").iter_rows())

    def _is_data(self, name: str) -> bool:
        """Return whether a file is meant as data. A `.json` file is if it holds GTFS-Realtime."""
        if not name.lower().endswith(".json"):
            return is_table(name)
        if not is_vehicle_data(name):
            return False
        try:
            with (self.source / name).open("rb") as file:
                return is_json_realtime(file.read(SNIFFED_BYTES))
        except OSError:
            return True  # so that it is refused, with the cause

    def passed_over(self) -> list[str]:
        """Return the names of the files in the folder that are not read, other than hidden ones."""
        return [name for name in self._new_files() if not is_hidden(name) and not self._is_data(name)]

    def has(self, name: str) -> bool:
        """Return whether a file of this name has been taken in, by itself or in a batch."""
        return super().has(name) or name in self._index()["name"]

    def row_counts(self) -> pl.DataFrame:
        """Return the counts that `Ledger` does, with a batch's under the names of its files."""
        batched = self._index().filter(batch_index.HAS_ROWS)
        day_entries = [DAY_ENTRY.format(date) for date in batched["service_date"].unique()]
        own = super().row_counts().filter(~pl.col("name").is_in(day_entries))
        return pl.concat([own, batched.select(own.columns)])

    def stage(self, name: str) -> None:
        """Take in one file by itself. Its rows replace those of its dates that a batch has under its name."""
        super().stage(name)
        with locked(self.home / "ledger"):
            index = self._index()
            if name in index["name"]:
                is_named = pl.col("name") == name
                is_superseded = is_named & pl.col("service_date").is_in(list(self.entries(name)[-1].rows))
                kept = index.filter(~is_superseded.fill_null(False))
                self._commit(index, kept.with_columns(is_replaced=pl.col("is_replaced") | is_named))

    def stage_together(self, names: list[str]) -> list[str]:
        """Take in the files that hold only snapshots and are small, and pass over a few bad ones among them.

        Returns:
            The names of the other files, which are to be staged one by one.
        """
        done: set[str] = set()
        for files, rows in self._batches(names):
            self._add(files, rows)
            done.update(files["name"])
        done.update(self._pass_over_bad_snapshots([name for name in names if name not in done]))
        return [name for name in names if name not in done]

    def without_batch(self, names: list[str]) -> list[str]:
        """Return the names that `stage_together` would return, but take nothing in."""
        readable = [name for files, _ in self._batches(names) for name in files["name"]]
        others = sorted(set(names) - set(readable))
        bad = set(self._bad_snapshots(others, unstaged=readable))
        return [name for name in others if name not in bad]

    def _batches(self, names: list[str]) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """Read the files that can be batched, and yield batches of them, as `batch_index.FILE_TYPES` and dated rows.

        A name or a content that already has an entry of its own keeps to that entry.
        """
        entries, batched = self.entries(), set(self._index()["name"])
        own_names, own_contents = {entry.name for entry in entries}, {entry.sha256 for entry in entries}
        source, files, positions, size = self.source, [], PositionRecords(), 0
        for name in (name for name in names if name not in own_names):
            try:
                with (source / name).open("rb", buffering=0) as file:
                    stat = os.fstat(file.fileno())  # before the reading, so a file that grows meanwhile waits again
                    if stat.st_size > (BATCH_BYTES if name in batched else SMALL_BYTES):
                        continue
                    content = file.read()
                sha256 = hashlib.sha256(content).hexdigest()
                if sha256 in own_contents or not _read_snapshots(content, name, positions):
                    continue
            except (OSError, InputError):
                continue  # it is refused, with the cause, when it is staged by itself
            files.append((name, sha256, stat.st_size, stat.st_ctime_ns, self.reading))
            size += stat.st_size
            if size >= BATCH_BYTES:
                yield self._batch(files, positions)
                files, positions, size = [], PositionRecords(), 0
        if files:
            yield self._batch(files, positions)

    def _batch(
        self, read: list[batch_index.FileFacts], positions: PositionRecords
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the files that were read and their dated rows, without any file whose rows have no date at all."""
        files, rows = batch_index.files_frame(read), positions.rows()
        is_dated = pl.any_horizontal(pl.col("at", "service_date").is_not_null())
        undated = rows.group_by(name="source_file").agg(is_dated=is_dated.any()).filter(is_dated=False)
        files = files.join(undated, on="name", how="anti", maintain_order="left")
        keys = files.select("source_key", source_file="name")
        rows = rows.drop("source_key").join(keys, on="source_file", maintain_order="left").select(ROW_TYPES.names())
        return files, self.with_dates(rows, str(self.source)) if rows.height else rows

    def _bad_snapshots(self, names: list[str], unstaged: Collection[str] = ()) -> list[str]:
        """Return the names of the bad snapshots among some files.

        A bad snapshot is one of a few unreadable files that are named like many good ones of each day.

        Args:
            unstaged: The names of good files that are not in the index yet.
        """
        if not names:
            return []
        index = self._index().drop_nulls("service_date")
        good, suspects = Counter(map(name_pattern, unstaged)), Counter(map(name_pattern, names))
        dates = defaultdict[str, set[dt.date]](set)
        for name, date in index.select("name", "service_date").iter_rows():
            pattern = name_pattern(name)
            good[pattern] += 1
            dates[pattern].add(date)
        polled = {
            pattern
            for pattern, count in suspects.items()
            if good[pattern] > GOOD_PER_BAD * count and good[pattern] >= LEAST_FILES_A_DAY * len(dates[pattern])
        }
        return [name for name in names if name_pattern(name) in polled and self._has_bad_content(name)]

    def _has_bad_content(self, name: str) -> bool:
        """Return whether a file can be opened, and would be refused for what it holds."""
        try:
            with self.parse(self.source / name, name):
                return False
        except InputError:
            return os.access(self.source / name, os.R_OK)

    def _pass_over_bad_snapshots(self, names: list[str]) -> list[str]:
        """Warn of the bad snapshots among some files, and return their names. They wait no more until they change."""
        stats = {}
        for name in names:
            with suppress(OSError):
                stats[name] = (self.source / name).stat()
        if bad := self._bad_snapshots(list(stats)):
            files = [(name, "", stats[name].st_size, stats[name].st_ctime_ns, self.reading) for name in bad]
            self._add(batch_index.files_frame(files), ROW_TYPES.to_frame())
            warn_of_bad_snapshots(str(self.source), bad, self._index()["name"].n_unique())
        return bad

    def _add(self, files: pl.DataFrame, rows: pl.DataFrame) -> None:
        """Stage one batch: `files` of `batch_index.FILE_TYPES`, and their dated `rows`."""
        with locked(self.home / "ledger"):
            index = self._index()
            self._commit(index, batch_index.with_batch(index, files, rows, self.source), rows)

    def forget(self, name: str, dates: Collection[dt.date] = ()) -> dict[dt.date, int]:
        """Take out the rows of a file, or under the name `snapshots of DATE` those of all that date's batched files."""
        with locked(self.home / "ledger"):
            index = self._index()
            is_named = (pl.col("name") == name) | (pl.format(DAY_ENTRY, "service_date") == name).fill_null(False)
            named = index.filter(is_named)
            held = named.filter(batch_index.HAS_ROWS)
            is_own = name in named["name"] and super().has(name)
            if named.height and not (is_own and set(dates).isdisjoint(held["service_date"])):
                contents = held.partition_by("sha256") if name in named["name"] else [held]
                self._check_dates_to_forget(name, dates, [set(content["service_date"]) for content in contents])
                is_chosen = is_named & pl.col("service_date").is_in(list(dates or held["service_date"].unique()))
                is_chosen = is_chosen.fill_null(False)
                self._commit(index, index.with_columns(is_forgotten=pl.col("is_forgotten") | is_chosen))
                return dict(held.filter(is_chosen).group_by("service_date").agg(pl.sum("rows")).iter_rows())
        return super().forget(name, dates)

    def _commit(self, old: pl.DataFrame, new: pl.DataFrame, rows: pl.DataFrame | None = None) -> None:
        """Stage again each date whose files have changed, and then store the index. The caller holds the lock.

        After a crash in between, the files still wait, and taking them in again gives the same rows.

        Args:
            old: The index as it is stored.
            new: The index as it is to be.
            rows: Those of the files that have just been read.
        """
        for date in batch_index.changed_dates(old, new):
            files = new.filter(batch_index.HAS_ROWS, service_date=date).sort("name", "sha256")
            entry = StagedFile(
                name=DAY_ENTRY.format(date),
                sha256=digest(files.select("name", "sha256", "reading").rows()),
                size=0,
                changed_ns=0,
                reading=self.reading,
                columns=SCHEMA,
                rows={date: int(files["rows"].sum())} if files.height else {},
            )
            if entry.rows and date >= self.workspace.kept_from:
                with replacing(self.part(entry, date)) as draft:
                    self._rows_of_day(date, files, rows).write_parquet(draft, compression_level=1)
            self._save(entry)
        with replacing(self._index_path) as draft:
            new.write_parquet(draft)

    def _rows_of_day(self, date: dt.date, files: pl.DataFrame, just_read: pl.DataFrame | None) -> pl.DataFrame:
        """Return one date's rows of some files, in the files' order.

        Args:
            files: Rows of the index.
            just_read: Rows of any date, which take the place of those that were staged from the same files.
        """
        rows = ROW_TYPES.to_frame() if just_read is None else just_read.filter(service_date=date)
        for entry in self.entries(DAY_ENTRY.format(date)):
            if entry.rows:
                staged = pl.read_parquet(self.part(entry, date), glob=False).join(
                    rows.select(pl.col("source_key").unique()), on="source_key", how="anti", maintain_order="left"
                )
                rows = pl.concat([rows, staged], how="diagonal_relaxed")
        in_order = files.select("source_key").join(rows, on="source_key", maintain_order="left_right")
        return in_order.select(ROW_TYPES.names())


def _read_snapshots(content: bytes, name: str, positions: PositionRecords) -> bool:
    """Read a file's snapshots, and return whether they are all that it has, or raise `InputError`.

    Args:
        positions: Gains the file's positions, even if it is then found wanting.
    """
    file = SnapshotFile(name, positions)
    others = file.read(unpacked(content, name, is_vehicle_data))
    if not file.good or not all(part.name.lower().endswith(".json") for part in others):
        return False
    file.check(has_tables=False)
    without_json_notes(others)
    return True
