"""Reads the zips that Taptable wrote itself. They are sound and never change, so only what is needed is read."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from pipeline.foundation.errors import InputError
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.network.patterns import Network, read_network

NETWORKS_IN_MEMORY = 3  # a morning needs what was driven, the plan in force and the new one


class _LazyZip(Mapping[str, bytes]):
    """A zip's files, each unpacked when it is asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._opened() as archive:
            self.names = archive.namelist()

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        """Open the zip, and turn any sign of damage while it is open into an `InputError`."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise InputError(f"{self.path}: the feed has been damaged since it was written ({error}).") from None

    def __getitem__(self, name: str) -> bytes:
        with self._opened() as archive:
            return archive.read(name)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def open_feed(path: Path) -> Feed:
    """Open a zip that Taptable wrote, without checking it. Each file is unpacked only when it is read."""
    return Feed(path, _LazyZip(path))


def services_network(path: Path, services: frozenset[str]) -> Network:
    """Return the network of the trips of some service_ids, from a cache if the zip has not changed."""
    return _cached_network(path, path.stat().st_mtime_ns, services)


@lru_cache(NETWORKS_IN_MEMORY)
def _cached_network(path: Path, _written_ns: int, services: frozenset[str]) -> Network:
    """Read the network. `_written_ns` is only there to be part of the cache's key."""
    # A feed keeps the text that is read from it, so the cached network is given a fresh one instead.
    unread = open_feed(path)
    return replace(read_network(open_feed(path), Calendar(unread), services), feed=unread)
