"""Flows: riders who go the same way in the same hour, and what a timetable's headways and meetings cost them.

A flow's riders want to go at any moment of its hour alike. So the search gains nothing by fitting the chance times of
the riders who happened to be seen.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints, Records, firsts, inner_kernel, integers, kernel, ranges
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.timetables.timed.forecast import chance_over
from pipeline.scheduling.timetables.timed.timepoints import Timepoints
from pipeline.scheduling.timetables.timed.tuning import TIGHTNESS
from pipeline.simulation.day import PATIENCE_S
from pipeline.simulation.intentions import CONNECTION_S, FURTHEST_SHIFT_S
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.road import STRANDED_S

HOUR_S = 3600.0
REACH_S = 300.0  # buses this far outside a flow's hour are watched too, as they may move into it
HEADWAYS_S = np.arange(0, 7260, 60)
MOST_BUSES = 256  # that one flow looks at

FLOW = np.dtype(
    [
        *((name, "f8") for name in ("riders", "from_s", "walk_s")),  # the hour is at the flow's own calls
        # Its calls are calls[start:middle]. If its riders change, those are where they get off, and the calls where
        # they get on again are calls[middle:end].
        *((name, "i8") for name in ("start", "middle", "end")),
    ]
)
BUS = np.dtype([("trip", "i8"), ("call", "i8"), *((name, "f8") for name in ("moved_s", "due_s", "mean_s", "variance"))])


class Flows(NamedTuple):
    """The flows, and how their riders behave at each of `HEADWAYS_S`."""

    flows: Records
    calls: Ints
    call_pattern: Ints
    timed_share: Floats
    overhead_s: Floats  # what planning, or not being served in time, adds for the average rider
    wait_weight: float


class Running(NamedTuple):
    """The trips that run, by pattern and start. Each is one of the forecast's, perhaps moved."""

    first: Ints  # of each pattern
    trip: Ints
    moved_s: Floats


def find_flows(
    problem: Problem,
    days: Sequence[Journeys],
    timepoints: Timepoints,
    wait_weight: float,
    threshold_s: int,
    bonus_s: float,
    most: int,
) -> Flows:
    """Of an even sample of the journeys. A journey's first change stands for all of them."""
    network = problem.network
    step = -(-sum(day.total for day in days) // most)
    keys = np.random.default_rng(0).integers(1, 2**40, (2, len(network.stop)))
    segment_key = keys[0][
        timepoints.call[network.call_pattern, np.minimum(timepoints.segment, timepoints.call.shape[1] - 1)]
    ]
    runs = np.isin(network.call_pattern, problem.today.pattern)
    parts, calls, offset = [], [], 0
    for day in days:
        parts.append(_ways(day, step, segment_key * runs, keys[1] * runs, problem.along_s, offset))
        calls += [day.choices.board, day.choices.alight]
        offset += 2 * len(day.choices.board)
    ways, ends = pl.concat(parts).filter(pl.col("key") > 0), ["start", "count", "onward_start", "onward_count"]
    # Each flow is seen from the calls of its first rider.
    at_s = pl.col("wanted_s") + pl.col("along_s").first().over("key", "onward_key")
    table = (
        ways.with_columns(pl.col(*ends, "walk_s").first().over("key", "onward_key"), at_s=at_s.round().cast(pl.Int64))
        .group_by("key", "onward_key", hour=pl.col("at_s") // 3600, maintain_order=True)
        .agg(pl.col(*ends, "walk_s").first(), riders=pl.len(), at_s=pl.col("at_s").sum() / pl.len())
    )
    starts, counts = (integers(table.select(names)).ravel() for names in (ends[::2], ends[1::2]))
    first, flows = firsts(counts), np.zeros(table.height, FLOW)
    flows["riders"] = table["riders"].to_numpy() * step / sum(day.days for day in days)
    flows["from_s"], flows["walk_s"] = table["at_s"].to_numpy() - HOUR_S / 2, table["walk_s"].to_numpy()
    flows["start"], flows["middle"], flows["end"] = first[:-1:2], first[1::2], first[2::2]
    behaviour = _behaviour(days, wait_weight, threshold_s, bonus_s)
    return Flows(flows, np.concatenate(calls)[ranges(starts, counts)], network.call_pattern, *behaviour, wait_weight)


def _ways(day: Journeys, step: int, segment_key: Ints, call_key: Ints, along_s: Ints, offset: int) -> pl.DataFrame:
    """A row a journey. Its keys are hashes of the sets of places where it may board, or change."""
    choices, leg = day.choices, day.first_leg[:-1:step]
    changes = np.diff(day.first_leg)[::step] > 1
    pair, onward, sizes = day.pair[leg], day.pair[leg + changes], np.diff(choices.first)

    def hashed(keys: Ints) -> Ints:
        return np.diff(np.append(0, np.cumsum(keys))[choices.first])

    board, alight = (np.append(own, 0)[choices.first[pair]] for own in (choices.board, choices.alight))
    return pl.DataFrame(
        {
            "key": np.where(changes, hashed(call_key[choices.alight])[pair], hashed(segment_key[choices.board])[pair]),
            "onward_key": changes * hashed(call_key[choices.board])[onward],
            "start": offset + choices.first[pair] + changes * len(choices.board),
            "count": sizes[pair],
            "onward_start": offset + choices.first[onward],
            "onward_count": changes * sizes[onward],
            "walk_s": changes * day.walk_s[leg + changes],
            "wanted_s": day.wanted_s[::step] - along_s[board],
            "along_s": along_s[np.where(changes, alight, board)],
        }
    ).filter(~changes | (sizes[onward] > 0))


def _behaviour(days: Sequence[Journeys], wait_weight: float, threshold_s: int, bonus_s: float) -> tuple[Floats, Floats]:
    step = -(-days[0].total // 5000)
    above_s, margin_s, headway_s = days[0].plans_above_s[::step], days[0].margin_s[::step], HEADWAYS_S[:, None] + 1e-9
    plans, early_s, limit_s = above_s < headway_s, np.minimum(margin_s, headway_s), np.minimum(above_s, 1e6)
    timed_s = (wait_weight - 1) * (early_s - early_s**2 / headway_s / 2) + (limit_s - margin_s).clip(
        0
    ) ** 2 / limit_s / 2
    overhead_s = np.where(plans, timed_s, bonus_s * (1 - threshold_s / headway_s).clip(0))
    return plans.mean(axis=1), overhead_s.mean(axis=1)


@inner_kernel
def _time(bus: Any, points: Records, timepoints: Timepoints, arrives: bool) -> None:
    """Fill in when a bus is due at its call, and when it will really leave or arrive."""
    place, share, own = timepoints.segment[bus.call], timepoints.share[bus.call], points[bus.trip]
    point = own[place]
    span_s = own[place + 1].due_s - point.due_s
    if share < 1 and (point.holds or place == 0):
        span_s = min(span_s, TIGHTNESS * point.run_s)
    bus.due_s = bus.moved_s + point.due_s + share * span_s
    if arrives and share == 0:
        point, share = own[place - 1], 1.0
    bus.mean_s, bus.variance = (
        bus.moved_s + point.mean_s + share * point.run_s,
        point.variance + share * point.run_variance,
    )


@inner_kernel
def _in_time_order(buses: Records, start: int, end: int, spare: int) -> None:
    """Insertion sort, as the buses are nearly in order."""
    for place in range(start + 1, end):
        while place > start and buses[place].due_s < buses[place - 1].due_s:
            buses[spare] = buses[place]
            buses[place] = buses[place - 1]
            buses[place - 1] = buses[spare]
            place -= 1


@inner_kernel
def _gather(
    flows: Flows,
    running: Running,
    points: Records,
    timepoints: Timepoints,
    calls: Ints,
    from_s: float,
    until_s: float,
    buses: Records,
    start: int,
) -> int:
    """List the buses at these calls between two times, with one before and two after. Returns where the list ends."""
    end, spare = start, len(buses) - 1
    for call in calls:
        first, beyond = running.first[flows.call_pattern[call]], running.first[flows.call_pattern[call] + 1]
        low, high, buses[spare].call = first, beyond, call
        while low < high:
            middle = (low + high) // 2
            buses[spare].trip, buses[spare].moved_s = running.trip[middle], running.moved_s[middle]
            _time(buses[spare], points, timepoints, False)
            low, high = (middle + 1, high) if buses[spare].due_s < from_s - REACH_S else (low, middle)
        later = 0
        for place in range(max(low - 1, first), beyond):
            if later < 2 and end < start + MOST_BUSES:
                buses[end].trip, buses[end].call, buses[end].moved_s = running.trip[place], call, running.moved_s[place]
                _time(buses[end], points, timepoints, False)
                later, end = later + (buses[end].due_s > until_s + REACH_S), end + 1
            else:
                break
    _in_time_order(buses, start, end, spare)
    skipped = 0
    while start + skipped + 1 < end and buses[start + skipped + 1].due_s < from_s - REACH_S:
        skipped += 1
    while end - 3 >= start + skipped and buses[end - 3].due_s > until_s + REACH_S:
        end -= 1
    for place in range(start, end - skipped):
        buses[place] = buses[place + skipped]
    return end - skipped


@inner_kernel
def list_buses(
    flows: Flows, number: int, running: Running, points: Records, timepoints: Timepoints, buses: Records
) -> tuple[int, int]:
    """Write a flow's buses, and after them those that its riders change to. Returns where each list ends."""
    flow = flows.flows[number]
    calls, onward = flows.calls[flow.start : flow.middle], flows.calls[flow.middle : flow.end]
    middle = _gather(flows, running, points, timepoints, calls, flow.from_s, flow.from_s + HOUR_S, buses, 0)
    if middle == 0 or flow.end == flow.middle:
        return middle, middle
    from_s, until_s = buses[0].due_s + flow.walk_s, buses[max(middle - 2, 0)].due_s + flow.walk_s
    return middle, _gather(flows, running, points, timepoints, onward, from_s, until_s, buses, middle)


@inner_kernel
def _change_s(buses: Records, feeder: int, middle: int, end: int, walk_s: float, wait_weight: float) -> float:
    """The expected cost of the wait after one bus: each onward bus that is missed adds the gap to the next."""
    ready_s, variance, onward = buses[feeder].mean_s + walk_s, buses[feeder].variance, middle
    while onward < end - 1 and ready_s - buses[onward].mean_s > 4 * np.sqrt(variance + buses[onward].variance):
        onward += 1
    wait_s, stranded = buses[onward].mean_s - ready_s, 0.0
    while onward < end:
        missed = chance_over(ready_s - buses[onward].mean_s, variance + buses[onward].variance)
        gap_s = buses[onward + 1].mean_s - buses[onward].mean_s if onward + 1 < end else np.inf
        if gap_s > PATIENCE_S:
            stranded = missed if onward + 1 == end or buses[onward + 1].mean_s - ready_s > PATIENCE_S else 0.0
        if stranded > 0 or missed < 0.002:
            break
        wait_s, onward = wait_s + missed * gap_s, onward + 1
    return float(STRANDED_S * stranded + (1 - stranded) * min(wait_weight * max(wait_s, 0.0), STRANDED_S))


@inner_kernel
def flow_cost(
    flows: Flows, number: int, points: Records, timepoints: Timepoints, buses: Records, middle: int, end: int
) -> float:
    """The felt time of a flow's riders, apart from their time aboard and their first bus's lateness.

    Those who want to go in each gap between two buses behave as in `simulation.intentions`.
    """
    flow, changes = flows.flows[number], end > middle
    if middle == 0:
        return float(flow.riders * STRANDED_S)
    for place in range(end):
        _time(buses[place], points, timepoints, changes and place < middle)
    _in_time_order(buses, 0, middle, len(buses) - 1)
    _in_time_order(buses, middle, end, len(buses) - 1)
    total_s, onward, allowed_s = 0.0, middle, flow.walk_s + CONNECTION_S
    for bus in range(middle + 1):
        earlier_s = buses[bus - 1].due_s if bus else -np.inf
        due_s = buses[bus].due_s if bus < middle else np.inf
        from_s, until_s = max(earlier_s, flow.from_s), min(due_s, flow.from_s + HOUR_S)
        if until_s <= from_s:
            continue
        wanted_s, gap_s, taken = (from_s + until_s) / 2, due_s - earlier_s, min(bus, middle - 1)
        if changes:
            while onward < end and buses[onward].due_s < due_s + allowed_s:
                onward += 1
            is_between = middle < onward < end
            gap_s = max(gap_s, buses[onward].due_s - buses[onward - 1].due_s if is_between else np.inf)
            in_time_s = buses[min(onward, end - 1)].due_s - allowed_s
            while taken + 1 < middle and buses[taken + 1].due_s <= in_time_s:
                taken += 1
            while taken > 0 and buses[taken].due_s > in_time_s:
                taken -= 1
        if taken == bus and bus and due_s - wanted_s > FURTHEST_SHIFT_S:
            taken -= 1
        minutes = min(gap_s / 60, len(HEADWAYS_S) - 1.001)
        whole, part = int(minutes), minutes % 1
        timed = flows.timed_share[whole] + part * (flows.timed_share[whole + 1] - flows.timed_share[whole])
        cost_s = flows.overhead_s[whole] + part * (flows.overhead_s[whole + 1] - flows.overhead_s[whole])
        change_s = _change_s(buses, taken, middle, end, flow.walk_s, flows.wait_weight) if changes else 0.0
        cost_s += timed * (abs(buses[taken].due_s - wanted_s) + change_s)
        if bus == middle:
            cost_s += (1 - timed) * STRANDED_S
        else:
            if changes and taken != bus:
                change_s = _change_s(buses, bus, middle, end, flow.walk_s, flows.wait_weight)
            cost_s += (1 - timed) * (flows.wait_weight * (due_s - wanted_s) + change_s)
        total_s += (until_s - from_s) * min(cost_s, STRANDED_S)
    return float(flow.riders * total_s / HOUR_S)


@kernel
def flows_cost(flows: Flows, numbers: Ints, running: Running, points: Records, timepoints: Timepoints) -> float:
    """The cost of some flows, with their buses looked up afresh."""
    buses, total = np.zeros(2 * MOST_BUSES + 1, BUS), 0.0
    for number in numbers:
        middle, end = list_buses(flows, number, running, points, timepoints, buses)
        total += flow_cost(flows, number, points, timepoints, buses, middle, end)
    return total
