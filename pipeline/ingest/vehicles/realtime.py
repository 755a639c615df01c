"""Reads the vehicle positions of GTFS-Realtime snapshots."""

import re
from collections.abc import Iterable
from itertools import chain

import polars as pl
from google.transit.gtfs_realtime_pb2 import FeedMessage, TripDescriptor

from pipeline.foundation.clock import seconds
from pipeline.foundation.errors import InputError, first_few
from pipeline.foundation.progress import log
from pipeline.foundation.tables.formats import Part
from pipeline.foundation.tables.times import EARLIEST_S, LATEST_S
from pipeline.ingest.vehicles.json_snapshots import is_json_realtime, json_snapshots_in
from pipeline.ingest.vehicles.rows import ROW_TYPES, with_faults
from pipeline.ingest.vehicles.snapshot_times import reject_far_from_snapshot
from pipeline.ingest.vehicles.snapshots import is_realtime, snapshots_in

FIELDS = {
    "source_file": pl.String,
    "source_line": pl.Int64,
    "vehicle_id": pl.String,
    "vehicle_label": pl.String,
    "trip_id": pl.String,
    "route_id": pl.String,
    "service_date": pl.String,
    "start_time": pl.String,
    "schedule_relationship": pl.Int8,
    "position_time": pl.UInt64,
    "feed_time": pl.UInt64,
    "lat": pl.Float64,
    "lon": pl.Float64,
}
SCHEMA = sorted(set(FIELDS) - {"source_file", "source_line"})
STATUSES = {
    TripDescriptor.CANCELED: "cancelled",
    TripDescriptor.DELETED: "cancelled",
    TripDescriptor.ADDED: "extra",
    TripDescriptor.DUPLICATED: "extra",
    TripDescriptor.NEW: "extra",
}
GOOD_PER_BAD = 2  # with no more good snapshots than this for each bad one, the file itself is at fault
LONGEST_VEHICLE_ID = 12  # a longer entity id holds a time or a hash, and is new in each snapshot
RECORDS_PER_FRAME = 100_000  # as tuples, records take ten times the memory
SERIAL = re.compile(r"[0-9a-f-]*\d[0-9a-f-]*")  # a date, a time, a count or a hash in a file's name

Record = tuple[object, ...]  # of FIELDS


class PositionRecords:
    """Gathers the positions of many snapshots, of one file or of many, to be typed all at once."""

    def __init__(self) -> None:
        self._frames = [pl.DataFrame(schema=FIELDS)]
        self._records: list[Record] = []

    def extend(self, records: list[Record]) -> None:
        """Add the records of one snapshot."""
        self._records += records
        if len(self._records) >= RECORDS_PER_FRAME:
            self._pack()

    def _pack(self) -> None:
        """Move the records that are held as tuples into a frame."""
        if self._records:
            self._frames.append(pl.DataFrame(dict(zip(FIELDS, zip(*self._records, strict=True), strict=True)), FIELDS))
            self._records = []

    def rows(self) -> pl.DataFrame:
        """Return all the positions as rows of `ROW_TYPES`, each with its `source_file` and any fault."""
        self._pack()
        stamp = pl.when(pl.col("position_time") > 0).then("position_time").otherwise("feed_time")
        at = _epoch_seconds(stamp)
        values = pl.concat(self._frames, rechunk=True).with_columns(
            pl.col("vehicle_id", "vehicle_label", "trip_id", "route_id").str.strip_chars().replace("", None),
            pl.col("service_date").str.replace_all("-", "", literal=True).str.to_date("%Y%m%d", strict=False),
            status=pl.col("schedule_relationship").replace_strict(STATUSES, default=None, return_dtype=pl.String),
            at=at,
            snapshot_at=_epoch_seconds(pl.col("feed_time")),
            bad_time=at.is_null() & (stamp > 0),
            malformed=False,
        )
        starts = values.select(pl.col("start_time").unique()).with_columns(text=pl.col("start_time").str.strip_chars())
        starts = starts.select("start_time", trip_start_s=seconds("text").cast(ROW_TYPES["trip_start_s"], strict=False))
        values = values.join(starts, on="start_time", how="left", maintain_order="left")
        return reject_far_from_snapshot(with_faults(values, "position"), values["snapshot_at"])


class SnapshotFile:
    """The snapshots of one file, whose entities are numbered through all of them."""

    def __init__(self, name: str, positions: PositionRecords) -> None:
        self.name = name
        self.good = 0  # snapshots that were read
        self.bad: list[str] = []  # the cause, for each that was not
        self._positions = positions
        self._entities = 0
        self._has_vehicles = self._has_other_entities = False

    def read(self, parts: Iterable[Part]) -> list[Part]:
        """Read the parts of the file that are snapshots, and return the others.

        A part that is named as the snapshots are, and is not one, is a bad snapshot: a poll that got an error page.
        """
        others, snapshot_names = [], []
        for content, name in parts:
            if isinstance(content, bytes) and is_realtime(content):
                self._add(snapshots_in(content), name)
            elif isinstance(content, bytes) and is_json_realtime(content):
                self._add(json_snapshots_in(content), name)
            else:
                others.append(Part(content, name))
                continue
            snapshot_names.append(name)
        patterns = set(map(name_pattern, snapshot_names)) if others else set()
        self.bad += [
            str(content) if isinstance(content, InputError) else f"{name}: the file is not GTFS-Realtime."
            for content, name in others
            if name_pattern(name) in patterns
        ]
        return [part for part in others if name_pattern(part.name) not in patterns]

    def _add(self, snapshots: Iterable[FeedMessage | None], name: str) -> None:
        """Take in the snapshots of the file, or of one file that is packed in it. None stands for a damaged one."""
        for snapshot in snapshots:
            if snapshot is None:
                self.bad.append(f"{name}: the GTFS-Realtime file is cut short or damaged.")
                continue
            records = self._records(snapshot)
            if bytes in set(map(type, chain.from_iterable(records))):  # as the bindings give what is not UTF-8
                self.bad.append(f"{name}: an id is not UTF-8 text, so the GTFS-Realtime file is damaged.")
                continue
            self._positions.extend(records)
            self._has_vehicles |= bool(records)
            self.good += 1

    def _records(self, snapshot: FeedMessage) -> list[Record]:
        """Return a record for each vehicle position in a snapshot, and count its entities."""
        records: list[Record] = []
        feed_time, has_vehicle_ids = snapshot.header.timestamp, None
        for number, entity in enumerate(snapshot.entity, self._entities + 1):
            if entity.is_deleted:
                continue
            if not entity.HasField("vehicle"):
                self._has_other_entities = True
                continue
            report = entity.vehicle
            vehicle, trip, position = report.vehicle, report.trip, report.position
            vehicle_id = vehicle.id or vehicle.label or vehicle.license_plate
            if not vehicle_id:
                if has_vehicle_ids is None:
                    has_vehicle_ids = _entity_ids_name_vehicles(snapshot)
                vehicle_id = entity.id if has_vehicle_ids else _named_after(trip)
            records.append(
                (
                    self.name,
                    number,
                    vehicle_id,
                    vehicle.label,
                    trip.trip_id,
                    trip.route_id,
                    trip.start_date,
                    trip.start_time,
                    trip.schedule_relationship,
                    report.timestamp,
                    feed_time,
                    position.latitude if position.HasField("latitude") else None,
                    position.longitude if position.HasField("longitude") else None,
                )
            )
        self._entities += len(snapshot.entity)
        return records

    def check(self, has_tables: bool) -> None:
        """Refuse the file if many of its snapshots are bad, and warn if a few are.

        Unless it also `has_tables`, refuse one with only trip updates or alerts. An empty one is allowed, as at night.
        """
        total = self.good + len(self.bad)
        if self.bad and self.good <= GOOD_PER_BAD * len(self.bad):
            how_many = f" {len(self.bad):,} of the {total:,} snapshots cannot be read." if total > 1 else ""
            raise InputError(self.bad[0] + how_many)
        if self._has_other_entities and not (self._has_vehicles or has_tables):
            raise InputError(
                f"{self.name}: the GTFS-Realtime feed has only trip updates or alerts, and no vehicle positions."
            )
        if self.bad:
            warn_of_bad_snapshots(self.name, self.bad, total)


def warn_of_bad_snapshots(place: str, causes: list[str], total: int) -> None:
    """Log how many snapshots were passed over, and why the first few were.

    Args:
        place: The file or the folder that has them.
        causes: The name of each bad snapshot, or a sentence that also says what is wrong with it.
        total: How many snapshots there are, good and bad.
    """
    listed = first_few([cause.removesuffix(".") for cause in causes], most=3)
    log.warning(
        "%s: passed over %s of %s snapshots as unreadable (%s).", place, f"{len(causes):,}", f"{total:,}", listed
    )


def name_pattern(name: str) -> str:
    """Return a file's name without its folder, dates and counts, which is the same for all of one recorder's files."""
    stem, dot, suffixes = name.rpartition("/")[2].lower().partition(".")
    return SERIAL.sub("#", stem) + dot + re.sub(r"\d+", "#", suffixes)


def _entity_ids_name_vehicles(snapshot: FeedMessage) -> bool:
    """Return whether a snapshot's entity ids can stand for vehicles: they are distinct, short, and not a mere count."""
    ids = [entity.id for entity in snapshot.entity]
    is_count = any(
        all(text.lstrip("0") == str(number).lstrip("0") for number, text in enumerate(ids, first))
        for first in (0, 1)
        if all(isinstance(text, str) for text in ids)
    )
    return len(set(ids)) == len(ids) and max(map(len, ids)) <= LONGEST_VEHICLE_ID and not is_count


def _named_after(trip: TripDescriptor) -> str:
    """Return an id for a vehicle that is known only by its trip, or an empty string if it states none."""
    return f"trip {trip.trip_id} {trip.start_time}" if trip.trip_id else ""


def _epoch_seconds(stamp: pl.Expr) -> pl.Expr:
    """Convert a timestamp to seconds, or to null if it is no likely time. Some feeds send milliseconds."""
    return pl.coalesce(
        pl.when((stamp // unit).is_between(EARLIEST_S, LATEST_S)).then(stamp // unit) for unit in (1, 1000)
    ).cast(pl.Int64)
