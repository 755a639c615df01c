"""Builds the feed that a feeder or school plan hands on."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping

import polars as pl

from pipeline.network.feed import read_feed
from pipeline.publish.versions.folder import Version

ID_COLUMNS = ("stop_id", "route_id", "trip_id", "block_id")


def shuttle_tables(promoted: Mapping[dt.date, Version]) -> dict[str, pl.DataFrame]:
    """Merge the promoted versions' own feeds, each for its promoted dates, into tables by file name.

    Where there are several versions, each one's ids begin with its service_id, so that they cannot clash.
    """
    coming, parts = defaultdict(list), defaultdict(list)
    for date, version in sorted(promoted.items()):
        coming[version].append(date)
    for version, dates in coming.items():
        feed = read_feed(version.path / "gtfs.zip")
        service_id = version.manifest["service_id"]
        for name in feed.files:
            table = feed.raw(name.removesuffix(".txt"))
            if "date" in table.columns:
                table = table.filter(pl.col("date").is_in([f"{date:%Y%m%d}" for date in dates]))
            if len(coming) > 1:
                id_columns = [column for column in table.columns if column in ID_COLUMNS]
                table = table.with_columns((f"{service_id}-" + pl.col(column)).alias(column) for column in id_columns)
            parts[name].append(table)
    return {name: pl.concat(tables).unique(maintain_order=True) for name, tables in parts.items()}
