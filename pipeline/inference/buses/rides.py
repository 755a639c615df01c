"""Places a day's rides on the network: finds the patterns and calls at which each may have boarded and alighted.

Rides with the same route, direction, origin and destination share a "key", and are looked up once. A "choice" is one
way to make such a ride: a call to board at, and a later call of the same pattern to alight at.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers, owners, stable_order
from pipeline.network.choices import Choices, find_choices
from pipeline.network.patterns import Network

NO_TIME = -1
KEY_COLUMNS = ["route_id", "direction_id", "origin", "destination"]
# The columns to ignore, in turn, until a key fits some pattern. A wrong direction is given up before a tap-out.
IGNORED_IN_TURN = [[], ["direction_id"], ["destination"], ["direction_id", "destination"]]


@dataclass(frozen=True, eq=False)
class Rides:
    """A day's rides, with the patterns that each may have been on. Their order never depends on card keys."""

    table: pl.DataFrame  # one row a ride
    key: Ints  # [ride]: its key
    choices: Choices  # grouped by key, and all on the key's own route
    likeliest: Ints  # [key]: its choice on the pattern with the most trips
    board_s: Ints  # [ride]: the time of its tap-in
    alight_s: Ints  # [ride]: the time of its tap-out; NO_TIME if it has none, or if the stop fits no pattern
    vehicle: Ints  # [ride]: a number for its vehicle; -1 if unknown
    resolution_s: int  # of the card readers' clocks: 1 or 60

    def __len__(self) -> int:
        """Return the number of rides."""
        return len(self.key)


def place_rides(rides: pl.LazyFrame, network: Network, trips_of_pattern: Ints) -> Rides:
    """Find the patterns that each ride may have been on.

    Args:
        rides: The day's rides that have a `route_id` and a `board_stop_id`, with their stored columns.
        trips_of_pattern: [pattern]: its number of scheduled trips, by which the likeliest choice is picked.

    Returns:
        The rides, sorted by their content. A ride whose route does not leave from its stop is left out.
    """
    rides = rides.rename({"board_stop_id": "origin", "alight_stop_id": "destination"})
    keys = _usable_keys(rides.select(KEY_COLUMNS).unique().sort(KEY_COLUMNS).collect(), network)
    choices = find_choices(network.calls, keys.select(pl.col("usable").struct.unnest()))
    table = _sorted_by_content(_with_key_numbers(rides, keys))
    board_s = integers(table["board_s"])
    return Rides(
        table=table,
        key=integers(table["key"]),
        choices=choices,
        likeliest=_likeliest_choices(choices, network, trips_of_pattern),
        board_s=board_s,
        alight_s=integers(table["alight_s"]),
        vehicle=integers(table["vehicle"]),
        resolution_s=_clock_resolution_s(board_s),
    )


def _usable_keys(keys: pl.DataFrame, network: Network) -> pl.DataFrame:
    """Return the keys that fit some pattern, each with a struct `usable`: the key with null for what does not fit."""
    placed = []
    for ignored in IGNORED_IN_TURN:
        loosened = keys.with_columns(pl.lit(None, keys.schema[name]).alias(name) for name in ignored)
        fits = np.diff(find_choices(network.calls, loosened).first) > 0
        placed.append(keys.with_columns(usable=loosened.to_struct()).filter(fits))
        keys = keys.filter(~fits)
    return pl.concat(placed).sort(KEY_COLUMNS)


def _with_key_numbers(rides: pl.LazyFrame, keys: pl.DataFrame) -> pl.DataFrame:
    """Replace the rides' key columns by `key`, their row of `keys`, and number their vehicles."""
    has_destination = pl.col("usable").struct["destination"].is_not_null()
    numbered_keys = keys.with_row_index("key").select(*KEY_COLUMNS, "key", has_destination=has_destination)
    return (
        rides.join(numbered_keys.lazy(), on=KEY_COLUMNS, nulls_equal=True)
        .with_columns(
            pl.col("source_file", "vehicle_id", "trip_id", "board_method").cast(pl.Categorical),
            alight_s=pl.when("has_destination").then("alight_s").fill_null(NO_TIME),
            vehicle=pl.col("vehicle_id").rank("dense").cast(pl.Int32).fill_null(-1),
        )
        .drop(*KEY_COLUMNS, "has_destination")
        .collect()
    )


def _sorted_by_content(rides: pl.DataFrame) -> pl.DataFrame:
    """Sort the rides without regard to card keys, which depend on the secret, so that random draws repeat."""
    file_names = pl.Enum(rides["source_file"].unique().cast(pl.String).sort())
    file_rank = pl.col("source_file").cast(file_names).to_physical()
    sort_columns = rides.select("key", "board_s", "alight_s", "vehicle", file_rank, "source_line", "rider_number")
    return rides[stable_order(*(column.to_numpy() for column in sort_columns))]


def _likeliest_choices(choices: Choices, network: Network, trips_of_pattern: Ints) -> Ints:
    """Return each key's choice on the pattern with the most trips, and of equals the one with the fewest stops."""
    stops_ridden = choices.alight - choices.board
    trips = trips_of_pattern[network.call_pattern[choices.board]]
    best_first = np.lexsort((stops_ridden, -trips, owners(choices.first)))
    return integers(best_first[choices.first[:-1]])


def _clock_resolution_s(board_s: Ints) -> int:
    """Return 60 if most taps fall on a whole minute, and otherwise 1."""
    return 60 if len(board_s) and np.mean(board_s % 60 == 0) > 0.5 else 1
