"""The work that blocks give to drivers, in groups that are each small enough to cut."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints, integers
from pipeline.foundation.clock import clock_text
from pipeline.foundation.errors import InputError, nearest
from pipeline.network.patterns import Network
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.own import Spans
from pipeline.scheduling.duties.rules import DutyRules

DEPOT = 0  # a place is this, or a berth's number plus one
# The time to cut a group grows with about the square of its tasks, so all the groups take their size times all tasks.
MOST_TASKS, LEAST_TASKS, MOST_WORK = 1400, 700, 40_000_000


class Tasks(NamedTuple):
    """Tasks by the time at which they begin."""

    number: Ints  # in the table of spells
    takes_s: Ints  # when a driver takes the bus over, and where
    start: Ints
    gives_s: Ints
    end: Ints
    onward: Ints  # the task that follows on the same bus, or -1
    travel_s: Ints  # [place, place]

    def take(self, keep: Bools) -> "Tasks":
        """Those where `keep` is true."""
        place = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        return Tasks._make([*(column[keep] for column in self[:5]), place[self.onward[keep]], self.travel_s])


def spells_of(
    network: Network, cost_model: BlockCostModel, trips: Spans, costed_blocks: CostedBlocks, rules: DutyRules
) -> pl.DataFrame:
    """A row a trip, by block and time, with its `outing` and its `task`.

    A driver has a trip's bus from the end of the trip before it, or from the depot, so layovers are driven too.
    """
    end = cost_model.berths.end[trips.pattern] + 1
    rows = pl.DataFrame(
        {
            "trip": np.arange(len(end)),
            **trips._asdict(),
            **{name: getattr(costed_blocks, name) for name in ("block", "depot", "pulls_out", "pulls_in", "out_s")},
            "first": cost_model.berths.start[trips.pattern] + 1,
            "last": end,
            "gives_s": trips.arrival_s + costed_blocks.in_s * costed_blocks.pulls_in,
            "end": np.where(costed_blocks.pulls_in, DEPOT, end),
            "may_change": _is_relief_stop(network, rules)[network.last_stop[trips.pattern]],
        }
    ).sort("block", "departure_s", "arrival_s")
    from_depot = pl.when("pulls_out")
    return rows.with_columns(
        takes_s=from_depot.then(pl.col("departure_s") - pl.col("out_s")).otherwise(pl.col("gives_s").shift()),
        start=from_depot.then(DEPOT).otherwise(pl.col("end").shift()),
        outing=pl.col("pulls_out").cum_sum(),
        task=(pl.col("pulls_out") | pl.col("may_change").shift(fill_value=True)).cum_sum().cast(pl.Int64) - 1,
    )


def _is_relief_stop(network: Network, rules: DutyRules) -> Bools:
    stops, named = network.stops, rules.relief_stops
    for stop_id in sorted(set(named) - set(stops["stop_id"])):
        known = nearest(stop_id, stops["stop_id"])
        raise InputError(f"duty_rules.relief_stops names stop {stop_id!r}, which is not in {network.feed.path}{known}.")
    is_named = stops.select(pl.any_horizontal(pl.col("stop_id", "parent_station").is_in(named))).to_series()
    return np.asarray(is_named.fill_null(False).to_numpy() | (not named))


def travel_times_s(cost_model: BlockCostModel, depot: int, rules: DutyRules) -> Ints:
    """[place, place]. Between stops with no known place, a driver goes by way of the depot."""
    out_s, in_s = cost_model.depots.out_s[depot], cost_model.depots.in_s[depot]
    direct_s = np.ceil(cost_model.berths.apart_m * 3.6 / rules.travel_kmh)
    between_s = np.where(np.isfinite(direct_s), direct_s, in_s[:, None] + out_s)
    return integers(np.block([[0, out_s], [in_s[:, None], between_s]]))


def task_groups(
    network: Network, cost_model: BlockCostModel, spells: pl.DataFrame, pool: Ints, rules: DutyRules
) -> list[Tasks]:
    """Drivers keep to one depot, operator and mode, which `pool` gives by pattern. Routes part a large group."""
    places = network.stops.select("x_m", "y_m")[network.first_stop].hstack(network.patterns.select("route_id"))
    centres = places.select(pl.col("x_m", "y_m").mean().over("route_id").fill_null(0).round()).with_columns(pool=pool)
    tasks = (
        spells.hstack(centres[spells["pattern"]])
        .group_by("task", maintain_order=True)
        .agg(
            pl.col(
                "trip",
                "pattern",
                "source_trip",
                "departure_s",
                "takes_s",
                "start",
                "outing",
                "depot",
                "pool",
                "x_m",
                "y_m",
            ).first(),
            pl.col("gives_s", "end").last(),
        )
    )
    tasks = tasks.with_columns(pl.col("pool").first().over("outing"), pl.col("x_m", "y_m").median().over("outing"))
    groups, size = [], min(max(MOST_WORK // tasks.height, LEAST_TASKS), MOST_TASKS)
    for (depot, _), own in tasks.group_by("depot", "pool", maintain_order=True):
        travel_s = travel_times_s(cost_model, depot, rules)
        _refuse_the_undrivable(network, own, travel_s, rules)
        groups += [_as_arrays(part, travel_s) for part in _parted(own, -(-own.height // size))]
    return groups


def _parted(tasks: pl.DataFrame, parts: int) -> Iterator[pl.DataFrame]:
    """By cuts across the longer side of the map, between the centres of routes. No outing is cut."""
    if parts == 1:
        yield tasks
        return
    tasks = tasks.sort(max("x_m", "y_m", key=lambda axis: tasks[axis].to_numpy().std()), "outing")
    begins = tasks.with_row_index().select(pl.col("index").min().over("outing")).to_series()
    is_before = begins < tasks.height * (parts // 2) // parts
    for own, count in ((tasks.filter(is_before), parts // 2), (tasks.filter(~is_before), parts - parts // 2)):
        yield from _parted(own, count) if own.height else ()


def _as_arrays(tasks: pl.DataFrame, travel_s: Ints) -> Tasks:
    tasks = tasks.sort("takes_s", "task").with_row_index()
    tasks = tasks.with_columns(
        onward=pl.col("index").cast(pl.Int64).shift(-1, fill_value=-1).over("outing", order_by="task")
    )
    columns = (integers(tasks[name]) for name in ("task", "takes_s", "start", "gives_s", "end", "onward"))
    return Tasks._make([*columns, travel_s])


def _refuse_the_undrivable(network: Network, tasks: pl.DataFrame, travel_s: Ints, rules: DutyRules) -> None:
    on_road_s = integers(tasks["gives_s"] - tasks["takes_s"])
    duty_s = on_road_s + rules.signing_s + travel_s[DEPOT, tasks["start"]] + travel_s[tasks["end"], DEPOT]
    for rule, needed_s in (("max_stretch_s", on_road_s), ("max_work_s", duty_s), ("max_spread_s", duty_s)):
        if needed_s.max() > getattr(rules, rule):
            task = tasks.row(int(needed_s.argmax()), named=True)
            trip_id, route_id = (
                network.trips["trip_id"][task["source_trip"]],
                network.patterns["route_id"][task["pattern"]],
            )
            why = ", as its bus must go on to one of relief_stops" * bool(rules.relief_stops)
            raise InputError(
                f"no driver may take trip {trip_id!r} of route {route_id} at {clock_text(task['departure_s'])}: that "
                f"takes {needed_s.max():,} s{why}, and duty_rules.{rule} is {getattr(rules, rule):,}."
            )
