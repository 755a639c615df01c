"""Tells Airflow when tap files have come and have stopped growing."""

import asyncio
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from airflow.triggers.base import BaseEventTrigger, TriggerEvent

from pipeline.foundation.files import digest
from pipeline.foundation.tables.listing import files_in, is_table
from pipeline.ingest.recording.hour_files import is_recorded


def is_settled(path: Path, settle_s: float) -> bool:
    """By the inode's change time, which a copy cannot set back as it can the modification time."""
    try:
        return time.time() - path.stat().st_ctime >= settle_s
    except FileNotFoundError:
        return False


class TapFilesCame(BaseEventTrigger):
    def __init__(self, folder: str, settle_s: int, memory: str) -> None:
        """`memory` is a file that holds the listing that was last announced, across restarts."""
        super().__init__()  # type: ignore[no-untyped-call]
        self.folder, self.settle_s, self.memory = folder, settle_s, memory

    def serialize(self) -> tuple[str, dict[str, Any]]:
        return f"{__name__}.{type(self).__name__}", {
            "folder": self.folder,
            "settle_s": self.settle_s,
            "memory": self.memory,
        }

    def has_news(self) -> bool:
        folder = Path(self.folder)
        # Snapshots of GTFS-Realtime may be JSON.
        files = {name: folder / name for name, _ in files_in(folder) if is_table(name.lower().removesuffix(".json"))}
        # A recording grows all day, so it starts no run, and goes in with the next one.
        files = {name: path for name, path in files.items() if not is_recorded(path)}
        listing = digest(
            {name: path.stat().st_ctime_ns for name, path in files.items() if is_settled(path, self.settle_s)}
        )
        memory = Path(self.memory)
        if listing == (memory.read_text() if memory.exists() else digest({})):
            return False
        memory.write_text(listing)
        return True

    async def run(self) -> AsyncIterator[TriggerEvent]:
        while not await asyncio.to_thread(self.has_news):
            await asyncio.sleep(max(self.settle_s / 4, 1))
        yield TriggerEvent(time.time())
