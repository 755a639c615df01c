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
    if found := re.fullmatch(r"([0-3]?\d):([0-5]\d)(:00)?", str(value)):
        return int(found[1]) * 3600 + int(found[2]) * 60
    raise ValueError('write a time of day such as "05:30", or "24:45" for one after midnight')


def as_list(value: Any) -> Any:
    """A setting that is a list may also be written as text with commas."""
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

    network: RouteRules
    deadhead_m: float
    routes: Mapping[str, RouteRules] = field(default_factory=dict)
    keep_span: bool = False  # whether each pattern keeps its first and last bus
    max_shift_s: int = 0  # how far one of those may move, if its time is not stated
    keep_trips: bool = False  # whether every trip stays, and moves no further than that
    keep_blocks: bool = False
    own_turns: bool = False  # whether the agency's own turns are allowed, whatever the other rules say
    pinned: Sequence[str] = ()  # the ids of trips that stay exactly as they are
    pad_layover: bool = False
    max_layover_s: int | None = None
    max_block_s: int | None = None
    share_buses: bool | Sequence[Sequence[str]] = (
        True  # among all routes of an operator and mode, none, or within groups
    )
    fleet: int | None = None
    service_hours: float | None = None
    bus_hours: float | None = None  # with this limit, `fleet` limits the buses at the peak, and not the blocks
    departures: int | None = None  # of each pattern, at most
    route_departures: Mapping[str, int] = field(default_factory=dict)  # the same, for the routes that differ

    def by_pattern(self, network: Network, today: Timetable) -> pl.DataFrame:
        """One row a pattern: its route's rules, its `pool` of buses, and its `first_s` and `last_s`."""
        route_ids = network.patterns["route_id"].to_list()
        stated = dict(self.network)
        rows = [
            stated | {key: value for key, value in self.routes.get(route, ()) if value is not None}
            for route in route_ids
        ]
        schema = dict.fromkeys(RouteRules.model_fields, pl.Int64) | {"clock_face": pl.Boolean}
        spans = (
            pl.DataFrame({"pattern": today.pattern, "departure_s": today.departure_s})
            .group_by("pattern")
            .agg(first_s=pl.col("departure_s").min(), last_s=pl.col("departure_s").max())
        )
        first_s, last_s, way = pl.col("first_s"), pl.col("last_s"), ["route_id", "direction_id"]
        is_trolleybus = (pl.col("route_type") == 11) | (pl.col("route_type") // 100 == 8)
        # A stated first or last bus falls to the pattern that runs it today, and the others keep within it.
        first = (
            pl.when(first_s == first_s.min().over(way))
            .then("first_bus")
            .fill_null(pl.max_horizontal(first_s, "first_bus"))
        )
        last = (
            pl.when(last_s == last_s.max().over(way)).then("last_bus").fill_null(pl.min_horizontal(last_s, "last_bus"))
        )
        return (
            network.patterns.hstack(pl.DataFrame(rows, schema))
            .join(spans, on="pattern", how="left", maintain_order="left")
            .with_columns(
                pl.col("min_headway_s", "min_layover_s").fill_null(0),
                pl.col("clock_face").fill_null(False),
                first_s=pl.min_horizontal(first, "last_bus"),
                last_s=pl.max_horizontal(last, "first_bus"),
                pool=pl.struct(
                    mode=pl.when(is_trolleybus).then(-2).when("is_bus").then(-1).otherwise("route_type"),
                    group=pl.Series([self._group(route, network) for route in route_ids]),
                )
                .rank("dense")
                .cast(pl.Int64)
                - 1,
            )
        )

    def _group(self, route_id: str, network: Network) -> str:
        if isinstance(self.share_buses, bool):
            return network.operators.get(route_id, "") if self.share_buses else route_id
        return next((min(group) for group in self.share_buses if route_id in group), route_id)


def check_route_ids(route_ids: Sequence[str], network: Network, setting: str) -> None:
    """Raise an `InputError` that names the setting if one of its routes is not in the feed."""
    known = set(network.feed.table("routes", "route_id").to_series())
    for route_id in route_ids:
        if route_id not in known:
            raise InputError(
                f"{setting} names route {route_id!r}, which is not in {network.feed.path}{nearest(route_id, known)}."
            )
