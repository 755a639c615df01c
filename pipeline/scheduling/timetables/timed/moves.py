"""The moves of the local search: shift some trips, or give a period a minute more or less, if the cost then falls.

A trial is costed from what it touches: its trips, the later ones of their blocks for as long as a delay carries on, and
the flows that use a time that changed.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, Records, inner_kernel, kernel
from pipeline.scheduling.timetables.timed.flow_costs import BUS, LIST_SIZE
from pipeline.scheduling.timetables.timed.forecast import RULE_WALLS, Prices, forecast
from pipeline.scheduling.timetables.timed.recount import (
    BUS_TIME,
    IRREGULAR,
    OVER_FLEET,
    SERVICE_TIME,
    TOTALS,
    UNEVEN,
    SearchArrays,
    SearchData,
    count_depot_moves,
    minutes_over_fleet,
    watched_cost,
)

NOTICED_S = 3.0  # a smaller change in a mean time is not followed up; less is more exact, and slower
LEAST_GAIN = 20.0  # in riders' seconds; it keeps such inexactness from making moves back and forth
MOST_GAIN_SHARE = 0.1 / 60  # of what its flows cost, that a move is taken to gain at most, for each second of its step
PEAK_S = 60.0  # a bus minute over the fleet is walled off as this many seconds
LAST_BIT = 60  # in a mask of a trip's timepoints, this one stands for all the later ones too
TRIAL, TRIPS, FLOWS = 0, 1, 2  # the places in `Scratch.counts`

# A step of a move may shift its trips' starts, stretch a range of a period's offsets, or both.
MOVE = np.dtype(
    [
        ("start", "i8"),  # its trips are `members[start:end]`
        ("end", "i8"),
        ("shifts", "i8"),  # 1 if their starts move with each step, or 0
        ("period", "i8"),
        ("first", "i8"),  # the first and last timepoints whose offsets change
        ("last", "i8"),
        ("stretch", "i8"),  # 1 or -1 if those grow or shrink with each step, or 0
        ("reach", "i8"),  # every second minute up to this many is tried, either way
    ]
)


class Scratch(NamedTuple):
    """What the present trial has touched. A mark is the number of the last trial that touched a thing."""

    counts: Ints  # the number of the `TRIAL`, and how many `TRIPS` and `FLOWS` it has touched
    trips: Ints  # those trips
    trip_marks: Ints  # by trip
    flows: Ints  # those flows
    flow_marks: Ints  # by flow
    flow_costs: Floats  # by flow: its cost under the trial, if it is touched
    totals: Floats  # the search's totals, under the trial
    buses: Records  # a scratch list of `BUS` records


def new_scratch(arrays: SearchArrays) -> Scratch:
    """Return room for a trial that touches everything."""
    trips, flows = len(arrays.trips), len(arrays.flow_costs)
    return Scratch(
        counts=np.zeros(3, np.int64),
        trips=np.zeros(trips, np.int64),
        trip_marks=np.zeros(trips, np.int64),
        flows=np.zeros(flows, np.int64),
        flow_marks=np.zeros(flows, np.int64),
        flow_costs=np.zeros(flows),
        totals=np.zeros(TOTALS),
        buses=np.zeros(LIST_SIZE, BUS),
    )


@inner_kernel
def sweep(arrays: SearchArrays, data: SearchData, scratch: Scratch, moves: Records, members: Ints) -> None:
    """Try each move a minute either way, and keep on for as long as it gains. `arrays` are changed in place.

    A move with a reach first jumps to the best step within that.

    Args:
        moves: A `MOVE` for each.
        members: The trips of all the moves, end to end.
    """
    scratch.counts[TRIAL] += 1
    for move in moves:
        best_gain, best_step_s = 0.0, 0.0
        for step_s in range(-60 * move.reach, 60 * move.reach + 1, 120):
            gain = _try_step(arrays, data, scratch, move, members, float(step_s), False) if step_s else 0.0
            if gain > best_gain:
                best_gain, best_step_s = gain, float(step_s)
        if best_gain:
            _try_step(arrays, data, scratch, move, members, best_step_s, True)
        later_gained = False
        while _try_step(arrays, data, scratch, move, members, 60.0, True):
            later_gained = True
        while not later_gained and _try_step(arrays, data, scratch, move, members, -60.0, True):
            pass


@kernel
def delay_prices(arrays: SearchArrays, data: SearchData, scratch: Scratch, delay_s: float) -> Floats:
    """Return, by trip, the felt seconds that each second of a late start costs its riders and those of later trips.

    Args:
        delay_s: The late start that is tried. It is undone again.
    """
    prices = np.empty(len(arrays.trips))
    scratch.counts[TRIAL] += 1
    for number in range(len(prices)):
        arrays.trips[number].delay_s = delay_s
        _touch(scratch, number)
        prices[number] = _change_in_cost(arrays, data, scratch, np.inf) / delay_s
        _end_trial(arrays, scratch, False)
    return prices


@inner_kernel
def _try_step(
    arrays: SearchArrays, data: SearchData, scratch: Scratch, move: np.void, members: Ints, step_s: float, keep: bool
) -> float:
    """Return what one step of a move gains in felt seconds, or 0. It is undone, unless it gains and `keep` is true."""
    is_sound = move["stretch"] == 0 or _stretch(arrays.offsets_s, move, step_s)
    for number in members[move["start"] : move["end"] if is_sound else 0]:
        trip = arrays.trips[number]
        start_s = min(max(trip.start_s + move["shifts"] * step_s, trip.earliest_s), trip.latest_s)
        if start_s != trip.start_s:
            next_but_one = arrays.trips[trip.left_after].left_after if trip.left_after >= 0 else -1
            for depends_on_it in (
                trip.before,
                trip.following,
                trip.hour_earlier,
                trip.left_before,
                trip.left_after,
                next_but_one,
            ):
                _touch(scratch, depends_on_it)
        if start_s != trip.start_s or move["stretch"]:
            trip.start_s = start_s
            _touch(scratch, number)
    change = _change_in_cost(arrays, data, scratch, MOST_GAIN_SHARE * abs(step_s)) if scratch.counts[TRIPS] else 0.0
    is_taken = keep and change < -LEAST_GAIN
    _end_trial(arrays, scratch, is_taken)
    if move["stretch"] and not is_taken:
        _stretch(arrays.offsets_s, move, -step_s)
    return -change if change < -LEAST_GAIN else 0.0


@inner_kernel
def _stretch(offsets_s: Floats, move: np.void, step_s: float) -> bool:
    """Change a period's offsets by one step of a move, and return whether its times still run forward."""
    period_s, first, last = offsets_s[move["period"]], move["first"], move["last"]
    for place in range(first, last + 1):
        period_s[place] += move["stretch"] * step_s
    return bool(
        period_s[first] >= period_s[first - 1] and (last + 1 == len(period_s) or period_s[last + 1] >= period_s[last])
    )


@inner_kernel
def _touch(scratch: Scratch, trip: int) -> None:
    """Add a trip to those of the present trial, unless it is there already or is -1."""
    if trip >= 0 and scratch.trip_marks[trip] != scratch.counts[TRIAL]:
        scratch.trip_marks[trip], scratch.trips[scratch.counts[TRIPS]] = scratch.counts[TRIAL], trip
        scratch.counts[TRIPS] += 1


@inner_kernel
def _change_in_cost(arrays: SearchArrays, data: SearchData, scratch: Scratch, most_gain_share: float) -> float:
    """Return the change in cost that follows from the touched trips, which have been altered.

    The flows, which take the longest, are left out if they would have to gain over `most_gain_share` of their cost.
    """
    change = _forecast_touched(arrays, data, scratch)
    change += _cost_of_totals(scratch.totals, data.prices) - _cost_of_totals(arrays.totals, data.prices)
    flows, at_stake = scratch.flows[: scratch.counts[FLOWS]], 0.0
    for flow in flows:
        at_stake += arrays.flow_costs[flow]
    if change > most_gain_share * (at_stake + 1):
        return float(change)
    for flow in flows:
        scratch.flow_costs[flow] = watched_cost(data, arrays.points, scratch.buses, flow)
        change += scratch.flow_costs[flow] - arrays.flow_costs[flow]
    return float(change)


@inner_kernel
def _forecast_touched(arrays: SearchArrays, data: SearchData, scratch: Scratch) -> float:
    """Forecast the touched trips again, and those that their delays reach. Return the change in those trips' costs.

    It also works out the trial's totals, and touches the flows that use a time that changed.
    """
    trips, saved_trips, touched = arrays.trips, arrays.saved_trips, scratch.trips
    for place in range(1, scratch.counts[TRIPS]):  # sort by start, so that a block's trips are forecast in order
        while place and saved_trips[touched[place]].start_s < saved_trips[touched[place - 1]].start_s:
            touched[place], touched[place - 1], place = touched[place - 1], touched[place], place - 1
    change, peak_may_move = 0.0, False
    _copy(arrays.totals, scratch.totals)
    for place in range(scratch.counts[TRIPS]):
        number = touched[place]
        while True:
            forecast(trips, arrays.points, arrays.offsets_s, data.habits, data.prices, number)
            trip, saved = trips[number], saved_trips[number]
            change += trip.cost - saved.cost
            scratch.totals[BUS_TIME] += trip.bus_s - saved.bus_s
            scratch.totals[SERVICE_TIME] += trip.service_s - saved.service_s
            scratch.totals[IRREGULAR] += trip.irregular - saved.irregular
            scratch.totals[UNEVEN] += trip.uneven - saved.uneven
            count_depot_moves(arrays.pull_outs, saved_trips, number, -1)
            count_depot_moves(arrays.pull_outs, trips, number, 1)
            peak_may_move |= not (
                _same_time(trip.leaves_depot_s, saved.leaves_depot_s)
                and _same_time(trip.back_s, saved.back_s)
                and _same_time(trip.leaves_again_s, saved.leaves_again_s)
            )

            changed = 0  # a bit for each timepoint
            for point in range(trip.last + 1):
                changed |= _differs(arrays.points[number, point], arrays.saved_points[number, point]) << min(
                    point, LAST_BIT
                )
            for watcher in range(data.watch.first_flow[number], data.watch.first_flow[number + 1] if changed else 0):
                flow = data.watch.flow[watcher]
                segment_changed = changed >> min(data.watch.place[watcher], LAST_BIT) & 0b11  # at either of its ends
                if segment_changed and scratch.flow_marks[flow] != scratch.counts[TRIAL]:
                    scratch.flow_marks[flow], scratch.flows[scratch.counts[FLOWS]] = scratch.counts[TRIAL], flow
                    scratch.counts[FLOWS] += 1

            carries_on = changed >> min(trip.last, LAST_BIT) and trip.onward >= 0
            if not carries_on or scratch.trip_marks[trip.onward] == scratch.counts[TRIAL]:
                break
            number = trip.onward
            _touch(scratch, number)
    if peak_may_move:
        scratch.totals[OVER_FLEET] = minutes_over_fleet(arrays.pull_outs, data.prices.fleet)
    return change


@inner_kernel
def _cost_of_totals(totals: Floats, prices: Prices) -> float:
    """Return the price of a draft's bus time, plus the penalties for being over any limit."""
    over_s = max(totals[BUS_TIME] - prices.bus_s, 0.0) + max(totals[SERVICE_TIME] - prices.service_s, 0.0)
    over_s += PEAK_S * totals[OVER_FLEET]
    over_s += RULE_WALLS * max(totals[IRREGULAR] - prices.most_irregular, 0.0)
    over_s += RULE_WALLS * max(totals[UNEVEN] - prices.most_uneven, 0.0)
    return float(prices.bus_second * totals[BUS_TIME] + prices.wall * over_s)


@inner_kernel
def _end_trial(arrays: SearchArrays, scratch: Scratch, keep: bool) -> None:
    """Save the present trial or undo it, and begin the next."""
    for number in scratch.trips[: scratch.counts[TRIPS]]:
        if keep:
            arrays.saved_trips[number] = arrays.trips[number]
        else:
            count_depot_moves(arrays.pull_outs, arrays.trips, number, -1)
            count_depot_moves(arrays.pull_outs, arrays.saved_trips, number, 1)
            arrays.trips[number] = arrays.saved_trips[number]
        for place in range(arrays.trips[number].last + 1):
            if keep:
                arrays.saved_points[number, place] = arrays.points[number, place]
            else:
                arrays.points[number, place] = arrays.saved_points[number, place]
    if keep:
        _copy(scratch.totals, arrays.totals)
        for flow in scratch.flows[: scratch.counts[FLOWS]]:
            arrays.flow_costs[flow] = scratch.flow_costs[flow]
    scratch.counts[TRIAL] += 1
    scratch.counts[TRIPS] = scratch.counts[FLOWS] = 0


@inner_kernel
def _differs(point: np.void, saved: np.void) -> bool:
    """Return whether a timepoint's published time has changed, or its real one noticeably."""
    spread_s = abs(np.sqrt(point["variance"]) - np.sqrt(saved["variance"]))
    return bool(point["due_s"] != saved["due_s"] or abs(point["mean_s"] - saved["mean_s"]) + spread_s > NOTICED_S)


@inner_kernel
def _same_time(one_s: float, other_s: float) -> bool:
    """Return whether two times are equal, or both NaN."""
    return bool(one_s == other_s or (np.isnan(one_s) and np.isnan(other_s)))


@inner_kernel
def _copy(source: Floats, target: Floats) -> None:
    """Copy one array into another. Assigning to a slice may allocate, which an inner kernel cannot."""
    for place, value in enumerate(source):
        target[place] = value
