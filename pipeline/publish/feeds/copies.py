"""Rows for new trips. Each is a copy of a trip of the input feed, its source, with other times and ids."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints, owners
from pipeline.foundation.clock import clock, seconds
from pipeline.network.feed import Feed
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

Tables = dict[str, pl.DataFrame]
"""Rows of a feed's files, by the file's name without `.txt`."""


def timed_copies(
    network: Network, timetable: Timetable, dwell_s: Ints, is_timepoint: Bools, ids: pl.DataFrame
) -> Tables:
    """Return rows of trips.txt and stop_times.txt for a timetable: its source trips' rows, with new times and ids.

    Args:
        dwell_s: [row of the timetable]: how long the bus stands there. At a trip's first stop, that is before it
            leaves.
        is_timepoint: [row of the timetable]: whether the time is an exact one.
        ids: [trip]: trip_id, block_id, service_id, and any other column of trips.txt that is not the source's.
    """
    feed = network.feed
    rows = network.rows_of(timetable.source_trip)
    trips = feed.raw("trips")[network.trips["trip_row"].gather(timetable.source_trip)].with_columns(ids)

    first = timetable.first_time[:-1]
    arrival_s = timetable.times_s.copy()
    departure_s = timetable.times_s + dwell_s
    # A trip's first time is its departure, and not its arrival.
    departure_s[first] = timetable.times_s[first]
    arrival_s[first] -= dwell_s[first]
    # Each second of the day is formatted once, and then looked up.
    texts = pl.select(clock(pl.int_range(int(departure_s.max(initial=0)) + 1))).to_series()
    stop_times = _marked(feed.raw("stop_times")[network.stop_time_row[rows]], network.is_timepoint[rows], is_timepoint)
    stop_times = stop_times.with_columns(
        trip_id=ids["trip_id"].gather(owners(timetable.first_time)),
        arrival_time=texts.gather(np.maximum(arrival_s, 0)),
        departure_time=texts.gather(departure_s),
    )
    return {"trips": trips, "stop_times": stop_times}


def _marked(stop_times: pl.DataFrame, was_timepoint: Bools, is_timepoint: Bools) -> pl.DataFrame:
    """Set the timepoint column where it differs from the source's, or where the copy fills in a blank time."""
    was_blank = pl.all_horizontal(pl.col("arrival_time", "departure_time").str.strip_chars().fill_null("") == "")
    is_new = was_blank | pl.Series(was_timepoint != is_timepoint)
    if not stop_times.select(is_new.any()).item():
        return stop_times
    stated = pl.col("timepoint").fill_null("1") if "timepoint" in stop_times.columns else pl.lit("1")
    marks = pl.Series(is_timepoint).cast(pl.Int8).cast(pl.String)
    return stop_times.with_columns(timepoint=pl.when(is_new).then(marks).otherwise(stated))


def untimed_calls(network: Network, sources: pl.DataFrame) -> pl.DataFrame:
    """Return each copy's rows of stop_times.txt that have no place in the network, such as on-demand calls.

    Args:
        sources: [copy]: its trip_id and source_trip_id.
    """
    stop_times = network.feed.raw("stop_times")
    is_timed = np.zeros(stop_times.height, np.bool_)
    is_timed[network.stop_time_row] = True
    return following(stop_times.filter(~is_timed), "trip_id", sources)


def frequency_rows(feed: Feed, timetable: Timetable, is_kept: Bools, sources: pl.DataFrame) -> pl.DataFrame:
    """Return rows of frequencies.txt that keep unplanned runs frequency-based. Each lasts for one headway.

    Args:
        is_kept: [trip of the timetable]: whether it stays as the feed has it.
        sources: [trip of the timetable]: its trip_id and source_trip_id.
    """
    rows = feed.raw("frequencies")
    if rows.is_empty():
        return rows
    runs = sources.with_columns(leaves_s=timetable.departure_s).filter(is_kept)
    leaves_s = pl.col("leaves_s")
    headway_s = pl.col("headway_secs").str.strip_chars().cast(pl.Int64)
    return (
        following(rows, "trip_id", runs, keep=["leaves_s"])
        .with_columns(pl.col("start_time", "end_time").str.strip_chars())
        .filter(leaves_s.is_between(seconds("start_time"), seconds("end_time"), closed="left"))
        .with_columns(
            start_time=clock(leaves_s), end_time=clock(pl.min_horizontal(leaves_s + headway_s, seconds("end_time")))
        )
        .drop("leaves_s")
        .unique("trip_id", keep="first", maintain_order=True)
    )


def following(rows: pl.DataFrame, column: str, sources: pl.DataFrame, keep: list[str] | None = None) -> pl.DataFrame:
    """Repeat each row that names a source trip once for each copy of that trip, naming the copy instead.

    Args:
        rows: A table of the feed. Rows that name no source are left out.
        column: Its column of trip ids.
        sources: [copy]: its trip_id and source_trip_id.
        keep: Further columns of `sources` to add to the result.
    """
    copies = sources.select("source_trip_id", *keep or [], copy="trip_id")
    joined = rows.with_columns(source_trip_id=pl.col(column).str.strip_chars()).join(
        copies, on="source_trip_id", maintain_order="left_right"
    )
    return joined.with_columns(pl.col("copy").alias(column)).select(*rows.columns, *keep or [])


def appended(feed: Feed, *additions: Tables) -> Tables:
    """Return the feed's tables with these rows added at the end. A table that gets no row is left out."""
    names = sorted({name for tables in additions for name, rows in tables.items() if rows.height})
    return {
        name: pl.concat([feed.raw(name), *(tables[name] for tables in additions if name in tables)], how="diagonal")
        for name in names
    }
