"""Reads the vehicle positions of GTFS-Realtime snapshots."""

import polars as pl
from google.transit.gtfs_realtime_pb2 import FeedMessage

from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.times import EARLIEST_S, LATEST_S
from pipeline.ingest.vehicles.rows import VehicleTable, with_faults
from pipeline.ingest.vehicles.snapshots import snapshots_in

FIELDS = {
    "source_line": pl.Int64,
    "vehicle_id": pl.String,
    "vehicle_label": pl.String,
    "trip_id": pl.String,
    "route_id": pl.String,
    "service_date": pl.String,
    "position_time": pl.UInt64,
    "lat": pl.Float64,
    "lon": pl.Float64,
}
SCHEMA = sorted(set(FIELDS) - {"source_line"})


class Archive:
    """The snapshots of one file, whose entities are numbered through all of them."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._frames: list[pl.DataFrame] = []
        self._entities = 0
        self._has_other_entities = False

    def add(self, content: bytes, name: str) -> None:
        """Take in the snapshots of the file, or of one file that is packed in it."""
        for snapshot in snapshots_in(content, name):
            records = self._records(snapshot)
            columns = zip(*records, strict=True) if records else [()] * len(FIELDS)
            try:
                self._frames.append(pl.DataFrame(dict(zip(FIELDS, columns, strict=True)), FIELDS))
            except TypeError:  # the bindings give bytes for a string that is not UTF-8
                raise InputError(f"{name}: an id is not UTF-8 text, so the GTFS-Realtime file is damaged.") from None

    def _records(self, snapshot: FeedMessage) -> list[tuple[object, ...]]:
        """Return a tuple of FIELDS for each vehicle position in a snapshot, and count its entities."""
        records: list[tuple[object, ...]] = []
        feed_time = snapshot.header.timestamp
        for number, entity in enumerate(snapshot.entity, self._entities + 1):
            if entity.is_deleted:
                continue
            if not entity.HasField("vehicle"):
                self._has_other_entities = True
                continue
            report = entity.vehicle
            vehicle, trip, position = report.vehicle, report.trip, report.position
            records.append(
                (
                    number,
                    vehicle.id or vehicle.label,
                    vehicle.label,
                    trip.trip_id,
                    trip.route_id,
                    trip.start_date,
                    report.timestamp or feed_time,
                    position.latitude if position.HasField("latitude") else None,
                    position.longitude if position.HasField("longitude") else None,
                )
            )
        self._entities += len(snapshot.entity)
        return records

    def check_has_vehicles(self) -> None:
        """Refuse a feed that has only trip updates or alerts. An empty one is allowed, as at night."""
        if self._has_other_entities and all(frame.is_empty() for frame in self._frames):
            raise InputError(
                f"{self.name}: the GTFS-Realtime feed has only trip updates or alerts, and no vehicle positions."
            )

    def tables(self) -> list[VehicleTable]:
        """Return one table of all the positions, or none if there was no snapshot."""
        if not self._frames:
            return []
        stamp = pl.col("position_time")
        # The standard says seconds, but some feeds send milliseconds.
        at = pl.coalesce(
            pl.when((stamp // unit).is_between(EARLIEST_S, LATEST_S)).then(stamp // unit) for unit in (1, 1000)
        )
        values = pl.concat(self._frames, rechunk=True).with_columns(
            pl.col("vehicle_id", "vehicle_label", "trip_id", "route_id").str.strip_chars().replace("", None),
            pl.col("service_date").str.replace_all("-", "", literal=True).str.to_date("%Y%m%d", strict=False),
            at=at,
            bad_time=at.is_null() & (stamp > 0),
            malformed=False,
        )
        return [VehicleTable(with_faults(values, "position"), SCHEMA)]
