"""What trips.txt tells riders of a planned trip: its public number, and whether its bus takes wheelchairs and bikes.

The functions here and in `in_seat` take a plan's `trips` as a table with a row for each: its `source` (a trip of
`Network.schedule`), its `bus`, `departure_s`, `arrival_s`, and `is_planned`, which is false if it is only kept.
"""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers
from pipeline.network.patterns import Network
from pipeline.scheduling.changes import FURTHEST_MOVE_S

NUMBER = "trip_short_name"
ACCESS_FLAGS = ("wheelchair_accessible", "bikes_allowed")
NOT_KNOWN, HAS_ACCESS = "0", "1"  # values of a flag; 2 says that the bus has none

# Whether a bus has trips of only one of today's blocks, and no other bus has any of that block's.
ON_TODAYS_BLOCK = (
    pl.col("source_block").is_not_null()
    & (pl.col("source_block").n_unique().over("bus") == 1)
    & (pl.col("bus").n_unique().over("source_block") == 1)
)


def stated_labels(network: Network, sources: Ints | pl.Series) -> pl.DataFrame:
    """Return the number and the flags that the feed gives some trips, each with its index as `source`.

    Args:
        sources: Trips of `network.schedule`. A column that trips.txt lacks is left out.
    """
    columns = [name for name in (NUMBER, *ACCESS_FLAGS) if name in network.feed.raw("trips").columns]
    rows = network.feed.table("trips", "trip_id", *columns)[network.trips["trip_row"].gather(sources)]
    return rows.select(*columns, source=pl.Series(sources, dtype=pl.Int64))


def planned_labels(network: Network, trips: pl.DataFrame, today: Ints) -> pl.DataFrame:
    """Return the number and the flags of each of a plan's trips, in the form of `stated_labels`.

    Args:
        trips: The plan's, as at the top of this file.
        today: The trips of `network.schedule` that the plan stands in for.
    """
    labels = stated_labels(network, trips["source"])
    if NUMBER in labels.columns:
        labels = labels.with_columns(_numbers(network, trips, today))
    flags = [flag for flag in ACCESS_FLAGS if flag in labels.columns]
    return labels.with_columns(_flags_of_buses(network, trips, today, flag) for flag in flags)


def _numbers(network: Network, trips: pl.DataFrame, today: Ints) -> pl.Series:
    """Return each trip's public number, which names one trip of the day.

    Of several copies of a trip, the one that moved least keeps it. Another copy that is near a trip with no copy at all
    counts as that trip, moved. The rest are new trips, and have none.

    Args:
        trips: The plan's, as at the top of this file.
        today: The trips of `network.schedule` that the plan stands in for.
    """
    pattern, todays_s = network.schedule.pattern, network.schedule.departure_s
    sources, departure_s = integers(trips["source"]), integers(trips["departure_s"])
    least_moved_first = np.argsort(np.abs(departure_s - todays_s[sources]), kind="stable")
    heirs = least_moved_first[np.unique(sources[least_moved_first], return_index=True)[1]]
    numbered_as = np.full(len(sources), -1)
    numbered_as[heirs] = sources[heirs]
    unclaimed = np.setdiff1d(today, sources)
    for trip in np.flatnonzero(numbered_as < 0):
        alike = unclaimed[pattern[unclaimed] == pattern[sources[trip]]]
        apart_s = np.abs(todays_s[alike] - departure_s[trip])
        if len(alike) and apart_s.min() <= FURTHEST_MOVE_S:
            numbered_as[trip] = alike[apart_s.argmin()]
            unclaimed = unclaimed[unclaimed != numbered_as[trip]]
    return stated_labels(network, np.maximum(numbered_as, 0))[NUMBER].set(pl.Series(numbered_as < 0), None)


def _flags_of_buses(network: Network, trips: pl.DataFrame, today: Ints, flag: str) -> pl.Series:
    """Return one access flag for each trip, such that it is true of the trip's bus.

    Today's own blocks keep their flags. A new block whose trips disagree could get either kind of bus, so its flag is
    "not known". So is that of a new block for which no bus with access is left.

    Args:
        trips: The plan's, as at the top of this file.
        today: The trips of `network.schedule` that the plan stands in for.
        flag: A column of trips.txt.
    """
    sources = trips["source"]
    trips = trips.with_columns(
        stated=stated_labels(network, sources)[flag],
        source_block=network.trips["block_id"].gather(sources),
        is_bus=network.is_bus[network.schedule.pattern[sources]],
    )
    has_no_new_trip = pl.col("source").n_unique().over("bus") == pl.len().over("bus")
    trips = trips.with_columns(is_todays=(ON_TODAYS_BLOCK & has_no_new_trip) | ~pl.col("is_planned").any().over("bus"))
    disagrees = pl.col("stated").n_unique().over("bus") > 1
    trips = trips.with_columns(
        stated=pl.when(disagrees, ~pl.col("is_todays")).then(pl.lit(NOT_KNOWN)).otherwise("stated")
    )
    too_many = _blocks_beyond_the_fleet(trips.filter("is_bus"), _buses_with_access(network, today, flag))
    is_left_without = pl.col("bus").is_in(too_many.implode())
    return trips.select(pl.when(is_left_without).then(pl.lit(NOT_KNOWN)).otherwise("stated").alias(flag)).to_series()


def _buses_with_access(network: Network, today: Ints, flag: str) -> int | None:
    """Return the most blocks with a flag of 1 that are out at once today, or None if that sets no limit.

    It sets none if every bus has access, or if the feed's blocks do not say how many buses there are.

    Args:
        today: Trips of `network.schedule`.
        flag: A column of trips.txt.
    """
    schedule = network.schedule
    today = today[network.is_bus[schedule.pattern[today]]]
    trips = stated_labels(network, today).with_columns(
        bus=network.trips["block_id"].gather(today),
        departure_s=schedule.departure_s[today],
        arrival_s=schedule.arrival_s[today],
    )
    with_access = trips.filter(pl.col(flag) == HAS_ACCESS)
    if with_access.height == trips.height or with_access["bus"].has_nulls():
        return None
    blocks = with_access.group_by("bus").agg(pl.col("departure_s").min(), pl.col("arrival_s").max())
    starts_s, ends_s = (np.sort(blocks[end].to_numpy()) for end in ("departure_s", "arrival_s"))
    out_at_each_start = np.arange(1, len(starts_s) + 1) - np.searchsorted(ends_s, starts_s, side="right")
    return int(out_at_each_start.max(initial=0))


def _blocks_beyond_the_fleet(trips: pl.DataFrame, buses: int | None) -> pl.Series:
    """Return the new blocks that promise access, and for which no such bus is free. Those with most trips come first.

    Args:
        trips: The plan's, with the flag as `stated`, and `is_todays` for those on today's own blocks.
        buses: How many buses have access, if there is a limit.
    """
    if buses is None:
        return trips["bus"].clear()
    blocks = (
        trips.filter(stated=HAS_ACCESS)
        .group_by("bus")
        .agg(pl.col("departure_s").min(), pl.col("arrival_s").max(), pl.col("is_todays").first(), pl.len())
        .sort("is_todays", "len", "departure_s", "arrival_s", "bus", descending=[True, True, False, False, False])
    )
    buses_out = np.zeros(blocks["arrival_s"].to_numpy().max(initial=0), np.int32)  # [second of the day]
    beyond = []
    for bus, start_s, end_s, is_todays, _ in blocks.iter_rows():
        if is_todays or buses_out[start_s:end_s].max(initial=0) < buses:
            buses_out[start_s:end_s] += 1
        else:
            beyond.append(bus)
    return pl.Series(beyond, dtype=trips["bus"].dtype)
