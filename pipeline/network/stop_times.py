"""A feed's stop times as seconds: in order, with blanks filled and wrapped hours unwrapped."""

import polars as pl

from pipeline.foundation.clock import DAY_S, seconds
from pipeline.network.feed import Feed

WINDOW = "start_pickup_drop_off_window"
COLUMNS = (
    "trip_id",
    "stop_id",
    "stop_sequence",
    "arrival_time",
    "departure_time",
    "pickup_type",
    "drop_off_type",
    "shape_dist_traveled",
    "timepoint",
    WINDOW,
)
ON_DEMAND = pl.col("stop_id").is_null() | pl.col(WINDOW).is_not_null()


def flexible_trips(feed: Feed) -> pl.Series:
    """Return the ids of the trips that have an on-demand call."""
    return feed.table("stop_times", "trip_id", "stop_id", WINDOW).filter(ON_DEMAND)["trip_id"].unique()


def read_stop_times(feed: Feed, trips: pl.DataFrame, stops: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each call of each trip, in order: its stop, its boarding rules and its times.

    Calls at a zone, or within a window of time, belong to on-demand service, and are left out.

    Args:
        trips: The trips to read: trip_id, and trip_row, which is the row in trips.txt.
        stops: As `Network.stops`.

    Returns:
        trip_row, row (in stop_times.txt), stop, is_timepoint, stop_sequence, boards, alights, arrival_s and
        departure_s. Times never fall along a trip.
    """
    text = feed.table("stop_times", *COLUMNS).with_row_index("row")
    calls = (
        text.lazy()
        .filter(~ON_DEMAND)
        .join(trips.lazy().select("trip_id", "trip_row"), on="trip_id", maintain_order="left")
        .join(stops.lazy().select("stop_id", "stop", "x_m", "y_m"), on="stop_id", how="left", maintain_order="left")
        .with_columns(
            order=pl.col("stop_sequence").cast(pl.Float64, strict=False),
            arrival_s=seconds("arrival_time"),
            departure_s=seconds("departure_time"),
        )
        .collect()
    )
    for value, column, cause in (
        ("stop", "stop_id", "is not in stops.txt"),
        ("order", "stop_sequence", "is not a number"),
        ("arrival_s", "arrival_time", "is not a time"),
        ("departure_s", "departure_time", "is not a time"),
    ):
        faulty = calls.filter(pl.col(value).is_null(), pl.col(column).is_not_null())
        if faulty.height:
            first = faulty.sort("row").row(0, named=True)
            raise feed.error("stop_times", f"line {first['row'] + 2}: {column} {first[column]!r} {cause}")
    calls = calls.drop("trip_id", "stop_id", "stop_sequence", "arrival_time", "departure_time", WINDOW)
    calls = calls.sort("trip_row", "order", "row").with_columns(
        arrival_s=pl.coalesce("arrival_s", "departure_s"), departure_s=pl.coalesce("departure_s", "arrival_s")
    )
    # GTFS takes a blank for an exact time, but a trip that marks some stops with 1 plainly means only those.
    is_marked = pl.col("timepoint").eq_missing("1")
    is_exact = pl.col("timepoint").ne_missing("0") & ~is_marked.any().over("trip_row")
    calls = _unwrapped(calls.with_columns(is_timepoint=pl.col("arrival_s").is_not_null() & (is_marked | is_exact)))
    if calls["arrival_s"].has_nulls():
        calls = _interpolated(calls)
    return calls.select(
        "trip_row",
        "row",
        "stop",
        "is_timepoint",
        stop_sequence=pl.col("order").fill_null(0).cast(pl.Int64, strict=False).fill_null(0),
        boards=pl.col("pickup_type").ne_missing("1"),
        alights=pl.col("drop_off_type").ne_missing("1"),
        arrival_s=pl.col("arrival_s").cum_max().over("trip_row"),
        departure_s=pl.max_horizontal("arrival_s", "departure_s").cum_max().over("trip_row"),
    )


def _unwrapped(calls: pl.DataFrame) -> pl.DataFrame:
    """Add a day to the times after midnight, in trips whose clock falls back by half a day or more."""
    arrival, departure = pl.col("arrival_s"), pl.col("departure_s")
    wraps_here = (departure < arrival - DAY_S // 2).fill_null(False)
    wraps_before = (arrival < departure.forward_fill().shift() - DAY_S // 2).fill_null(False)
    days = (wraps_before.cast(pl.Int64) + wraps_here).cum_sum().over("trip_row")
    return calls.with_columns(days=days, here=wraps_here).with_columns(
        arrival + DAY_S * (pl.col("days") - pl.col("here")), departure + DAY_S * pl.col("days")
    )


def _interpolated(calls: pl.DataFrame) -> pl.DataFrame:
    """Fill the times between timepoints: by the feed's distances, else as the crow flies, else evenly."""
    stated = pl.col("shape_dist_traveled").cast(pl.Float64, strict=False)
    flown = (pl.col("x_m").diff() ** 2 + pl.col("y_m").diff() ** 2).sqrt().fill_null(1).clip(1).cum_sum()
    calls = calls.with_columns(along=pl.when(stated.null_count() == 0).then(stated).otherwise(flown).over("trip_row"))
    along, timed = pl.col("along"), pl.when(pl.col("arrival_s").is_not_null()).then("along")
    left, reached = pl.col("departure_s").forward_fill(), pl.col("arrival_s").backward_fill()
    share = ((along - timed.forward_fill()) / (timed.backward_fill() - timed.forward_fill())).fill_nan(0)
    between = (left + share.clip(0, 1) * (reached - left)).round().cast(pl.Int64).over("trip_row")
    return calls.with_columns(pl.col("arrival_s", "departure_s").fill_null(between)).drop_nulls("arrival_s")
