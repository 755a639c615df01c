"""Local search: shift some trips, or give a period a minute more or less, and keep the move if the cost falls.

A move is costed from what it touches: its trips, the later ones of their blocks for as long as a delay carries on, and
the flows that use a time that changed.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, Records, inner_kernel, kernel
from pipeline.network.driving import Habits
from pipeline.scheduling.timetables.timed.flows import BUS, MOST_BUSES, Flows, Running, flow_cost, list_buses
from pipeline.scheduling.timetables.timed.forecast import RULE_WALLS, Prices, forecast
from pipeline.scheduling.timetables.timed.timepoints import Timepoints

NOTICED_S = 3.0  # a smaller change in a mean time is not followed up; less is more exact, and slower
LEAST_GAIN = 20.0  # in riders' seconds; it keeps such inexactness from making moves back and forth
HOPE = 0.1 / 60  # no move gains more than this share of what its flows cost, for each second of its step
DAY_BEGINS_S, MINUTES = -4 * 3600, 60 * 60
PEAK_S = 60.0  # a bus minute over the fleet is walled off as this many seconds

MOVE = np.dtype(
    [
        *((name, "i8") for name in ("start", "end")),  # its trips, in `members`
        ("shifts", "i8"),  # 1 if their starts move with each step
        *((name, "i8") for name in ("period", "first", "last")),  # the timepoints whose offsets change
        ("stretch", "i8"),  # 1 or -1, if those grow or shrink with each step
        ("reach", "i8"),  # every second minute up to this many is tried, either way
    ]
)


class Watch(NamedTuple):
    """The buses that each flow looks at, and the flows that look at each trip."""

    first_bus: Ints  # of each flow, as is the next
    middle: Ints
    trip: Ints  # of each of those buses, as is the next
    call: Ints
    first_flow: Ints  # of each trip
    flow: Ints
    place: Ints  # the timepoint after which that flow meets the trip


class SearchArrays(NamedTuple):
    """A draft under search. A move changes `trips` and `points`, and is then either saved or undone from the saved."""

    trips: Records
    points: Records
    saved_trips: Records
    saved_points: Records
    offsets_s: Floats
    flow_costs: Floats
    pull_outs: Ints  # in each minute, less the pull-ins
    totals: Floats  # the bus seconds, the service seconds, the bus minutes over the fleet, and the irregular trips


class Scratch(NamedTuple):
    """What one trial has touched. A mark is the number of the last trial that did."""

    counts: Ints  # the trial's number, its trips and its flows
    trips: Ints
    trip_marks: Ints
    flows: Ints
    flow_marks: Ints
    flow_costs: Floats
    totals: Floats
    buses: Records


class SearchData(NamedTuple):
    """All that stays the same during a search."""

    flows: Flows
    watch: Watch
    timepoints: Timepoints
    habits: Habits
    prices: Prices


def new_scratch(trips: int, flows: int) -> Scratch:
    """Room for a trial that touches everything."""
    numbers = (np.zeros(size, np.int64) for size in (3, trips, trips, flows, flows))
    return Scratch._make([*numbers, np.zeros(flows), np.zeros(4), np.zeros(2 * MOST_BUSES + 1, BUS)])


@kernel
def list_all(flows: Flows, running: Running, points: Records, timepoints: Timepoints) -> tuple[Ints, Ints, Ints, Ints]:
    """The first four arrays of a `Watch`."""
    buses, trips, calls = np.zeros(2 * MOST_BUSES + 1, BUS), [0][:0], [0][:0]
    first, middle = np.zeros(len(flows.flows) + 1, np.int64), np.zeros(len(flows.flows), np.int64)
    for number in range(len(middle)):
        middle[number], end = list_buses(flows, number, running, points, timepoints, buses)
        first[number + 1] = first[number] + end
        for bus in buses[:end]:
            trips.append(bus.trip)
            calls.append(bus.call)
    return first, middle, np.array(trips), np.array(calls)


@inner_kernel
def _watched_cost(
    flows: Flows, watch: Watch, points: Records, timepoints: Timepoints, buses: Records, flow: int
) -> float:
    start, count = watch.first_bus[flow], watch.first_bus[flow + 1] - watch.first_bus[flow]
    for place in range(count):
        buses[place].trip, buses[place].call = watch.trip[start + place], watch.call[start + place]
    return flow_cost(flows, flow, points, timepoints, buses, watch.middle[flow], count)


@inner_kernel
def _count_pulls(pull_outs: Ints, trips: Records, number: int, sign: int) -> None:
    trip = trips[number]
    for time_s, change in ((trip.leaves_depot_s, sign), (trip.back_s, -sign), (trip.leaves_again_s, sign)):
        if not np.isnan(time_s):
            pull_outs[min(max(int(np.ceil((time_s - DAY_BEGINS_S) / 60)), 0), MINUTES - 1)] += change


@inner_kernel
def _excess(pull_outs: Ints, fleet: float) -> float:
    out, excess = 0, 0.0
    for change in pull_outs:
        out += change
        excess += max(out - fleet, 0.0)
    return excess


@inner_kernel
def _limits_cost(totals: Floats, prices: Prices) -> float:
    over_s = max(totals[0] - prices.bus_s, 0.0) + max(totals[1] - prices.service_s, 0.0) + PEAK_S * totals[2]
    over_s += RULE_WALLS * max(totals[3] - prices.most_irregular, 0.0)
    return float(prices.bus_second * totals[0] + prices.wall * over_s)


@kernel
def forecast_all(state: SearchArrays, habits: Habits, prices: Prices) -> None:
    """Work every trip out afresh, block by block, and save the result."""
    trips = state.trips
    state.pull_outs[:] = 0
    for head in np.flatnonzero(trips["before"] < 0):
        number = int(head)
        while number >= 0:
            forecast(trips, state.points, state.offsets_s, habits, prices, number)
            _count_pulls(state.pull_outs, trips, number, 1)
            number = trips[number].onward
    state.totals[0], state.totals[1] = trips["bus_s"].sum(), trips["service_s"].sum()
    state.totals[2], state.totals[3] = _excess(state.pull_outs, prices.fleet), trips["irregular"].sum()
    state.saved_trips[:] = trips
    state.saved_points[:] = state.points


@kernel
def cost_all(state: SearchArrays, model: SearchData, scratch: Scratch) -> None:
    """Work every flow out afresh."""
    for flow in range(len(state.flow_costs)):
        state.flow_costs[flow] = _watched_cost(
            model.flows, model.watch, state.points, model.timepoints, scratch.buses, flow
        )


@inner_kernel
def _copy(source: Floats, target: Floats) -> None:
    for place, value in enumerate(source):
        target[place] = value


@inner_kernel
def _touch(scratch: Scratch, trip: int) -> None:
    if trip >= 0 and scratch.trip_marks[trip] != scratch.counts[0]:
        scratch.trip_marks[trip], scratch.trips[scratch.counts[1]] = scratch.counts[0], trip
        scratch.counts[1] += 1


@inner_kernel
def _differs(point: np.void, saved: np.void) -> bool:
    spread_s = abs(np.sqrt(point["variance"]) - np.sqrt(saved["variance"]))
    return bool(point["due_s"] != saved["due_s"] or abs(point["mean_s"] - saved["mean_s"]) + spread_s > NOTICED_S)


@inner_kernel
def _same_time(one_s: float, other_s: float) -> bool:
    return bool(one_s == other_s or (np.isnan(one_s) and np.isnan(other_s)))


@inner_kernel
def _trial(state: SearchArrays, model: SearchData, scratch: Scratch, hope: float) -> float:
    """The change in cost, once the touched trips have been altered.

    The flows are not worked out if they would have to gain more than the share `hope` of their cost.
    """
    trips, points, watch, touched = state.trips, state.points, model.watch, scratch.trips
    for place in range(1, scratch.counts[1]):  # by start, so that each trip comes after those before it in its block
        while place and state.saved_trips[touched[place]].start_s < state.saved_trips[touched[place - 1]].start_s:
            touched[place], touched[place - 1], place = touched[place - 1], touched[place], place - 1
    change, peak_may_move = 0.0, False
    _copy(state.totals, scratch.totals)
    for place in range(scratch.counts[1]):
        number = touched[place]
        while True:
            forecast(trips, points, state.offsets_s, model.habits, model.prices, number)
            trip, saved, changed = trips[number], state.saved_trips[number], 0
            change += trip.cost - saved.cost
            scratch.totals[0] += trip.bus_s - saved.bus_s
            scratch.totals[1] += trip.service_s - saved.service_s
            scratch.totals[3] += trip.irregular - saved.irregular
            _count_pulls(state.pull_outs, state.saved_trips, number, -1)
            _count_pulls(state.pull_outs, trips, number, 1)
            peak_may_move |= not (
                _same_time(trip.leaves_depot_s, saved.leaves_depot_s)
                and _same_time(trip.back_s, saved.back_s)
                and _same_time(trip.leaves_again_s, saved.leaves_again_s)
            )
            for point in range(trip.last + 1):
                changed |= _differs(points[number, point], state.saved_points[number, point]) << min(point, 60)
            for entry in range(watch.first_flow[number], watch.first_flow[number + 1] if changed else 0):
                flow = watch.flow[entry]
                if changed >> min(watch.place[entry], 60) & 3 and scratch.flow_marks[flow] != scratch.counts[0]:
                    scratch.flow_marks[flow], scratch.flows[scratch.counts[2]] = scratch.counts[0], flow
                    scratch.counts[2] += 1
            carries_on = changed >> min(trip.last, 60) and trip.onward >= 0
            if not carries_on or scratch.trip_marks[trip.onward] == scratch.counts[0]:
                break
            number = trip.onward
            _touch(scratch, number)
    if peak_may_move:
        scratch.totals[2] = _excess(state.pull_outs, model.prices.fleet)
    change += _limits_cost(scratch.totals, model.prices) - _limits_cost(state.totals, model.prices)
    at_stake = 0.0
    for flow in scratch.flows[: scratch.counts[2]]:
        at_stake += state.flow_costs[flow]
    if change > hope * (at_stake + 1):
        return float(change)
    for flow in scratch.flows[: scratch.counts[2]]:
        scratch.flow_costs[flow] = _watched_cost(model.flows, watch, points, model.timepoints, scratch.buses, flow)
        change += scratch.flow_costs[flow] - state.flow_costs[flow]
    return float(change)


@inner_kernel
def _settle(state: SearchArrays, scratch: Scratch, keep: bool) -> None:
    """Save the trial or undo it, and begin the next."""
    for number in scratch.trips[: scratch.counts[1]]:
        if keep:
            state.saved_trips[number] = state.trips[number]
        else:
            _count_pulls(state.pull_outs, state.trips, number, -1)
            _count_pulls(state.pull_outs, state.saved_trips, number, 1)
            state.trips[number] = state.saved_trips[number]
        for place in range(state.trips[number].last + 1):
            if keep:
                state.saved_points[number, place] = state.points[number, place]
            else:
                state.points[number, place] = state.saved_points[number, place]
    if keep:
        _copy(scratch.totals, state.totals)
        for flow in scratch.flows[: scratch.counts[2]]:
            state.flow_costs[flow] = scratch.flow_costs[flow]
    scratch.counts[0], scratch.counts[1], scratch.counts[2] = scratch.counts[0] + 1, 0, 0


@inner_kernel
def _stretch(offsets_s: Floats, move: np.void, step_s: float) -> bool:
    """Change a period's offsets. Returns whether they still run forward."""
    own = offsets_s[move["period"]]
    for place in range(move["first"], move["last"] + 1):
        own[place] += move["stretch"] * step_s
    is_last = move["last"] + 1 == len(own)
    return bool(
        own[move["first"]] >= own[move["first"] - 1] and (is_last or own[move["last"] + 1] >= own[move["last"]])
    )


@inner_kernel
def _try(
    state: SearchArrays, model: SearchData, scratch: Scratch, move: np.void, members: Ints, step_s: float, keep: bool
) -> float:
    """What a move gains, or 0. With `keep`, a gain is taken."""
    change, is_sound = 0.0, move["stretch"] == 0 or _stretch(state.offsets_s, move, step_s)
    for number in members[move["start"] : move["end"] if is_sound else 0]:
        trip = state.trips[number]
        start_s = min(max(trip.start_s + move["shifts"] * step_s, trip.earliest_s), trip.latest_s)
        if start_s != trip.start_s:
            for other in (trip.before, trip.following, trip.hour_earlier):
                _touch(scratch, other)
        if start_s != trip.start_s or move["stretch"]:
            trip.start_s = start_s
            _touch(scratch, number)
    if scratch.counts[1]:
        change = _trial(state, model, scratch, HOPE * abs(step_s))
    is_taken = keep and change < -LEAST_GAIN
    _settle(state, scratch, is_taken)
    if move["stretch"] and not is_taken:
        _stretch(state.offsets_s, move, -step_s)
    return -change if change < -LEAST_GAIN else 0.0


@inner_kernel
def sweep(state: SearchArrays, model: SearchData, scratch: Scratch, moves: Records, members: Ints) -> None:
    """Try each move a minute either way, for as long as it gains. One with a long reach first tries all of that."""
    scratch.counts[0] += 1
    for move in moves:
        best, best_s = 0.0, 0.0
        for step_s in range(-60 * move.reach, 60 * move.reach + 1, 120):
            gain = _try(state, model, scratch, move, members, float(step_s), False) if step_s else 0.0
            best, best_s = (gain, float(step_s)) if gain > best else (best, best_s)
        if best:
            _try(state, model, scratch, move, members, best_s, True)
        has_gained = False
        while _try(state, model, scratch, move, members, 60.0, True):
            has_gained = True
        while not has_gained and _try(state, model, scratch, move, members, -60.0, True):
            pass


@kernel
def delay_prices(state: SearchArrays, model: SearchData, scratch: Scratch, delay_s: float) -> Floats:
    """What each second of a late start would cost each trip's riders, and those of the trips after it."""
    prices = np.empty(len(state.trips))
    scratch.counts[0] += 1
    for number in range(len(prices)):
        state.trips[number].delay_s = delay_s
        _touch(scratch, number)
        prices[number] = _trial(state, model, scratch, np.inf) / delay_s
        _settle(state, scratch, False)
    return prices
