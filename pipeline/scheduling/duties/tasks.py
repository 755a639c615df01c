"""Lists the tasks that blocks give to drivers, in groups that are each small enough to cut."""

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
# The time to cut a group grows with about the square of its tasks, so the time for all groups grows with their size
# times all the tasks. The size is chosen to keep that product to `MOST_WORK`, within the other two limits.
MOST_WORK = 40_000_000
MOST_TASKS = 1400
LEAST_TASKS = 700


class Tasks(NamedTuple):
    """One group's tasks, sorted by the time at which they begin."""

    number: Ints  # [task]: its number among all the timetable's tasks, as in `work_by_trip`
    start_s: Ints  # [task]: when a driver takes the bus over
    start_place: Ints  # [task]: where that is
    end_s: Ints  # [task]: when the driver may give the bus up
    end_place: Ints  # [task]: where that is
    onward: Ints  # [task]: the task that follows in the same outing, or -1
    travel_s: Ints  # [place, place]: how long a driver takes to get there without a bus

    def take(self, keep: Bools) -> "Tasks":
        """Return some of the tasks, indexed afresh. `onward` is -1 where the next task is not among them.

        Args:
            keep: [task]: whether it is among them.
        """
        new_index = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)  # the last item maps -1 to itself
        return Tasks(
            number=self.number[keep],
            start_s=self.start_s[keep],
            start_place=self.start_place[keep],
            end_s=self.end_s[keep],
            end_place=self.end_place[keep],
            onward=new_index[self.onward[keep]],
            travel_s=self.travel_s,
        )


def work_by_trip(
    network: Network, cost_model: BlockCostModel, trips: Spans, costed_blocks: CostedBlocks, rules: DutyRules
) -> pl.DataFrame:
    """Return the work that goes with each trip, and the task that it is part of.

    A driver has a trip's bus from the end of the trip before it, or from the depot. So the work includes the layover,
    deadhead or pull-out before the trip, and any pull-in after it.

    Args:
        costed_blocks: The blocks of `trips`.
        rules: Gives the relief stops. A task ends at one of those, or at the depot.

    Returns:
        A row a trip, by block and time. It has `trip` (the index in `trips`) and the fields of `Spans`; `block`,
        `depot`, `pulls_out` and `pulls_in`; the trip's own `first_place` and `last_place`; the work's `start_s`,
        `start_place`, `end_s` and `end_place`; and the numbers of its `outing` and its `task`, which rise by row.
    """
    last_place = cost_model.berths.end[trips.pattern] + 1
    work = pl.DataFrame(
        {
            "trip": np.arange(len(last_place)),
            **trips._asdict(),
            "block": costed_blocks.block,
            "depot": costed_blocks.depot,
            "pulls_out": costed_blocks.pulls_out,
            "pulls_in": costed_blocks.pulls_in,
            "pull_out_s": costed_blocks.out_s,
            "first_place": cost_model.berths.start[trips.pattern] + 1,
            "last_place": last_place,
            "end_s": trips.arrival_s + costed_blocks.in_s * costed_blocks.pulls_in,
            "end_place": np.where(costed_blocks.pulls_in, DEPOT, last_place),
            "ends_at_relief_stop": _is_relief_stop(network, rules)[network.last_stop[trips.pattern]],
        }
    ).sort("block", "departure_s", "arrival_s")
    pulls_out = pl.col("pulls_out")
    leaves_depot_s = pl.col("departure_s") - pl.col("pull_out_s")
    begins_task = pulls_out | pl.col("ends_at_relief_stop").shift(fill_value=True)
    return work.with_columns(
        start_s=pl.when(pulls_out).then(leaves_depot_s).otherwise(pl.col("end_s").shift()),
        start_place=pl.when(pulls_out).then(DEPOT).otherwise(pl.col("end_place").shift()),
        outing=pulls_out.cum_sum(),
        task=begins_task.cum_sum().cast(pl.Int64) - 1,
    )


def _is_relief_stop(network: Network, rules: DutyRules) -> Bools:
    """Return whether drivers may change at each stop. Raises an `InputError` if the rules name an unknown one."""
    stops, relief_stops = network.stops, rules.relief_stops
    if not relief_stops:
        return np.ones(stops.height, np.bool_)
    if unknown := set(relief_stops) - set(stops["stop_id"]):
        stop_id = min(unknown)
        hint = nearest(stop_id, stops["stop_id"])
        raise InputError(f"duty_rules.relief_stops names stop {stop_id!r}, which is not in {network.feed.path}{hint}.")
    is_named = stops.select(pl.any_horizontal(pl.col("stop_id", "parent_station").is_in(relief_stops))).to_series()
    return is_named.fill_null(False).to_numpy()


def travel_times_s(cost_model: BlockCostModel, depot: int, rules: DutyRules) -> Ints:
    """Return how long a driver takes to travel without a bus, by [from place, to place].

    Between berths that is a straight line at `rules.travel_kmh`, or by way of the depot if a position is unknown.

    Args:
        depot: The depot that `DEPOT` stands for. Travel to and from it takes as long as a pull-in or a pull-out.
    """
    out_s, in_s = cost_model.depots.out_s[depot], cost_model.depots.in_s[depot]
    direct_s = np.ceil(cost_model.berths.apart_m * 3.6 / rules.travel_kmh)  # 3.6 km/h is 1 m/s
    between_berths_s = np.where(np.isfinite(direct_s), direct_s, in_s[:, None] + out_s)
    return integers(np.block([[0, out_s], [in_s[:, None], between_berths_s]]))


def task_groups(
    network: Network, cost_model: BlockCostModel, work: pl.DataFrame, pool: Ints, rules: DutyRules
) -> list[Tasks]:
    """Split a timetable's tasks into groups that share no driver.

    Drivers keep to one depot and one pool. A group that is still too large is split by where its routes are.

    Args:
        work: The table from `work_by_trip`.
        pool: [pattern]: a number for its operator and mode.

    Raises:
        InputError: If some task is too long for any driver.
    """
    tasks = _task_table(network, work, pool)
    group_size = min(max(MOST_WORK // tasks.height, LEAST_TASKS), MOST_TASKS)
    groups = []
    for (depot, _), depot_tasks in tasks.group_by("depot", "pool", maintain_order=True):
        travel_s = travel_times_s(cost_model, depot, rules)
        _refuse_overlong_tasks(network, depot_tasks, travel_s, rules)
        parts = -(-depot_tasks.height // group_size)  # rounded up
        groups += [_as_arrays(part, travel_s) for part in _split_by_area(depot_tasks, parts)]
    return groups


def _task_table(network: Network, work: pl.DataFrame, pool: Ints) -> pl.DataFrame:
    """Return a row a task, with its first trip, its start and end, and the `pool`, `x_m` and `y_m` of its outing.

    An outing's position is the median of its routes' centres, and a route's centre is the mean of its first stops.
    """
    first_stops = network.stops.select("x_m", "y_m")[network.first_stop].hstack(network.patterns.select("route_id"))
    route_centre = pl.col("x_m", "y_m").mean().over("route_id").fill_null(0).round()
    by_pattern = first_stops.select(route_centre).with_columns(pool=pool)
    return (
        work.hstack(by_pattern[work["pattern"]])
        .group_by("task", maintain_order=True)
        .agg(
            pl.col("pattern", "source_trip", "departure_s", "start_s", "start_place").first(),
            pl.col("outing", "depot", "pool", "x_m", "y_m").first(),
            pl.col("end_s", "end_place").last(),
        )
        .with_columns(pl.col("pool").first().over("outing"), pl.col("x_m", "y_m").median().over("outing"))
    )


def _split_by_area(tasks: pl.DataFrame, parts: int) -> Iterator[pl.DataFrame]:
    """Yield up to this many parts of about equal size, by recursive bisection of the map. No outing is split."""
    if parts == 1:
        yield tasks
        return
    longer_axis = max("x_m", "y_m", key=lambda axis: tasks[axis].to_numpy().std())
    tasks = tasks.sort(longer_axis, "outing")
    outings_first_row = tasks.with_row_index().select(pl.col("index").min().over("outing")).to_series()
    lower_parts = parts // 2
    is_lower = outings_first_row < tasks.height * lower_parts // parts
    for side, side_parts in ((tasks.filter(is_lower), lower_parts), (tasks.filter(~is_lower), parts - lower_parts)):
        if side.height:
            yield from _split_by_area(side, side_parts)


def _as_arrays(tasks: pl.DataFrame, travel_s: Ints) -> Tasks:
    """Return some rows of `_task_table` as `Tasks`."""
    next_in_outing = pl.col("index").cast(pl.Int64).shift(-1, fill_value=-1).over("outing", order_by="task")
    tasks = tasks.sort("start_s", "task").with_row_index().with_columns(onward=next_in_outing)
    return Tasks(
        number=integers(tasks["task"]),
        start_s=integers(tasks["start_s"]),
        start_place=integers(tasks["start_place"]),
        end_s=integers(tasks["end_s"]),
        end_place=integers(tasks["end_place"]),
        onward=integers(tasks["onward"]),
        travel_s=travel_s,
    )


def _refuse_overlong_tasks(network: Network, tasks: pl.DataFrame, travel_s: Ints, rules: DutyRules) -> None:
    """Raise an `InputError` that names a trip and a rule, if a duty of some task alone would break that rule."""
    on_road_s = integers(tasks["end_s"] - tasks["start_s"])
    spread_s = on_road_s + rules.signing_s + travel_s[DEPOT, tasks["start_place"]] + travel_s[tasks["end_place"], DEPOT]
    for rule, needed_s in (("max_stretch_s", on_road_s), ("max_work_s", spread_s), ("max_spread_s", spread_s)):
        limit_s = getattr(rules, rule)
        if needed_s.max() > limit_s:
            task = tasks.row(int(needed_s.argmax()), named=True)
            trip_id = network.trips["trip_id"][task["source_trip"]]
            route_id = network.patterns["route_id"][task["pattern"]]
            why = ", as its bus must go on to one of relief_stops" if rules.relief_stops else ""
            raise InputError(
                f"no driver may take trip {trip_id!r} of route {route_id} at {clock_text(task['departure_s'])}: that "
                f"takes {needed_s.max():,} s{why}, and duty_rules.{rule} is {limit_s:,}."
            )
