"""What a draft's headways and connections cost each flow of riders.

The kernels work in a scratch list of buses: first those that a flow's riders may take, in `buses[:middle]`, and then
those that they change to, in `buses[middle:end]`. The list's last record is a spare, for swapping.
"""

from typing import Any, NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, Records, inner_kernel, kernel
from pipeline.foundation.clock import HOUR_S
from pipeline.scheduling.timetables.timed.flows import HEADWAYS_S, Flows
from pipeline.scheduling.timetables.timed.forecast import chance_over
from pipeline.scheduling.timetables.timed.timepoints import Timepoints
from pipeline.scheduling.timetables.timed.tuning import TIGHTNESS
from pipeline.simulation.day import PATIENCE_S
from pipeline.simulation.felt import STRANDED_S
from pipeline.simulation.intentions import CONNECTION_S, FURTHEST_SHIFT_S

REACH_S = 300.0  # buses this far outside a flow's hour are watched too, as they may move into it
MOST_BUSES = 256  # that one flow looks at, and as many again to change to
LIST_SIZE = 2 * MOST_BUSES + 1
NEGLIGIBLE_CHANCE = 0.002  # of missing a connection: later buses are not looked at

# One trip at one call.
BUS = np.dtype(
    [
        ("trip", "i8"),
        ("call", "i8"),
        ("moved_s", "f8"),  # how much later it runs than the trip was forecast to
        ("due_s", "f8"),  # as published
        ("mean_s", "f8"),  # when it really leaves, or arrives
        ("variance", "f8"),
    ]
)


class Running(NamedTuple):
    """The trips that run, by pattern and start. Each is one of the forecast's, perhaps moved."""

    first: Ints  # by pattern: where its trips begin
    trip: Ints  # by running trip: the forecast's
    moved_s: Floats  # by running trip


@kernel
def flows_cost(flows: Flows, numbers: Ints, running: Running, points: Records, timepoints: Timepoints) -> float:
    """Return the sum of `flow_cost` over some flows, with their buses looked up afresh.

    Args:
        numbers: Those of the flows.
        points: A `POINT` for each [trip, timepoint], as forecast.
    """
    buses, total = np.zeros(LIST_SIZE, BUS), 0.0
    for number in numbers:
        middle, end = list_buses(flows, number, running, points, timepoints, buses)
        total += flow_cost(flows, number, points, timepoints, buses, middle, end)
    return total


@inner_kernel
def list_buses(
    flows: Flows, number: int, running: Running, points: Records, timepoints: Timepoints, buses: Records
) -> tuple[int, int]:
    """Write one flow's buses into the scratch list, and return its `middle` and its `end`.

    Args:
        number: The flow's.
        points: A `POINT` for each [trip, timepoint], as forecast.
    """
    flow = flows.flows[number]
    calls, onward_calls = flows.calls[flow.start : flow.middle], flows.calls[flow.middle : flow.end]
    middle = _list_at_calls(flows, running, points, timepoints, calls, flow.from_s, flow.from_s + HOUR_S, buses, 0)
    if middle == 0 or flow.end == flow.middle:
        return middle, middle
    from_s, until_s = buses[0].due_s + flow.walk_s, buses[max(middle - 2, 0)].due_s + flow.walk_s
    return middle, _list_at_calls(flows, running, points, timepoints, onward_calls, from_s, until_s, buses, middle)


@inner_kernel
def flow_cost(
    flows: Flows, number: int, points: Records, timepoints: Timepoints, buses: Records, middle: int, end: int
) -> float:
    """Return the felt seconds of one flow's riders, apart from their time aboard and their first bus's lateness.

    Those who want to go in each gap between two buses behave as in `simulation.intentions`.

    Args:
        number: The flow's.
        points: A `POINT` for each [trip, timepoint], as forecast.
        buses: The flow's list, as `list_buses` wrote it. Its times are brought up to date here.
    """
    flow, changes = flows.flows[number], end > middle
    if middle == 0:
        return float(flow.riders * STRANDED_S)
    for place in range(end):
        _fill_times(buses[place], points, timepoints, changes and place < middle)
    _sort_by_time(buses, 0, middle)
    _sort_by_time(buses, middle, end)
    total_s, onward, allowed_s = 0.0, middle, flow.walk_s + CONNECTION_S
    for bus in range(middle + 1):  # each gap, by the bus that ends it; the last has none
        earlier_s = buses[bus - 1].due_s if bus else -np.inf
        due_s = buses[bus].due_s if bus < middle else np.inf
        from_s, until_s = max(earlier_s, flow.from_s), min(due_s, flow.from_s + HOUR_S)
        if until_s <= from_s:
            continue
        wanted_s, headway_s = (from_s + until_s) / 2, due_s - earlier_s

        planned = min(bus, middle - 1)  # the bus that riders who plan take
        if changes:  # it is the last that makes the first connection within reach
            while onward < end and buses[onward].due_s < due_s + allowed_s:
                onward += 1
            onward_headway_s = buses[onward].due_s - buses[onward - 1].due_s if middle < onward < end else np.inf
            headway_s = max(headway_s, onward_headway_s)
            in_time_s = buses[min(onward, end - 1)].due_s - allowed_s
            while planned + 1 < middle and buses[planned + 1].due_s <= in_time_s:
                planned += 1
            while planned > 0 and buses[planned].due_s > in_time_s:
                planned -= 1
        if planned == bus and bus and due_s - wanted_s > FURTHEST_SHIFT_S:
            planned -= 1

        timed_share, cost_s = _at_headway(flows.timed_share, headway_s), _at_headway(flows.overhead_s, headway_s)
        change_s = _change_cost_s(buses, planned, middle, end, flow.walk_s, flows.wait_weight) if changes else 0.0
        cost_s += timed_share * (abs(buses[planned].due_s - wanted_s) + change_s)
        if bus == middle:
            cost_s += (1 - timed_share) * STRANDED_S
        else:
            if changes and planned != bus:
                change_s = _change_cost_s(buses, bus, middle, end, flow.walk_s, flows.wait_weight)
            cost_s += (1 - timed_share) * (flows.wait_weight * (due_s - wanted_s) + change_s)
        total_s += (until_s - from_s) * min(cost_s, STRANDED_S)
    return float(flow.riders * total_s / HOUR_S)


@inner_kernel
def _at_headway(table: Floats, headway_s: float) -> float:
    """Return the value at a headway of a table by `HEADWAYS_S`, by linear interpolation."""
    minutes = min(headway_s / 60, len(HEADWAYS_S) - 1.001)
    whole = int(minutes)
    return float(table[whole] + minutes % 1 * (table[whole + 1] - table[whole]))


@inner_kernel
def _change_cost_s(buses: Records, feeder: int, middle: int, end: int, walk_s: float, wait_weight: float) -> float:
    """Return the expected felt seconds of the wait after `buses[feeder]`, with the risk of being stranded.

    Each onward bus that is missed adds the gap to the next.
    """
    ready_s, variance, onward = buses[feeder].mean_s + walk_s, buses[feeder].variance, middle
    while onward < end - 1 and ready_s - buses[onward].mean_s > 4 * np.sqrt(variance + buses[onward].variance):
        onward += 1  # surely gone
    wait_s, stranded_chance = buses[onward].mean_s - ready_s, 0.0
    while onward < end:
        missed_chance = chance_over(ready_s - buses[onward].mean_s, variance + buses[onward].variance)
        gap_s = buses[onward + 1].mean_s - buses[onward].mean_s if onward + 1 < end else np.inf
        if gap_s > PATIENCE_S and (onward + 1 == end or buses[onward + 1].mean_s - ready_s > PATIENCE_S):
            stranded_chance = missed_chance
        if stranded_chance > 0 or missed_chance < NEGLIGIBLE_CHANCE:
            break
        wait_s += missed_chance * gap_s
        onward += 1
    felt_wait_s = min(wait_weight * max(wait_s, 0.0), STRANDED_S)
    return float(STRANDED_S * stranded_chance + (1 - stranded_chance) * felt_wait_s)


@inner_kernel
def _list_at_calls(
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
    """List in time order the buses at these calls between two times, with one before and two after.

    They are written from `buses[start]` on. Return where they end.
    """
    end, probe = start, buses[len(buses) - 1]
    for call in calls:
        first, beyond = running.first[flows.call_pattern[call]], running.first[flows.call_pattern[call] + 1]
        low, high, probe.call = first, beyond, call
        while low < high:  # bisection, for the first bus that is not too early
            halfway = (low + high) // 2
            probe.trip, probe.moved_s = running.trip[halfway], running.moved_s[halfway]
            _fill_times(probe, points, timepoints, False)
            low, high = (halfway + 1, high) if probe.due_s < from_s - REACH_S else (low, halfway)
        too_late = 0
        for place in range(max(low - 1, first), beyond):
            if too_late == 2 or end == start + MOST_BUSES:
                break
            buses[end].trip, buses[end].call, buses[end].moved_s = running.trip[place], call, running.moved_s[place]
            _fill_times(buses[end], points, timepoints, False)
            too_late += buses[end].due_s > until_s + REACH_S
            end += 1
    _sort_by_time(buses, start, end)

    # Each call gave its own buses before and after, and only the nearest of all are wanted.
    skipped = 0
    while start + skipped + 1 < end and buses[start + skipped + 1].due_s < from_s - REACH_S:
        skipped += 1
    while end - 3 >= start + skipped and buses[end - 3].due_s > until_s + REACH_S:
        end -= 1
    for place in range(start, end - skipped):
        buses[place] = buses[place + skipped]
    return end - skipped


@inner_kernel
def _fill_times(bus: Any, points: Records, timepoints: Timepoints, arrives: bool) -> None:
    """Fill in when a `BUS` is due at its call, and when it will really leave, or with `arrives` arrive."""
    place, share, its_points = timepoints.segment[bus.call], timepoints.share[bus.call], points[bus.trip]
    point = its_points[place]
    published_s = its_points[place + 1].due_s - point.due_s
    if share < 1 and (point.holds or place == 0):
        published_s = min(published_s, TIGHTNESS * point.run_s)
    bus.due_s = bus.moved_s + point.due_s + share * published_s
    if arrives and share == 0:  # at the end of the segment before, and before any hold
        point, share = its_points[place - 1], 1.0
    bus.mean_s = bus.moved_s + point.mean_s + share * point.run_s
    bus.variance = point.variance + share * point.run_variance


@inner_kernel
def _sort_by_time(buses: Records, start: int, end: int) -> None:
    """Sort `buses[start:end]` by their published times. It is insertion sort, as they are nearly in order."""
    spare = len(buses) - 1
    for place in range(start + 1, end):
        while place > start and buses[place].due_s < buses[place - 1].due_s:
            buses[spare] = buses[place]
            buses[place] = buses[place - 1]
            buses[place - 1] = buses[spare]
            place -= 1
