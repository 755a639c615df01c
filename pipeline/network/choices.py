"""The ways to travel between two stops on one bus."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, firsts_of, integers, stable_order
from pipeline.network.patterns import Network


class Choices(NamedTuple):
    """For each pair of stops, every call to board at, with the next call to alight at."""

    first: Ints
    board: Ints
    alight: Ints


class Ways(NamedTuple):
    """Rides, grouped by their two stops."""

    pair: Ints  # of each ride
    choices: Choices


def stop_names(calls: pl.DataFrame) -> pl.DataFrame:
    """Each call under every id that a tap may give for it: its stop's, and its station's."""
    by_station = calls.drop_nulls("parent_station").with_columns(stop_id="parent_station")
    return pl.concat([calls, by_station])


def find_choices(calls: pl.DataFrame, pairs: pl.DataFrame) -> Choices:
    """The choices among these calls for each row of `pairs`, which has `origin` and `destination`.

    If the rows have a `route_id` and a `direction_id`, only those count, and a null matches any.
    A row with no destination may board wherever its origin is served, and alights at -1.
    """
    named = stop_names(calls)
    keys = [key for key in ("route_id",) if key in pairs.columns]
    leaves = named.filter("boards", pl.col("position") < pl.col("position").max().over("pattern"))
    boardings = (
        pairs.lazy()
        .with_row_index("pair")
        .join(
            leaves.lazy().select(*keys, "pattern", direction="direction_id", origin="stop_id", board="call"),
            on=[*keys, "origin"],
        )
    )
    if "direction_id" in pairs.columns:
        boardings = boardings.filter((pl.col("direction_id") == pl.col("direction")).fill_null(True))
    ends = named.lazy().filter("alights").select("pattern", destination="stop_id", alight="call")
    whole = (
        boardings.join(ends, on=["pattern", "destination"])
        .filter(pl.col("alight") > pl.col("board"))
        .group_by("pair", "board")
        .agg(pl.col("alight").min())
    )
    open_ended = boardings.filter(pl.col("destination").is_null()).select("pair", "board", alight=pl.lit(-1, pl.Int64))
    found = pl.concat([whole, open_ended]).sort("pair", "board").collect()
    return Choices(
        firsts_of(integers(found["pair"]), pairs.height), integers(found["board"]), integers(found["alight"])
    )


def find_ways(network: Network, origin: Ints, destination: Ints) -> Ways:
    """Group rides from one stop to another by their pair, and find each pair's choices."""
    stops, stop_ids = network.stops.height, network.stops["stop_id"]
    order, pair = stable_order(origin, destination), np.empty(len(origin), np.int64)
    ordered = (origin * stops + destination)[order]
    is_new = np.diff(ordered, prepend=-1) != 0
    pairs, pair[order] = ordered[is_new], np.cumsum(is_new) - 1
    ends = pl.DataFrame({"origin": stop_ids.gather(pairs // stops), "destination": stop_ids.gather(pairs % stops)})
    return Ways(pair, find_choices(network.calls, ends))
