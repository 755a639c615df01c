"""Journeys: where riders go, when they want to, and whether they look the bus up."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts, integers, ranges, stable_order
from pipeline.network.choices import Choices, find_ways
from pipeline.network.patterns import Network

WALK_M_PER_S = 1.2
STEP_OFF_S = 15.0  # to leave one bus and be ready for the next, at the same stop


class Journeys(NamedTuple):
    """Journeys by first stop and wanted time. Each has one or more legs, and a leg is a ride between two stops."""

    first_leg: Ints  # by journey: where its legs begin; the last entry is where they all end
    wanted_s: Floats  # by journey: when its rider would like to set off
    plans_above_s: Floats  # by journey: the headway above which its rider goes by the timetable
    margin_s: Floats  # by journey: how early they then come
    source_row: Ints  # by leg: its row in the table that it was made from
    origin: Ints  # by leg: a stop's number
    destination: Ints  # by leg
    walk_s: Floats  # by leg: from the end of the leg before, or 0
    dwells: Bools  # by leg: whether its rider lengthens a dwell. The time for any others is within the moving times.
    pair: Ints  # by leg: the number of its origin and destination among the `choices`
    choices: Choices  # by pair: the calls at which it can be ridden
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
        """By journey: a call at which it could begin, or -1 if no pattern goes its way."""
        return first_boarding(self.choices, self.pair[self.first_leg[:-1]])


def first_boarding(choices: Choices, pair: Ints) -> Ints:
    """Return the first call at which each ride could begin, or -1 if no pattern goes its way.

    Args:
        pair: By ride: the number of its pair of stops among the `choices`.
    """
    has_route = np.diff(choices.first)[pair] > 0
    return np.where(has_route, np.append(choices.board, -1)[choices.first[pair]], -1)


def index_journeys(rides: pl.LazyFrame, network: Network, days: float) -> Journeys:
    """Group a table of passengers into journeys.

    A ride at a stop that the network lacks is left out. One whose leg before is not there starts a journey of its own.

    Args:
        rides: `origin`, `destination`, `journey_id`, `copy`, `leg_number`, `wanted_s`, `plans_above_s` and `margin_s`.
            `copy` is 0 for a ride that was recorded, and more for one that stands in for a rider who was not.
        days: How many days' riders they amount to.
    """
    stop_numbers = pl.col("origin", "destination").cast(pl.Enum(network.stops["stop_id"]), strict=False).to_physical()
    is_same_journey = (pl.col("journey_id").diff() == 0) & (pl.col("copy").diff() == 0)
    table = (
        rides.select(stop_numbers, "journey_id", "copy", "leg_number", "wanted_s", "plans_above_s", "margin_s")
        .with_row_index("source_row")
        .drop_nulls(["origin", "destination"])
        .sort("journey_id", "copy", "leg_number", maintain_order=True)
        .with_columns(follows=is_same_journey & (pl.col("leg_number").diff() == 1))
        .collect()
    )
    first_row = np.flatnonzero(~table["follows"].fill_null(False).to_numpy())
    legs = np.diff(first_row, append=table.height)
    order = stable_order(integers(table["origin"])[first_row], integers(table["wanted_s"])[first_row])
    first_row, legs = first_row[order], legs[order]

    rows, first_leg = ranges(first_row, legs), firsts(legs)
    origin, destination = integers(table["origin"])[rows], integers(table["destination"])[rows]
    walk_s = _walks_s(network, np.roll(destination, 1), origin)
    walk_s[first_leg[:-1]] = 0
    wanted_s, plans_above_s, margin_s = (
        table[name].to_numpy()[first_row].astype(np.float64) for name in ("wanted_s", "plans_above_s", "margin_s")
    )
    pair, choices = find_ways(network, origin, destination)
    return Journeys(
        first_leg=first_leg,
        wanted_s=wanted_s,
        plans_above_s=plans_above_s,
        margin_s=margin_s,
        source_row=table["source_row"].to_numpy()[rows].astype(np.int32),
        origin=origin,
        destination=destination,
        walk_s=walk_s,
        dwells=table["copy"].to_numpy()[rows] == 0,
        pair=pair,
        choices=choices,
        days=float(days),
    )


def _walks_s(network: Network, from_stop: Ints, to_stop: Ints) -> Floats:
    """Return the time to get off at each stop and walk straight to the other. Stops with no position are adjacent."""
    x_m, y_m = network.stops["x_m"].to_numpy(), network.stops["y_m"].to_numpy()
    apart_m = np.nan_to_num(np.hypot(x_m[to_stop] - x_m[from_stop], y_m[to_stop] - y_m[from_stop]))
    return np.asarray(STEP_OFF_S + apart_m / WALK_M_PER_S)
