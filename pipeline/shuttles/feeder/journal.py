"""A file of JSON lines that only grows, and that outlives a crash."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from pipeline.errors import InputError

OPENING = b'{"entry": '  # tells a torn line from the end of some other file, which must be left alone


class Journal:
    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path, self._file = path, file

    def entries(self) -> Iterator[Any]:
        """A last line that a crash cut short was never answered, and is removed."""
        self._file.seek(0)
        for line in self._file:
            if line.endswith(b"\n"):
                yield json.loads(line)["entry"]
            elif OPENING.startswith(line.rstrip(b"\0")[: len(OPENING)]):
                self._file.truncate(self._file.tell() - len(line))
            else:
                raise ValueError("not an entry")

    def append(self, entry: Any) -> None:
        """Returns once the entry is on the disk."""
        self._file.write(OPENING + json.dumps(entry).encode() + b"}\n")
        self._file.flush()
        os.fsync(self._file.fileno())


@contextmanager
def open_journal(path: Path) -> Iterator[Journal]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{path}: another dispatch is using this journal, and two would sell a seat twice."
            ) from None
        yield Journal(path, file)
