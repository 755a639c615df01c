"""The files of a recording: one for each hour in UTC, which holds that hour's snapshots as gzips end to end.

A file gains a snapshot by being copied, extended and swapped in, so it is whole at every moment.
The DAG files import this, so it must import neither Polars nor DuckDB.
"""

import datetime as dt
import fcntl
import gzip
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pipeline.foundation.files import locked, read_json, replacing, write_json

RECORDED = "recorded"  # within the vehicles folder
# TIDES' name for positions marks them as the vehicles' own, even in a folder that they share with taps.
HOUR_FILE = "%Y-%m-%d/vehicle_locations-%HZ.pb.gz"
HOUR_FILES = f"{RECORDED}/????-??-??/vehicle_locations-??Z.pb.gz"
SNAPSHOTS_REMEMBERED = 200  # servers behind one address may take turns, and each send an old snapshot again


def add_snapshot(vehicles_folder: Path, snapshot: bytes, fingerprint: str, now: dt.datetime) -> bool:
    """Add a snapshot to the file of its hour, and return True, unless some recorder has lately added the same one.

    Args:
        snapshot: One GTFS-Realtime message, as protobuf.
        fingerprint: A hash that a repeat of it would have too.
        now: When it came.
    """
    folder = vehicles_folder / RECORDED
    path, memory = folder / now.astimezone(dt.UTC).strftime(HOUR_FILE), folder / ".latest"
    folder.mkdir(exist_ok=True)  # not its parents: a vehicles folder that has gone may be a disk that is not mounted
    with locked(folder):
        latest = read_json(memory) if memory.exists() else []
        if fingerprint in latest:
            return False
        with replacing(path) as draft:
            if path.exists():
                shutil.copyfile(path, draft)
            with draft.open("ab") as file:
                file.write(gzip.compress(snapshot, mtime=0))
        write_json(memory, [*latest, fingerprint][-SNAPSHOTS_REMEMBERED:])
    return True


def is_recorded(path: Path) -> bool:
    """Return whether a file is one hour of a recording."""
    return path.match(HOUR_FILES)


@contextmanager
def held_still(path: Path) -> Iterator[None]:
    """Keep recorders waiting while a file is read, if it is one that they may add to."""
    lock_file = path.parent.parent / ".lock"
    if not is_recorded(path) or not lock_file.exists():
        yield
        return
    with lock_file.open() as lock:  # only to read, as the folder may be mounted so
        fcntl.flock(lock, fcntl.LOCK_SH)
        yield
