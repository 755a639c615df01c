"""Journeys: where riders go, when they want to, and whether they look the bus up."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints, firsts, integers, ranges, stable_order
from pipeline.network.choices import Choices, find_ways
from pipeline.network.patterns import Network

WALK_M_PER_S = 1.2
STEP_OFF_S = 15.0  # to leave one bus and be ready for the next, at the same stop


class Journeys(NamedTuple):
    """Journeys by first stop and wanted time. Each has one or more legs, and a leg is a ride between two stops."""

    first_leg: Ints
    wanted_s: Floats  # of each journey, as are the next two
    plans_above_s: Floats  # the headway above which its rider goes by the timetable
    margin_s: Floats  # how early they then come
    origin: Ints  # of each leg, as are the next three
    destination: Ints
    walk_s: Floats  # from the leg before
    pair: Ints
    choices: Choices  # by pair
    days: float  # how many days' riders these amount to

    @property
    def total(self) -> int:
        """The number of journeys."""
        return len(self.wanted_s)

    @property
    def without_route(self) -> int:
        """How many journeys have a leg between stops that no pattern joins."""
        has_route = np.diff(self.choices.first)[self.pair] > 0
        return int((~np.logical_and.reduceat(has_route, self.first_leg[:-1])).sum())

    @property
    def first_call(self) -> Ints:
        """A call at which each journey could begin, or -1 if no pattern goes its way."""
        return first_boarding(self.choices, self.pair[self.first_leg[:-1]])


def first_boarding(choices: Choices, pair: Ints) -> Ints:
    """Return the first call at which each ride could begin, or -1 if no pattern goes its way.

    Args:
        pair: By ride: the number of its pair of stops among the `choices`.
    """
    has_route = np.diff(choices.first)[pair] > 0
    return np.where(has_route, np.append(choices.board, -1)[choices.first[pair]], -1)


def index_journeys(rides: pl.LazyFrame, network: Network, days: float) -> Journeys:
    """Group a table of passengers into journeys. A ride whose leg before is not there starts a journey of its own."""
    number = pl.col("origin", "destination").cast(pl.Enum(network.stops["stop_id"]), strict=False).to_physical()
    table = (
        rides.select(number, "journey_id", "copy", "leg_number", "wanted_s", "plans_above_s", "margin_s")
        .drop_nulls(["origin", "destination"])
        .sort("journey_id", "copy", "leg_number", maintain_order=True)
        .with_columns(
            follows=(pl.col("journey_id").diff() == 0)
            & (pl.col("copy").diff() == 0)
            & (pl.col("leg_number").diff() == 1)
        )
        .collect()
    )
    starts = np.flatnonzero(~table["follows"].fill_null(False).to_numpy())
    sizes = np.diff(starts, append=table.height)
    order = stable_order(integers(table["origin"])[starts], integers(table["wanted_s"])[starts])
    starts, sizes = starts[order], sizes[order]
    legs, first_leg = ranges(starts, sizes), firsts(sizes)
    origin, destination = integers(table["origin"])[legs], integers(table["destination"])[legs]
    x_m, y_m, before = network.stops["x_m"].to_numpy(), network.stops["y_m"].to_numpy(), np.roll(destination, 1)
    walk_s = STEP_OFF_S + np.nan_to_num(np.hypot(x_m[origin] - x_m[before], y_m[origin] - y_m[before])) / WALK_M_PER_S
    walk_s[first_leg[:-1]] = 0
    wanted_s, above_s, margin_s = (
        table[name].to_numpy()[starts].astype(np.float64) for name in ("wanted_s", "plans_above_s", "margin_s")
    )
    pair, choices = find_ways(network, origin, destination)
    return Journeys(first_leg, wanted_s, above_s, margin_s, origin, destination, walk_s, pair, choices, float(days))
