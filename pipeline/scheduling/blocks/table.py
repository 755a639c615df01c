"""Blocks as a table, with every move that a bus makes."""

import numpy as np
import polars as pl

from pipeline.network.patterns import Network
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.own import Spans


def block_table(
    network: Network, cost_model: BlockCostModel, trips: Spans, costed_blocks: CostedBlocks
) -> pl.DataFrame:
    """Each block's trips in order, with a `deadhead` wherever the next one leaves from another stop.

    Where the depots are known, there are `pull_out` and `pull_in` rows too, which have a depot's id at one end.
    `trip` is the place in the timetable. Blocks are numbered from 1 by their first departure.
    """
    stop_id, depots = network.stops["stop_id"], cost_model.depots.table
    first_stop = stop_id.gather(network.first_stop[trips.pattern])
    rows = pl.DataFrame(
        {
            **trips._asdict(),
            **{name: getattr(costed_blocks, name) for name in ("block", "deadhead_s", "out_s", "in_s")},
            "kind": "trip",
            "trip": np.arange(len(trips.pattern)),
            "route_id": network.patterns["route_id"].gather(trips.pattern),
            "from_stop_id": first_stop,
            "to_stop_id": stop_id.gather(network.last_stop[trips.pattern]),
            "next_stop_id": first_stop.gather(pl.Series(costed_blocks.onward).replace(-1, None)),
            "depot_id": None if depots is None else depots["depot_id"].gather(costed_blocks.depot),
            "pulls_out": costed_blocks.pulls_out & (depots is not None),
            "pulls_in": costed_blocks.pulls_in & (depots is not None),
        },
        schema_overrides={"depot_id": pl.String},
    ).sort("departure_s", "arrival_s", "pattern", "trip")
    rows = rows.with_row_index().with_columns(block=pl.col("index").min().over("block").rank("dense").cast(pl.Int64))
    start_s, end_s = pl.col("departure_s"), pl.col("arrival_s")

    def moves(kind: str, which: pl.Expr, start: str, end: str, leaves_s: pl.Expr, takes_s: str) -> pl.DataFrame:
        ends: dict[str, str | pl.Expr] = {
            "from_stop_id": start,
            "to_stop_id": end,
            "departure_s": leaves_s,
            "arrival_s": leaves_s + pl.col(takes_s),
        }
        return rows.filter(which).select("block", "index", kind=pl.lit(kind), **ends)

    drives_on = ~pl.col("pulls_in") & (pl.col("next_stop_id") != pl.col("to_stop_id"))
    parts = [
        moves("pull_out", pl.col("pulls_out"), "depot_id", "from_stop_id", start_s - pl.col("out_s"), "out_s"),
        rows,
        moves("deadhead", drives_on, "to_stop_id", "next_stop_id", end_s, "deadhead_s"),
        moves("pull_in", pl.col("pulls_in"), "to_stop_id", "depot_id", end_s, "in_s"),
    ]
    return (
        pl.concat(parts, how="diagonal")
        .sort("block", "index", maintain_order=True)
        .select(
            "block", "kind", "trip", "pattern", "source_trip", "route_id", "from_stop_id", "to_stop_id", start_s, end_s
        )
    )
