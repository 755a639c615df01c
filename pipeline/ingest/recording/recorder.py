"""Asks a GTFS-Realtime address for its vehicle positions, and stores each new snapshot."""

import datetime as dt
import gzip
import hashlib
import io
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from google.protobuf import json_format
from google.protobuf.message import DecodeError
from google.transit.gtfs_realtime_pb2 import FeedMessage

from pipeline.foundation.progress import log
from pipeline.foundation.tables.formats import GZIP
from pipeline.foundation.web import DownloadError, Limits, download, shown
from pipeline.ingest.recording.hour_files import add_snapshot

SNAPSHOT_LIMITS = Limits(size_bytes=64 * 2**20, time_s=30)  # 10,000 buses take about 2 MiB, and are soon out of date


@dataclass
class Recorder:
    """Records one address into a vehicles folder."""

    address: str
    vehicles_folder: Path
    every_s: float
    key: Mapping[str, str] = field(repr=False)  # the header that carries it, if there is one
    stored: int = 0  # snapshots, so far
    _fault: str | None = None  # why the last poll failed
    _failed_polls: int = 0  # since the last good one

    def poll(self, now: dt.datetime) -> None:
        """Ask once, and store the answer if it is new. A fault is logged when it begins, and when it is over."""
        try:
            self._store(self._ask(), now)
        except DownloadError as error:
            self._failed(f"{shown(self.address)}: {error}", now)
        except OSError as error:
            self._failed(f"{self.vehicles_folder}: a snapshot could not be written ({error.strerror})", now)
        else:
            if self._fault:
                log.info("%s Recording again, after %s failed polls.", _time(now), f"{self._failed_polls:,}")
            self._fault, self._failed_polls = None, 0

    def _ask(self) -> FeedMessage:
        """Download the present snapshot. No conditions are sent: a date in whole seconds could hide a change."""
        answer = io.BytesIO()
        download(self.address, answer, SNAPSHOT_LIMITS, {}, self.key)
        return _snapshot_in(answer.getvalue())

    def _store(self, snapshot: FeedMessage, now: dt.datetime) -> None:
        """Store a snapshot, unless it is a repeat or has no vehicles, as at night."""
        if not any(entity.HasField("vehicle") for entity in snapshot.entity):
            if any(not entity.is_deleted for entity in snapshot.entity):
                raise DownloadError("the feed has only trip updates or alerts, and no vehicle positions")
            return
        fingerprint = hashlib.sha256(snapshot.SerializePartialToString()).hexdigest()
        if not snapshot.header.timestamp:  # a position with no time of its own would otherwise have none
            snapshot.header.timestamp = int(now.timestamp())
        self.stored += add_snapshot(self.vehicles_folder, snapshot.SerializePartialToString(), fingerprint, now)

    def _failed(self, fault: str, now: dt.datetime) -> None:
        """Count a failed poll, and warn of it unless the poll before failed in the same way."""
        if fault != self._fault:
            log.warning("%s %s. Still trying.", _time(now), fault)
        self._fault = fault
        self._failed_polls += 1


def _snapshot_in(answer: bytes) -> FeedMessage:
    """Parse an answer as GTFS-Realtime, in protobuf or JSON and perhaps gzipped, or raise a `DownloadError`."""
    snapshot = FeedMessage()
    try:
        if answer.startswith(GZIP):
            answer = gzip.GzipFile(fileobj=io.BytesIO(answer)).read(SNAPSHOT_LIMITS.size_bytes + 1)
        if len(answer) > SNAPSHOT_LIMITS.size_bytes:
            raise DownloadError("the answer unpacks to more than the limit")
        if answer.startswith(b"{"):
            json_format.Parse(answer, snapshot, ignore_unknown_fields=True)
        else:
            snapshot.ParseFromString(answer)
    except (DecodeError, json_format.ParseError, UnicodeDecodeError, gzip.BadGzipFile, zlib.error, EOFError):
        raise DownloadError("the answer is not GTFS-Realtime, or is damaged") from None
    if not snapshot.HasField("header"):
        raise DownloadError("the answer is not GTFS-Realtime, or is damaged")
    if snapshot.header.gtfs_realtime_version not in ("1.0", "2.0"):  # the reader finds each snapshot by its version
        snapshot.header.gtfs_realtime_version = "2.0"
    return snapshot


def _time(now: dt.datetime) -> str:
    """Format a moment for the log."""
    return f"{now.astimezone(dt.UTC):%Y-%m-%d %H:%M:%SZ}"
