"""What a plan hands on: `promoted.json`, and one feed with every promoted date that is still to come."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from pipeline.foundation.files import digest, locked, read_json, replacing, write_json
from pipeline.foundation.progress import log
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed, read_feed
from pipeline.publish.feeds.writer import Service, service_in, write_feed, write_zip
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.promotions import Promotions


def hand_on(plan_folder: Path, calendar: Calendar, after: dt.date) -> None:
    """Bring both up to date with the log of decisions."""
    with locked(plan_folder):
        promotions = Promotions(plan_folder)
        promoted = dict(sorted(promotions.promoted.items()))
        coming: dict[Version, list[dt.date]] = defaultdict(list)
        for date, name in promoted.items():
            if date > after:
                coming[Version(plan_folder / name)].append(date)
        feed, stamp = plan_folder / "gtfs.zip", plan_folder / ".gtfs-stamp"
        fingerprint = digest(calendar.feed.sha256, {version.name: dates for version, dates in coming.items()})
        if not (feed.exists() and stamp.exists() and stamp.read_text() == fingerprint):
            stamp.unlink(missing_ok=True)
            newest = next(
                Version(plan_folder / item.version) for item in reversed(promotions.decisions) if item.version
            )
            _write(feed, calendar, coming, newest.manifest["kind"])
            stamp.write_text(fingerprint)
        # This goes last, so that whoever sees a date in it finds that date in the feed.
        listing, listed = plan_folder / "promoted.json", {str(date): name for date, name in promoted.items()}
        if not listing.exists() or read_json(listing) != listed:
            write_json(listing, listed)


def _write(path: Path, calendar: Calendar, coming: Mapping[Version, list[dt.date]], kind: str) -> None:
    coming = {version: dates for version, dates in coming.items() if version.manifest["kind"] == kind}
    if kind != "timetable" and not coming:
        path.unlink(missing_ok=True)
        return
    with replacing(path) as draft:
        if kind == "timetable":
            services = (_service(version, dates, calendar.feed) for version, dates in coming.items())
            write_feed(draft, calendar, [service for service in services if service])
        else:
            write_zip(draft, _shuttle_tables(coming))


def _service(version: Version, dates: list[dt.date], feed: Feed) -> Service | None:
    """A version that was made on an older feed is handed on only if all that it names is still there."""
    service = service_in(read_feed(version.path / "gtfs.zip"), version.manifest["service_id"], dates)
    for kind, rows in {"stop": service.stop_times, "route": service.trips, "shape": service.trips}.items():
        used = rows.get_column(f"{kind}_id", default=pl.Series(dtype=pl.String)).drop_nulls().unique().str.strip_chars()
        if gone := set(used) - {""} - set(feed.table(f"{kind}s", f"{kind}_id").to_series()):
            log.warning("%s is left out of the plan's feed: the new feed has no %s %r.", version.name, kind, min(gone))
            return None
    return service


def _shuttle_tables(coming: Mapping[Version, list[dt.date]]) -> dict[str, pl.DataFrame]:
    """Shuttle versions have feeds of their own. Where there are several, each one's ids get its service's."""
    parts = defaultdict(list)
    for version, dates in coming.items():
        feed, service_id = read_feed(version.path / "gtfs.zip"), version.manifest["service_id"]
        for name in feed.files:
            table = feed.raw(name.removesuffix(".txt"))
            if "date" in table.columns:
                table = table.filter(pl.col("date").is_in([f"{date:%Y%m%d}" for date in dates]))
            own = [column for column in table.columns if column in ("stop_id", "route_id", "trip_id", "block_id")]
            parts[name].append(
                table.with_columns((f"{service_id}-" + pl.col(c)).alias(c) for c in own) if len(coming) > 1 else table
            )
    return {name: pl.concat(tables).unique(maintain_order=True) for name, tables in parts.items()}
