"""Reads the riders that `solve` is given."""

from pathlib import Path

import polars as pl

from pipeline.foundation.clock import DAY_S
from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.columns import spellings
from pipeline.foundation.tables.reader import Kind, read_table
from pipeline.ingest.ids import feed_ids
from pipeline.network.feed import Feed

PASSENGERS = {
    "origin": (Kind.ID, spellings("origin from board", "stopid stop -")),
    "destination": (Kind.ID, spellings("destination to alight", "stopid stop -")),
    "arrival_s": (Kind.SECONDS, spellings("arrival", "seconds time -")),
}


def read_passengers(source: Path | pl.DataFrame, feed: Feed) -> pl.DataFrame:
    """Read each rider's `origin`, `destination` and `arrival_s`, with the stops under the feed's ids.

    A rider whose stop is not in the feed stays, and is counted among those whom no route can carry.
    """
    riders = read_table(source, PASSENGERS)
    if not riders["arrival_s"].is_between(-DAY_S, 10 * DAY_S).all():
        name = source if isinstance(source, Path) else "the passengers"
        raise InputError(f"{name}: arrival_s must be seconds since the service day's midnight.")
    known = feed.table("stops", "stop_id", "stop_code").with_columns(id="stop_id")
    return riders.with_columns(feed_ids(riders[end], known) for end in ("origin", "destination"))
