"""Builds the feed that a feeder or school plan hands on."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping

import polars as pl

from pipeline.network.feed import read_feed
from pipeline.publish.versions.folder import Version


def shuttle_tables(promoted: Mapping[dt.date, Version]) -> dict[str, pl.DataFrame]:
    """Shuttle versions have feeds of their own. Where there are several, each one's ids get its service's."""
    coming, parts = defaultdict(list), defaultdict(list)
    for date, version in sorted(promoted.items()):
        coming[version].append(date)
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
