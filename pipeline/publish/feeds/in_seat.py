"""Which of a feed's linked trips are still linked in a plan, and the rows of transfers.txt that say so.

A link promises that one vehicle drives both trips, so it is published only where the plan's blocks keep that promise.
A plan's `trips` are as in `trip_labels`, and the feed's `links` are as from `stated_links`.
"""

import datetime as dt
from collections.abc import Sequence

import polars as pl

from pipeline.foundation.clock import DAY_S
from pipeline.network.feed import Feed
from pipeline.network.linked_trips import BOARD_AGAIN, STAY_SEATED
from pipeline.network.patterns import Network
from pipeline.publish.feeds.copies import Tables

TRANSFER_ENDS = ("from_trip_id", "to_trip_id")
LONGEST_ADDED_WAIT_S = 1800  # a bus that would stand this much longer may go to the depot, and nobody stays aboard
IS_OVERNIGHT = pl.col("wait_s") < -DAY_S // 2  # a smaller overlap is the agency's rounding, or a slip


def is_link(feed: Feed) -> pl.Series:
    """Return whether each row of transfers.txt links two trips, and is no ordinary transfer."""
    return feed.table("transfers", "transfer_type").to_series().is_in([STAY_SEATED, BOARD_AGAIN]).fill_null(False)


def kept_links(network: Network, links: pl.DataFrame, trips: pl.DataFrame) -> pl.DataFrame:
    """Return the links that hold in a plan, each with its two ends as `first` and `second`, which are rows of `trips`.

    A link holds wherever a bus drives a copy of its first trip, and next a copy of its second, with about the same
    wait. Trains couple and split, which blocks cannot say, so their links hold if neither trip is planned.

    Args:
        links: The feed's.
        trips: The plan's.
    """
    trips = trips.with_row_index("place").with_columns(
        next_place=pl.col("place").shift(-1).over("bus", order_by=["departure_s", "arrival_s", "place"]),
        is_kept_train=~pl.col("is_planned") & ~pl.Series(network.is_bus[network.schedule.pattern[trips["source"]]]),
    )
    firsts = trips.select("next_place", "arrival_s", "is_kept_train", first="place", from_trip="source")
    seconds = trips.select("departure_s", "is_kept_train", second="place", to_trip="source")
    wait_s, todays_wait_s = pl.col("departure_s") - pl.col("arrival_s"), pl.col("wait_s")
    is_in_time = wait_s.is_between(todays_wait_s.clip(upper_bound=0), todays_wait_s + LONGEST_ADDED_WAIT_S)
    follows = (pl.col("next_place") == pl.col("second")) & is_in_time
    return (
        links.join(firsts, on="from_trip")
        .join(seconds, on="to_trip")
        .filter(follows | (pl.col("is_kept_train") & pl.col("is_kept_train_right")))
        .select(*links.columns, "first", "second")
        .sort("row", "first", "second")
    )


def link_rows(feed: Feed, kept: pl.DataFrame, trip_ids: pl.Series) -> Tables:
    """Return the rows of transfers.txt for some links. A row that names no trip needs no copy, and gets none.

    Args:
        kept: Some of `kept_links`.
        trip_ids: [row of the plan's trips]: its id in the feed that is being made.
    """
    ends_named = feed.table("transfers", *TRANSFER_ENDS)[kept["row"]]
    kept = kept.filter(ends_named.select(pl.any_horizontal(pl.all().is_not_null())).to_series())
    if kept.is_empty():
        return {}
    rows = feed.raw("transfers")[kept["row"]]
    ends = zip(TRANSFER_ENDS, (kept["first"], kept["second"]), strict=True)
    named = rows.with_columns(trip_ids.gather(places).alias(end) for end, places in ends if end in rows.columns)
    return {"transfers": named.unique(maintain_order=True)}


def lost_links(
    network: Network, links: pl.DataFrame, kept: pl.DataFrame, trips: pl.DataFrame, dates: Sequence[dt.date]
) -> list[dict[str, str]]:
    """Return the links of a plan's dates that do not hold in it: the feed's ids of their trips, and the reason.

    Args:
        links: The feed's.
        kept: From `kept_links`.
        trips: The plan's.
        dates: Those that the plan runs on. It stands in for all the trips of the first.
    """
    calendar = network.calendar
    replaced = sorted(calendar.trip_ids(calendar.services_on(dates[0])))
    named = network.feed.table("transfers", *TRANSFER_ENDS).with_row_index("row").filter(is_link(network.feed))
    untimed = named.join(links, on="row", how="anti").drop_nulls()  # such as those of dial-a-ride trips
    lost = links.join(kept, on=["row", "from_trip", "to_trip"], how="anti")
    trip_ids = network.trips["trip_id"]
    lost = lost.with_columns(
        from_trip_id=trip_ids.gather(lost["from_trip"]), to_trip_id=trip_ids.gather(lost["to_trip"])
    )
    ids = pl.col(TRANSFER_ENDS)
    services = frozenset(service for date in dates for service in calendar.services_on(date))
    both_run = pl.all_horizontal(ids.is_in(sorted(calendar.trip_ids(services))))
    is_driven = pl.all_horizontal(pl.col("from_trip", "to_trip").is_in(trips["source"].implode()))
    reason = (
        pl.when(IS_OVERNIGHT | pl.col("wait_s").is_null() | ~pl.all_horizontal(ids.is_in(replaced)))
        .then(pl.lit("one of its trips is outside this day's blocks"))
        .when(~is_driven)
        .then(pl.lit("one of its trips is dropped"))
        .otherwise(pl.lit("its second trip no longer follows straight on, on the same bus"))
    )
    return (
        pl.concat([lost, untimed], how="diagonal")
        .filter(pl.any_horizontal(ids.is_in(replaced)), both_run | IS_OVERNIGHT)
        .sort("row", "from_trip", "to_trip")
        .select(ids, reason=reason)
        .unique(maintain_order=True)
        .to_dicts()
    )
