"""The rules that a plan keeps, as data. Solvers obey them, and the checker holds them to it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import polars as pl
from pydantic import BeforeValidator, Field, PlainSerializer

from pipeline.foundation.clock import clock_text
from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.settings import Settings
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

CLOCK_FACE_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60)


def _clock_seconds(value: Any) -> int:
    """Read a time of day as seconds since midnight."""
    if match := re.fullmatch(r"([0-3]?\d):([0-5]\d)(:00)?", str(value)):
        return int(match[1]) * 3600 + int(match[2]) * 60
    raise ValueError('write a time of day such as "05:30", or "24:45" for one after midnight')


def as_list(value: Any) -> Any:
    """Return a setting as a list, which may also be written as text with commas."""
    return value if isinstance(value, list) else str(value).split(",")


Clock = Annotated[int, BeforeValidator(_clock_seconds), PlainSerializer(clock_text)]
Seconds = Annotated[int, Field(ge=0, le=4 * 86_400)]


class RouteRules(Settings):
    """The rules that may differ by route. A route takes the network's value for any that it leaves out."""

    first_bus: Clock | None = None
    last_bus: Clock | None = None
    max_headway_s: Annotated[Seconds, Field(ge=60)] | None = None
    min_headway_s: Seconds | None = None
    min_layover_s: Seconds | None = None
    clock_face: bool | None = None


@dataclass(frozen=True)
class Rules:
    """All that a plan must keep to: the rules of its routes, those of its blocks, and its limits."""

    network: RouteRules  # for every route that has none of its own
    deadhead_m: float  # how far a bus may drive empty, in a straight line
    routes: Mapping[str, RouteRules] = field(default_factory=dict)
    keep_span: bool = False  # whether each pattern keeps its first and last bus
    max_shift_s: int = 0  # how far one of those may move, if its time is not stated
    keep_trips: bool = False  # whether every trip stays, and moves no further than that
    keep_starts: bool = False  # whether each of them also leaves in the same minute as today
    keep_blocks: bool = False  # whether every trip is followed by the same one as today
    own_turns: bool = False  # whether the agency's own turns are allowed, whatever the other rules say
    pinned: Sequence[str] = ()  # the ids of trips that stay exactly as they are
    pad_layover: bool = False  # whether a layover also lasts until the 85th percentile arrival
    max_layover_s: int | None = None
    max_block_s: int | None = None  # from a block's first departure to its last arrival
    # Whether all routes of an operator and a mode may share buses, or none; or the groups of routes that may.
    share_buses: bool | Sequence[Sequence[str]] = True
    fleet: int | None = None
    service_hours: float | None = None
    bus_hours: float | None = None  # with this limit, `fleet` limits the buses at the peak, and not the blocks
    departures: int | None = None  # of each pattern, at most
    route_departures: Mapping[str, int] = field(default_factory=dict)  # the same, for the routes that differ

    def by_pattern(self, network: Network, today: Timetable) -> pl.DataFrame:
        """Return the network's patterns, each with the rules of its route.

        Each also gets its `pool`, a number that patterns share if their buses can be swapped; and `first_s` and
        `last_s`, the times of its first and last bus, which are today's unless they are stated.
        """
        route_ids = network.patterns["route_id"].to_list()
        schema = dict.fromkeys(RouteRules.model_fields, pl.Int64) | {"clock_face": pl.Boolean}
        route_rules = pl.DataFrame([self._of_route(route_id) for route_id in route_ids], schema)
        todays_spans = (
            pl.DataFrame({"pattern": today.pattern, "departure_s": today.departure_s})
            .group_by("pattern")
            .agg(first_s=pl.col("departure_s").min(), last_s=pl.col("departure_s").max())
        )
        # A stated first or last bus falls to the pattern that runs it today, and the others keep within it.
        first_s, last_s, direction = pl.col("first_s"), pl.col("last_s"), ["route_id", "direction_id"]
        stated_first = pl.when(first_s == first_s.min().over(direction)).then("first_bus")
        stated_last = pl.when(last_s == last_s.max().over(direction)).then("last_bus")
        first_s = stated_first.fill_null(pl.max_horizontal(first_s, "first_bus"))
        last_s = stated_last.fill_null(pl.min_horizontal(last_s, "last_bus"))

        is_trolleybus = (pl.col("route_type") == 11) | (pl.col("route_type") // 100 == 8)
        mode = pl.when(is_trolleybus).then(-2).when("is_bus").then(-1).otherwise("route_type")
        group = pl.Series([self._sharing_group(route_id, network) for route_id in route_ids])
        return (
            network.patterns.hstack(route_rules)
            .join(todays_spans, on="pattern", how="left", maintain_order="left")
            .with_columns(
                pl.col("min_headway_s", "min_layover_s").fill_null(0),
                pl.col("clock_face").fill_null(False),
                first_s=pl.min_horizontal(first_s, "last_bus"),
                last_s=pl.max_horizontal(last_s, "first_bus"),
                pool=pl.struct(mode=mode, group=group).rank("dense").cast(pl.Int64) - 1,
            )
        )

    def _of_route(self, route_id: str) -> dict[str, Any]:
        """Return a route's rules by name: its own where it states them, and else the network's."""
        stated = {name: value for name, value in self.routes.get(route_id, ()) if value is not None}
        return dict(self.network) | stated

    def _sharing_group(self, route_id: str, network: Network) -> str:
        """Return a name that is the same for all the routes that `share_buses` lets share with this one."""
        if isinstance(self.share_buses, bool):
            return network.operators.get(route_id, "") if self.share_buses else route_id
        return next((min(group) for group in self.share_buses if route_id in group), route_id)


def check_route_ids(route_ids: Sequence[str], network: Network, setting: str) -> None:
    """Raise an `InputError` if one of these routes is not in the feed.

    Args:
        setting: The name of the setting that lists them, for the message.
    """
    known = set(network.feed.table("routes", "route_id").to_series())
    for route_id in route_ids:
        if route_id not in known:
            raise InputError(
                f"{setting} names route {route_id!r}, which is not in {network.feed.path}{nearest(route_id, known)}."
            )
