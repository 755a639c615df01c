"""Blocks as a table, with every move that a bus makes."""

import numpy as np
import polars as pl

from pipeline.network.patterns import Network
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.own import Spans

COLUMNS = [
    "block",
    "kind",
    "trip",
    "pattern",
    "source_trip",
    "route_id",
    "from_stop_id",
    "to_stop_id",
    "departure_s",
    "arrival_s",
]


def block_table(network: Network, cost_model: BlockCostModel, trips: Spans, blocks: CostedBlocks) -> pl.DataFrame:
    """Return a row for each move of each bus, in order. Blocks are numbered from 1 by their first departure.

    A row's `kind` is `trip`, or `deadhead` wherever the next trip leaves from another stop. Where the depots are known
    there are `pull_out` and `pull_in` rows too, which have a depot's id at one end.

    Args:
        trips: A row's `trip` is its place among these.
        blocks: Those trips' blocks.
    """
    rows = _trip_rows(network, cost_model, trips, blocks)
    start_s, end_s = pl.col("departure_s"), pl.col("arrival_s")

    def drives(kind: str, which: pl.Expr, start: str, end: str, leaves_s: pl.Expr, takes_s: str) -> pl.DataFrame:
        """Return an empty drive for each of `which` trips. `start`, `end` and `takes_s` name columns of `rows`."""
        return rows.filter(which).select(
            "block",
            "index",
            kind=pl.lit(kind),
            from_stop_id=start,
            to_stop_id=end,
            departure_s=leaves_s,
            arrival_s=leaves_s + pl.col(takes_s),
        )

    drives_on = ~pl.col("pulls_in") & (pl.col("next_stop_id") != pl.col("to_stop_id"))
    moves = [
        drives("pull_out", pl.col("pulls_out"), "depot_id", "from_stop_id", start_s - pl.col("out_s"), "out_s"),
        rows,
        drives("deadhead", drives_on, "to_stop_id", "next_stop_id", end_s, "deadhead_s"),
        drives("pull_in", pl.col("pulls_in"), "to_stop_id", "depot_id", end_s, "in_s"),
    ]
    return pl.concat(moves, how="diagonal").sort("block", "index", maintain_order=True).select(COLUMNS)


def _trip_rows(network: Network, cost_model: BlockCostModel, trips: Spans, blocks: CostedBlocks) -> pl.DataFrame:
    """Return a row for each trip, with what comes before and after it. `index` is its place in time order."""
    stop_id, depots = network.stops["stop_id"], cost_model.depots.table
    first_stop = stop_id.gather(network.first_stop[trips.pattern])
    columns = {
        **trips._asdict(),
        "block": blocks.block,
        "kind": "trip",
        "trip": np.arange(len(trips.pattern)),
        "route_id": network.patterns["route_id"].gather(trips.pattern),
        "from_stop_id": first_stop,
        "to_stop_id": stop_id.gather(network.last_stop[trips.pattern]),
        "next_stop_id": first_stop.gather(pl.Series(blocks.onward).replace(-1, None)),
        "deadhead_s": blocks.deadhead_s,
        "depot_id": None if depots is None else depots["depot_id"].gather(blocks.depot),
        "pulls_out": blocks.pulls_out & (depots is not None),
        "out_s": blocks.out_s,
        "pulls_in": blocks.pulls_in & (depots is not None),
        "in_s": blocks.in_s,
    }
    rows = pl.DataFrame(columns, schema_overrides={"depot_id": pl.String})
    rows = rows.sort("departure_s", "arrival_s", "pattern", "trip").with_row_index()
    return rows.with_columns(block=pl.col("index").min().over("block").rank("dense").cast(pl.Int64))
