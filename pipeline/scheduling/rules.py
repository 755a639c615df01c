"""The rules that a plan keeps, as data. Solvers obey them, and the checker holds them to it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import numpy as np
import polars as pl
from pydantic import BeforeValidator, ConfigDict, Field, PlainSerializer, PositiveInt, model_validator

from pipeline.foundation.arrays import Bools, Ints
from pipeline.foundation.clock import clock_text
from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.settings import Settings
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

LAYOVER_RULES = {"min_layover_s", "min_layover_share"}
CLOCK_FACE_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60)


def _clock_seconds(value: Any) -> int:
    """Read a time of day as seconds since midnight."""
    if match := re.fullmatch(r"([0-3]?\d):([0-5]\d)(:00)?", str(value)):
        return int(match[1]) * 3600 + int(match[2]) * 60
    raise ValueError('write a time of day such as "05:30", or "24:45" for one after midnight')


def as_list(value: Any) -> Any:
    """Return a setting as a list, which may also be written as text with commas."""
    return value if isinstance(value, list) else [part.strip() for part in str(value).split(",")]


Clock = Annotated[int, BeforeValidator(_clock_seconds), PlainSerializer(clock_text)]
Seconds = Annotated[int, Field(ge=0, le=4 * 86_400)]
LayoverShare = Annotated[float, Field(ge=0, le=1)]
LayoverAt = Literal["each_end", "one_end"]


class RouteRules(Settings):
    """The rules that may differ by route. A route takes the network's value for any that it leaves out."""

    first_bus: Clock | None = None
    last_bus: Clock | None = None
    max_headway_s: Annotated[Seconds, Field(ge=60)] | None = None
    min_headway_s: Seconds | None = None
    min_layover_s: Seconds | None = None
    min_layover_share: LayoverShare | None = None
    layover_at: LayoverAt | None = None
    clock_face: bool | None = None


class Headway(Settings):
    """The longest gap between a route's buses, each way, during one period of the day."""

    model_config = ConfigDict(serialize_by_alias=True)

    from_s: Clock = Field(alias="from")
    to_s: Clock = Field(alias="to")
    max_s: Annotated[Seconds, Field(ge=60)]

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.to_s <= self.from_s:
            raise ValueError('"to" must be later than "from"; write "25:00" for 01:00 of the next day')
        return self


class OwnRouteRules(RouteRules):
    """All that may be stated of one route: the rules that the network has too, and those that are a route's alone."""

    headways: list[Headway] = []
    capacity: PositiveInt | None = None


class Meet(Settings):
    """Times at which a route must have a bus at a stop, as for a train or a school's bell."""

    stop: str
    route: str
    arrive_by: list[Clock] = []
    leave_after: list[Clock] = []
    within_s: Annotated[Seconds, Field(ge=60)] = 600

    @model_validator(mode="after")
    def _has_a_time(self) -> Self:
        if not (self.arrive_by or self.leave_after):
            raise ValueError("a meet needs times under arrive_by or leave_after")
        return self

    def windows(self) -> list[tuple[bool, int, int, int]]:
        """Return, for each time: whether a bus must arrive or else leave, the time, and the earliest and latest."""
        arrivals = [(True, time_s, time_s - self.within_s, time_s) for time_s in self.arrive_by]
        return arrivals + [(False, time_s, time_s, time_s + self.within_s) for time_s in self.leave_after]


@dataclass(frozen=True)
class Rules:
    """All that a plan must keep to: the rules of its routes, those of its blocks, and its limits."""

    network: RouteRules  # for every route that has none of its own
    deadhead_m: float  # how far a bus may drive empty, in a straight line
    routes: Mapping[str, OwnRouteRules] = field(default_factory=dict)
    keep_span: bool = False  # whether each pattern keeps its first and last bus
    max_shift_s: int = 0  # how far one of those may move, if its time is not stated
    keep_trips: bool = False  # whether every trip stays, and moves no further than that
    keep_starts: bool = False  # whether each of them also leaves in the same minute as today
    keep_blocks: bool = False  # whether every trip is followed by the same one as today
    own_turns: bool = False  # whether the agency's own turns are allowed, whatever the other rules say
    layover_binds: bool = False  # whether the network's layover rules hold at those turns too
    route_layovers_bind: bool = False  # and whether any that a route states do
    pinned: Sequence[str] = ()  # the ids of trips that stay exactly as they are
    pad_layover: bool = False  # whether a layover also lasts until the 85th percentile arrival
    max_layover_s: int | None = None
    max_block_s: int | None = None  # from a block's first departure to its last arrival
    # Whether all routes of an operator and a mode may share buses, or none; or the groups of routes that may.
    share_buses: bool | Sequence[Sequence[str]] = True
    # The groups of routes that today's buses move among, if no new turn may leave one. They still make one fleet.
    todays_groups: Sequence[Sequence[str]] | None = None
    only_hours: tuple[int, int] | None = None  # trips that start outside these today stay as they are
    meets: Sequence[Meet] = ()
    keep_pulses: bool = False
    drivable: bool = False  # whether each segment's time must be within the range of its measured runs
    fleet: int | None = None
    service_hours: float | None = None
    bus_hours: float | None = None  # with this limit, `fleet` limits the buses at the peak, and not the blocks
    bus_km: float | None = None
    route_changes: int | None = None  # turns on to another route, at most
    departures: int | None = None  # of each pattern, at most
    route_departures: Mapping[str, int] = field(default_factory=dict)  # the same, for the routes that differ

    def is_in_hours(self, departure_s: Ints) -> Bools:
        """Return, for trips that start at these times today, whether `only_hours` lets each change."""
        from_s, to_s = self.only_hours or (-np.inf, np.inf)
        return np.asarray((departure_s >= from_s) & (departure_s < to_s))

    def by_pattern(self, network: Network, today: Timetable) -> pl.DataFrame:
        """Return the network's patterns, each with the rules of its route.

        Each also gets its `pool`, a number that patterns share if their buses can be swapped; its `group` among
        `todays_groups`; `layover_binds`, if its layover rules hold at the agency's own turns; and `first_s` and
        `last_s`, the times of its first and last bus, which are today's unless they are stated.
        """
        route_ids = network.patterns["route_id"].to_list()
        others = {"clock_face": pl.Boolean, "min_layover_share": pl.Float64, "layover_at": pl.String}
        schema = dict.fromkeys(RouteRules.model_fields, pl.Int64) | others | {"layover_binds": pl.Boolean}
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
        todays_group = {
            route_id: number for number, routes in enumerate(self.todays_groups or ()) for route_id in routes
        }
        return (
            network.patterns.hstack(route_rules)
            .join(todays_spans, on="pattern", how="left", maintain_order="left")
            .with_columns(
                pl.col("min_headway_s", "min_layover_s", "min_layover_share").fill_null(0),
                pl.col("clock_face").fill_null(False),
                first_s=pl.min_horizontal(first_s, "last_bus"),
                last_s=pl.max_horizontal(last_s, "first_bus"),
                pool=pl.struct(mode=mode, group=group).rank("dense").cast(pl.Int64) - 1,
                group=pl.Series([todays_group.get(route_id, -1) for route_id in route_ids]),
                layover_binds=pl.col("layover_binds") & pl.col("is_bus"),
            )
        )

    def _of_route(self, route_id: str) -> dict[str, Any]:
        """Return a route's rules by name: its own where it states them, and else the network's."""
        stated = {name: value for name, value in self.routes.get(route_id, ()) if value is not None}
        if "min_layover_share" in stated and not self.layover_binds:  # the network's seconds are then only a default
            stated.setdefault("min_layover_s", 0)
        binds = self.layover_binds or (self.route_layovers_bind and bool(stated.keys() & LAYOVER_RULES))
        return {name: stated.get(name, value) for name, value in self.network} | {"layover_binds": binds}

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
