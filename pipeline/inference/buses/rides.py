"""A day's rides, placed on the network's patterns."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers, owners, stable_order
from pipeline.network.choices import Choices, find_choices
from pipeline.network.patterns import Network

NO_TIME = -1
KEY = ["route_id", "direction_id", "origin", "destination"]


@dataclass(frozen=True, eq=False)
class Rides:
    """A day's rides with the patterns that each may have been on. Their order never depends on card keys."""

    table: pl.DataFrame
    key: Ints  # each ride's row of `choices`
    choices: Choices  # on the ride's own route
    likeliest: Ints  # for each key, the choice on the pattern with the most trips
    board_s: Ints
    alight_s: Ints  # NO_TIME unless the tap-out is of use
    vehicle: Ints  # -1 if unknown
    resolution_s: int  # of the clocks

    def __len__(self) -> int:
        return len(self.key)


def place_rides(rides: pl.LazyFrame, network: Network, trips_of_pattern: Ints) -> Rides:
    """Find the patterns that each ride may have been on. A ride whose route does not leave its stop is left out."""
    rides = rides.rename({"board_stop_id": "origin", "alight_stop_id": "destination"})
    keys = _keys_with_choices(rides.select(KEY).unique().sort(KEY).collect(), network)
    choices = find_choices(network.calls, keys.select(pl.col("usable").struct.unnest()))
    numbered = keys.with_row_index("key").select(*KEY, "key", is_open=pl.col("usable").struct["destination"].is_null())
    table = (
        rides.join(numbered.lazy(), on=KEY, nulls_equal=True)
        .with_columns(
            pl.col("source_file", "vehicle_id", "trip_id", "board_method").cast(pl.Categorical),
            pl.when(~pl.col("is_open")).then("alight_s").fill_null(NO_TIME),
            vehicle=pl.col("vehicle_id").rank("dense").cast(pl.Int32).fill_null(-1),
        )
        .drop(*KEY)
        .collect()
    )
    files = pl.Enum(table["source_file"].unique().cast(pl.String).sort())
    file = pl.col("source_file").cast(files).to_physical()
    keys = table.select("key", "board_s", "alight_s", "vehicle", file, "source_line", "rider_number")
    table = table[stable_order(*(key.to_numpy() for key in keys))]
    board_s = integers(table["board_s"])
    length = choices.alight - choices.board
    ranked = np.lexsort((length, -trips_of_pattern[network.call_pattern[choices.board]], owners(choices.first)))
    return Rides(
        table=table,
        key=integers(table["key"]),
        choices=choices,
        likeliest=integers(ranked[choices.first[:-1]]),
        board_s=board_s,
        alight_s=integers(table["alight_s"]),
        vehicle=integers(table["vehicle"]),
        resolution_s=60 if len(board_s) and np.mean(board_s % 60 == 0) > 0.5 else 1,
    )


def _keys_with_choices(keys: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Give each key the `usable` form of it: less its direction, then its destination, if they fit no pattern."""
    placed = []
    for dropped in ([], ["direction_id"], ["destination"], ["direction_id", "destination"]):
        loosened = keys.with_columns(pl.lit(None, keys.schema[name]).alias(name) for name in dropped)
        fits = np.diff(find_choices(network.calls, loosened).first) > 0
        placed.append(keys.with_columns(usable=loosened.to_struct()).filter(fits))
        keys = keys.filter(~fits)
    return pl.concat(placed).sort(KEY)
