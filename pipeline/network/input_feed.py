"""Reads a user's feed, and makes sure that no trip is lost to an id that matches nothing."""

from pathlib import Path
from typing import NamedTuple

import polars as pl

from pipeline.foundation.progress import log
from pipeline.foundation.tables.cells import loose_id
from pipeline.network.feed import Feed, read_feed


class Reference(NamedTuple):
    """A column whose values must be ids in other tables, under the same column name."""

    table: str
    column: str
    targets: tuple[str, ...]


REFERENCES = (
    Reference("trips", "route_id", ("routes",)),
    Reference("trips", "service_id", ("calendar", "calendar_dates")),
    Reference("stop_times", "trip_id", ("trips",)),
    Reference("stop_times", "stop_id", ("stops",)),
    Reference("frequencies", "trip_id", ("trips",)),
)


def read_input_feed(path: Path) -> Feed:
    """Read a user's feed, and mend the ids that a spreadsheet has altered in one file but not in another.

    An id that fits nothing, or more than one thing, is refused by file and line.
    """
    feed = read_feed(path)
    _ = feed.time_zone  # raises now if the zone is unknown
    for reference in REFERENCES:
        feed = _with_ids_mended(feed, reference)
    timed = feed.table("stop_times", "trip_id").unique()
    if untimed := feed.table("trips", "trip_id").join(timed, on="trip_id", how="anti")["trip_id"].to_list():
        log.warning("%s: %s trips have no stop times, such as %r.", path, f"{len(untimed):,}", untimed[0])
    return feed


def _with_ids_mended(feed: Feed, reference: Reference) -> Feed:
    """Return the feed with one column's stray ids spelled as in the tables that define them, with a warning."""
    table, column, targets = reference
    known = pl.concat(feed.table(target, column) for target in targets).drop_nulls().unique()
    used = feed.table(table, column)
    strays = used.unique().drop_nulls().join(known, on=column, how="anti")
    if strays.is_empty():
        return feed
    alike = known.select(match=column, loose=loose_id(pl.col(column))).unique("loose", keep="none")
    strays = strays.with_columns(loose=loose_id(pl.col(column))).join(alike, on="loose", how="left")
    files = " or ".join(f"{target}.txt" for target in targets)
    lost = used.with_row_index("line", 2).join(strays.filter(pl.col("match").is_null()), on=column, how="semi")
    if lost.height:
        line, value = lost.sort("line").row(0)
        raise feed.error(table, f"line {line}: {column} {value!r} is not in {files}")
    example, match = strays.sort(column).select(column, "match").row(0)
    log.warning(
        "%s: %s.txt spells %s of its %s values differently from %s, and they were matched: %r is %r.",
        feed.path,
        table,
        f"{strays.height:,}",
        column,
        files,
        example,
        match,
    )
    mended = pl.col(column).str.strip_chars().replace(strays[column], strays["match"])
    return feed.with_tables({table: feed.raw(table).with_columns(mended)})
