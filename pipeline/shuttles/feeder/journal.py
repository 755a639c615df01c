"""A file of JSON lines that only grows, and that outlives a crash."""

import fcntl
import json
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from pipeline.foundation.errors import InputError

OPENING = b'{"entry": '  # tells a torn line from the end of some other file, which must be left alone
SYNC_EVERY_S = 0.25


class Journal:
    """An append-only log of decisions, from which `dispatch` recovers after a restart."""

    def __init__(self, path: Path, file: BinaryIO, syncing: Future[None]) -> None:
        self.path, self._file, self._syncing = path, file, syncing

    def entries(self) -> Iterator[Any]:
        """Yield every entry, oldest first. A last line that a crash cut short is removed from the file."""
        self._file.seek(0)
        for line in self._file:
            if line.endswith(b"\n"):
                yield json.loads(line)["entry"]
            elif OPENING.startswith(line.rstrip(b"\0")[: len(OPENING)]):
                self._file.truncate(self._file.tell() - len(line))
            else:
                raise ValueError("not an entry")

    def append(self, entry: Any) -> None:
        """Write an entry. It survives a crash of this process at once, and a power cut a moment later."""
        if self._syncing.done():
            self._syncing.result()  # raises what stopped it
        self._file.write(OPENING + json.dumps(entry).encode() + b"}\n")
        self._file.flush()


@contextmanager
def open_journal(path: Path) -> Iterator[Journal]:
    """Open or create a journal, lock it against other processes, and sync it to disk in the background."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file, ThreadPoolExecutor(1) as background:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another dispatch is using this journal; two would sell a seat twice.") from None
        closing = threading.Event()
        syncing = background.submit(_keep_synced, file, closing)
        try:
            yield Journal(path, file, syncing)
        finally:
            closing.set()
            syncing.result()


def _keep_synced(file: BinaryIO, closing: threading.Event) -> None:
    """Sync the file to disk every `SYNC_EVERY_S`, and once more on closing, so that no caller waits for the disk."""
    while not closing.wait(SYNC_EVERY_S):
        os.fsync(file.fileno())
    os.fsync(file.fileno())
