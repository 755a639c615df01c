"""Riders, grouped by their pair of stops, with the buses that each pair may take."""

from typing import NamedTuple, Self

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts, firsts_of, integers, owners
from pipeline.network.choices import Choices, find_choices
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.simulation.journeys import Journeys, first_boarding


class Riders(NamedTuple):
    """When each rider comes to their stop, grouped by origin and destination."""

    choices: Choices  # by pair; a pair that no pattern serves has none
    first: Ints  # by pair: where its riders begin; the last entry is where they all end
    arrival_s: Floats  # by rider, ascending within a pair
    days: float  # how many days' riders these amount to

    @property
    def total(self) -> int:
        """The number of riders, over all the days."""
        return len(self.arrival_s)

    @property
    def without_route(self) -> int:
        """How many riders go between stops that no pattern joins."""
        return int(np.diff(self.first)[np.diff(self.choices.first) == 0].sum())

    @property
    def first_call(self) -> Ints:
        """By rider: a call at which they could board, or -1 if no pattern goes their way."""
        return first_boarding(self.choices, owners(self.first))

    def take(self, keep: Bools, days: float) -> Self:
        """Return some of the riders.

        Args:
            keep: By rider.
            days: How many days' riders those amount to.
        """
        first = firsts_of(owners(self.first)[keep], len(self.first) - 1)
        return type(self)(self.choices, first, self.arrival_s[keep], days)

    def one_day(self, rng: np.random.Generator) -> Self:
        """Return a random sample the size of one day, which has the chance peaks that pooled days even out."""
        keep = rng.random(self.total) * self.days < 1
        return self.take(keep, days=1.0) if self.days > 1 and keep.any() else self


def just_coming(journeys: Journeys) -> Riders:
    """Return the first ride of each journey, by a rider who comes when they want to go."""
    pair = journeys.pair[journeys.first_leg[:-1]]
    first = firsts_of(pair, len(journeys.choices.first) - 1)
    return Riders(journeys.choices, first, journeys.wanted_s[np.lexsort((journeys.wanted_s, pair))], journeys.days)


def index_riders(table: pl.DataFrame, network: Network, running: Timetable, days: float = 1.0) -> Riders:
    """Group riders by their pair of stops, and find the calls at which each pair can be ridden.

    Args:
        table: `origin`, `destination` and `arrival_s` of each rider. A stop need not be the network's.
        running: The date's trips. Only their patterns can be ridden.
        days: How many days' riders the table amounts to.
    """
    stop_ids = pl.concat([network.stops["stop_id"], table["origin"].unique(), table["destination"].unique()])
    stop_ids = stop_ids.unique().sort()
    origin, destination = (
        integers(table[end].cast(pl.Enum(stop_ids)).to_physical()) for end in ("origin", "destination")
    )
    pair_key = origin * len(stop_ids) + destination
    riders = pl.DataFrame({"pair": pair_key, "arrival_s": table["arrival_s"].cast(pl.Float64)}).sort(
        "pair", "arrival_s"
    )
    pairs = riders["pair"].rle().struct.unnest()  # each key as `value`, with its number of riders as `len`
    pair_stops = pl.DataFrame(
        {
            "origin": stop_ids.gather(pairs["value"] // len(stop_ids)),
            "destination": stop_ids.gather(pairs["value"] % len(stop_ids)),
        }
    )
    choices = find_choices(network.calls.filter(np.isin(network.call_pattern, running.pattern)), pair_stops)
    return Riders(choices, firsts(integers(pairs["len"])), np.array(riders["arrival_s"]), float(days))
