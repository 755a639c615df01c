"""Runs the GTFS validator. Most real feeds have errors already, so only new ones count against a plan."""

import datetime as dt
import re
import tempfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gtfs_guru
import polars as pl

from pipeline.foundation.memory import give_back, remembered
from pipeline.network.feed import Feed, read_feed
from pipeline.publish.feeds.references import named_trips

# What a notice says of these differs between a trip and its copy, though the fault is the same.
VARYING = re.compile(r"(?i)time$|time[AB12]$|service|block|intersection")

Fault = tuple[str, frozenset[str]]  # a notice's code, and the texts that it names


def _notices(feed: Feed, date: dt.date, trip_ids: pl.Series | None = None) -> list[Any]:
    """Run the validator, and return its errors. If trips are named, only stop times that bear on them are checked."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in feed.files.items():
            if name == "stop_times.txt" and trip_ids is not None:
                is_wanted = feed.table("stop_times", "trip_id").to_series().is_in(_bearing_on(feed, trip_ids).implode())
                feed.raw("stop_times").lazy().filter(is_wanted.fill_null(True)).sink_csv(Path(folder) / name)
            else:
                (Path(folder) / name).write_bytes(content)
        give_back()
        return list(gtfs_guru.validate(folder, date=str(date)).errors())


def _bearing_on(feed: Feed, trip_ids: pl.Series) -> pl.Series:
    """Return the ids of these trips, of the others in their blocks, and of those that another file names."""
    trips = feed.table("trips", "trip_id", "block_id")
    blocks = trips.filter(pl.col("trip_id").is_in(trip_ids.implode()))["block_id"]
    beside = trips.filter(pl.col("block_id").is_in(blocks.implode()))["trip_id"]
    return pl.concat([trip_ids, beside, named_trips(feed)])


def validator_errors(path: Path, date: dt.date) -> Counter[str]:
    """Count a feed's errors of each kind."""
    return Counter(notice.code for notice in _notices(read_feed(path), date))


def added_errors(made: Feed, source: Feed, date: dt.date, copies: Mapping[str, str] | None = None) -> dict[str, int]:
    """Count the errors of each kind that a feed has, and that the feed it was made from has not.

    Args:
        made: The new feed.
        source: The feed that it was made from.
        date: The day that the validator takes for today.
        copies: The source's trip_id for each new trip. An error that a trip has from its source is not new. All other
            stop times are the input's own, and can add none.
    """
    copies = copies or {}
    notices = _notices(made, date, pl.Series(list(copies)) if copies else None)
    inherited = {_fault(notice, copies) for notice in _inputs_notices(source, date)} if notices else set()
    return dict(sorted(Counter(notice.code for notice in notices if _fault(notice, copies) not in inherited).items()))


_inputs_notices = remembered(_notices)


def _fault(notice: Any, copies: Mapping[str, str]) -> Fault:
    """Reduce a notice to a form that is the same for a trip and for its copy."""
    texts = (value for key, value in notice.context().items() if isinstance(value, str) and not VARYING.search(key))
    return notice.code, frozenset(copies.get(text, text) for text in texts)
