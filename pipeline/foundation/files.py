"""Writing files so that a reader, a second writer or a crash never meets half of one."""

import fcntl
import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

STAMP = "stamp"


def digest(*parts: object) -> str:
    """A hash of anything that JSON can hold, with dates and the like as text."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def file_digest(path: Path) -> str:
    """The SHA-256 of a file's bytes, in hex."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold an exclusive lock on a folder, waiting for it if need be. It is released if the process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it is there."""
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, under which it stays as it is when `source` is replaced or deleted."""
    try:
        target.hardlink_to(source)
    except OSError:  # some shared and removable file systems have no hard links
        shutil.copyfile(source, target)


def flush(path: Path) -> None:
    """Wait until a file, or a folder with all that is in it, has reached the disk."""
    for item in [*path.rglob("*"), path]:
        descriptor = os.open(item, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A hidden name beside `path`, cleared before and after use.

    The name is always the same, so the next attempt clears what a killed one left. Writers that
    may meet must therefore hold a lock.
    """
    draft = path.with_name(f".{path.name}.draft")
    path.parent.mkdir(parents=True, exist_ok=True)
    remove(draft)
    try:
        yield draft
    finally:
        remove(draft)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write a file, or a new folder, under another name, then swap it in whole."""
    with drafting(path) as draft:
        yield draft
        flush(draft)
        draft.replace(path)


def write_json(path: Path, content: Any) -> None:
    """Write JSON atomically, with dates and the like as text."""
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, indent=2, default=str) + "\n", encoding="utf-8")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def stamp_of(folder: Path) -> str | None:
    """The fingerprint of what a derived folder was made from, or None if it is not whole."""
    try:
        return (folder / STAMP).read_text()
    except FileNotFoundError:
        return None


def derive(folder: Path, fingerprint: str, build: Callable[[Path], object]) -> bool:
    """Have `build` make a folder's files, unless they were made from the same inputs already.

    Files are swapped in one by one under their old names, so the warehouse's views never point
    at nothing. The stamp goes last. Returns whether anything was built.
    """
    if stamp_of(folder) == fingerprint:
        return False
    with locked(folder):
        if stamp_of(folder) == fingerprint:
            return False
        with drafting(folder / "files") as draft:
            draft.mkdir()
            build(draft)
            flush(draft)
            (folder / STAMP).unlink(missing_ok=True)
            for file in sorted(draft.iterdir()):
                file.replace(folder / file.name)
        with replacing(folder / STAMP) as stamp:
            stamp.write_text(fingerprint)
    return True
