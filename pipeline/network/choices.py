"""The ways to travel between two stops on one bus."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, firsts_of, integers, stable_order
from pipeline.network.patterns import Network


class Choices(NamedTuple):
    """The direct rides between pairs of stops. A choice is a call to board at, with the call to alight at.

    A pair has a choice for each pattern that serves both stops in order, and more if a pattern passes its origin twice.
    """

    first: Ints  # [pair + 1]: where each pair's choices begin
    board: Ints  # [choice]: the call at the origin
    alight: Ints  # [choice]: the pattern's next call at the destination, or -1 if the pair has no destination


class Ways(NamedTuple):
    """Rides grouped by their pair of stops, with the direct choices that each pair has."""

    pair: Ints  # [ride]: its pair in `choices`
    choices: Choices


def stop_names(calls: pl.DataFrame) -> pl.DataFrame:
    """Return the calls under every stop_id that a tap may give: once with the stop's, and again with its station's."""
    by_station = calls.drop_nulls("parent_station").with_columns(stop_id="parent_station")
    return pl.concat([calls, by_station])


def find_choices(calls: pl.DataFrame, pairs: pl.DataFrame) -> Choices:
    """Find the direct rides between each pair of stops.

    Args:
        calls: The rows of `Network.calls` that may be used.
        pairs: [pair]: the stop or station ids `origin` and `destination`. With a null destination, a rider may board
            wherever the origin is served, and alights at -1. A column `route_id` or `direction_id` limits the choices
            to that route or direction. A null direction matches any.
    """
    named = stop_names(calls)
    route_key = ["route_id"] if "route_id" in pairs.columns else []
    leaves = named.filter("boards", pl.col("position") < pl.col("position").max().over("pattern"))
    boardings = (
        pairs.lazy()
        .with_row_index("pair")
        .join(
            leaves.lazy().select(*route_key, "pattern", direction="direction_id", origin="stop_id", board="call"),
            on=[*route_key, "origin"],
        )
    )
    if "direction_id" in pairs.columns:
        boardings = boardings.filter((pl.col("direction_id") == pl.col("direction")).fill_null(True))
    ends = named.lazy().filter("alights").select("pattern", destination="stop_id", alight="call")
    with_destination = (
        boardings.join(ends, on=["pattern", "destination"])
        .filter(pl.col("alight") > pl.col("board"))
        .group_by("pair", "board")
        .agg(pl.col("alight").min())
    )
    open_ended = boardings.filter(pl.col("destination").is_null()).select("pair", "board", alight=pl.lit(-1, pl.Int64))
    choices = pl.concat([with_destination, open_ended]).sort("pair", "board").collect()
    return Choices(
        firsts_of(integers(choices["pair"]), pairs.height), integers(choices["board"]), integers(choices["alight"])
    )


def find_ways(network: Network, origin: Ints, destination: Ints) -> Ways:
    """Group rides by their pair of stops, and find each pair's choices.

    Args:
        origin: [ride]: the stop where it begins.
        destination: [ride]: the stop where it ends.
    """
    stops = network.stops.height
    stop_ids = network.stops["stop_id"]
    order = stable_order(origin, destination)
    sorted_keys = (origin * stops + destination)[order]
    is_new = np.diff(sorted_keys, prepend=-1) != 0
    pairs = sorted_keys[is_new]
    pair = np.empty(len(origin), np.int64)
    pair[order] = np.cumsum(is_new) - 1
    ends = pl.DataFrame({"origin": stop_ids.gather(pairs // stops), "destination": stop_ids.gather(pairs % stops)})
    return Ways(pair, find_choices(network.calls, ends))
