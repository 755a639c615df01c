"""Wang et al.'s model of one line (sections IV-A and IV-B), solved exactly as a shortest path.

Buses do not overtake, so those who board a bus are those who came since the one before it. Their
wait, and the load that they make, depend on those two departures alone. That fails once a full bus
leaves riders behind, and `full_buses` then takes over.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, model_validator

from pipeline.foundation.arrays import Floats, Ints, firsts_of, kernel
from pipeline.foundation.clock import DAY_S
from pipeline.foundation.cores import in_parallel
from pipeline.foundation.errors import InputError
from pipeline.scheduling.blocks.fewest import chain
from pipeline.scheduling.papers.full_buses import queues_of, with_full_buses
from pipeline.scheduling.papers.limits import RouteLimit, departures_by_route, quotas
from pipeline.scheduling.parameters import OneLayoverParameters
from pipeline.scheduling.problem import Problem, Solution, departures_of
from pipeline.scheduling.scoring import Scores, ride

EVENNESS = 1e-7  # on the square of each headway: too small to cost a second, it evens out hours with no riders


class WangParameters(OneLayoverParameters):
    """What Wang's two solvers share: what varies through the day, and whether capacity is a constraint."""

    traffic: bool = True  # whether running times change through the day
    demand: bool = True  # and whether arrivals do
    intervals: int | None = Field(None, ge=1, le=1440)  # the paper's Z: each link has one time in each, if stated
    within_capacity: bool = False

    @model_validator(mode="before")
    @classmethod
    def _a_stated_capacity_binds(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {"within_capacity": "capacity" in values} | values

    @property
    def leaves_behind(self) -> bool:
        """As in the paper's capacity model."""
        return self.within_capacity

    def shortfall(self, current: Scores, planned: Scores) -> str | None:
        """Why the plan falls short, if its mean wait is no shorter than today's."""
        if planned.mean_wait_s < current.mean_wait_s:
            return None
        return f"its mean wait, {planned.mean_wait_s:.0f} s, is no shorter than today's {current.mean_wait_s:.0f} s"


class LineParameters(WangParameters):
    """Adds the number of `departures` of each pattern, which is otherwise today's, and the `routes` that differ."""

    departures: int | None = Field(None, ge=2, le=1440)
    routes: dict[str, RouteLimit] = Field(default_factory=dict)


class Line(NamedTuple):
    """One pattern between today's first and last departures, with the riders who take it today."""

    first_slot: int
    times_s: Floats  # [position, slot]
    board: Ints  # each rider's position, as is the next
    alight: Ints
    arrival_s: Floats
    capacity: float


def solve(problem: Problem, parameters: LineParameters) -> Solution:
    """Give each pattern the departures with the least total wait, between today's first and last."""
    lines = lines_of(problem, parameters)
    counts = quotas(problem, parameters.routes, parameters.departures or np.diff(problem.first_trip))
    if any(limit.departures < 2 for limit in parameters.routes.values()):
        raise InputError("line keeps today's first and last bus, so each of routes needs two departures at least.")

    def plan(pattern: int) -> Ints:
        line, trips = lines[pattern], min(counts[pattern], lines[pattern].times_s.shape[1])
        slots = path(least_waits(pair_costs(line, parameters), trips)[1], trips)
        if parameters.within_capacity and parameters.demand:
            slots = with_full_buses(
                line.times_s,
                queues_of(line.board, line.alight, line.arrival_s, len(line.times_s)),
                line.capacity,
                slots,
            )
        return line.first_slot + slots

    slots = dict(zip(lines, in_parallel(plan, lines), strict=True))
    timetable = problem.timetable(departures_of(slots), problem.ridden)
    rules = replace(
        parameters.rules(),
        keep_span=True,
        departures=parameters.departures,
        route_departures=departures_by_route(parameters.routes),
    )
    return Solution(timetable, chain(problem, rules, timetable), rules)


def lines_of(problem: Problem, parameters: WangParameters) -> dict[int, Line]:
    """The `Line` of each pattern that is to be planned."""
    network, today = problem.network, problem.today
    ridership = ride(network, today, problem.riders)
    carried = np.flatnonzero(ridership.boarded >= 0)
    call = today.calls(network.first_call)
    carried = carried[np.argsort(call[ridership.boarded[carried]], kind="stable")]
    board, alight = call[ridership.boarded[carried]], call[ridership.alighted[carried]]
    first_rider = firsts_of(network.call_pattern[board], problem.patterns)
    lines = {}
    for pattern in np.flatnonzero(problem.ridden).tolist():
        slots, riders = problem.todays_slots(pattern), slice(*first_rider[pattern : pattern + 2])
        first, end = network.first_call[pattern : pattern + 2]
        times_s: Floats = problem.times_s[first:end, slots[0] : slots[-1] + 1].astype(np.float64)
        if not parameters.traffic:
            times_s = np.asarray(times_s[0] + (times_s - times_s[0]).mean(axis=1, keepdims=True))
        elif parameters.intervals:
            times_s = _in_intervals(times_s, DAY_S / parameters.intervals)
        arrival_s, capacity = problem.riders.arrival_s[carried[riders]], parameters.capacity * problem.riders.days
        lines[pattern] = Line(
            int(slots[0]), times_s, board[riders] - first, alight[riders] - first, arrival_s, capacity
        )
    return lines


def _in_intervals(times_s: Floats, interval_s: float) -> Floats:
    """Equation 7: a link takes its mean time of the interval in which the bus enters it. No bus overtakes."""
    stepped_s = times_s.copy()
    for link, taken_s in enumerate(np.diff(times_s, axis=0)):
        intervals, own = np.unique(times_s[link] // interval_s, return_inverse=True)
        mean_s = np.interp(stepped_s[link] // interval_s, intervals, np.bincount(own, taken_s) / np.bincount(own))
        stepped_s[link + 1] = np.maximum.accumulate(stepped_s[link] + mean_s)
    return stepped_s


def pair_costs(line: Line, parameters: WangParameters) -> Floats:
    """[j, i]: the wait of those who board a bus in slot j when the one before it left in slot i."""
    positions, slots = line.times_s.shape
    slot = np.empty(len(line.board), np.int64)
    for position, riders in enumerate(np.split(np.arange(len(slot)), firsts_of(line.board, positions)[1:-1])):
        slot[riders] = np.searchsorted(line.times_s[position], line.arrival_s[riders])

    def cumulative(position: Ints) -> Floats:
        """[position, slot]: how many of these riders have come by the time of that bus."""
        if parameters.demand:
            counts = np.bincount(position * (slots + 1) + slot, minlength=positions * (slots + 1))
            return np.cumsum(counts.reshape(positions, -1)[:, :slots], axis=1, dtype=np.float64)
        return np.outer(np.bincount(position, minlength=positions), np.linspace(0, 1, slots))

    come, since_s = cumulative(line.board), line.times_s - line.times_s[0, 0]
    if parameters.demand:
        arrived_s = np.bincount(slot, line.arrival_s - line.times_s[0, 0], slots + 1)[:slots].cumsum()
    else:
        arrived_s = (come * (since_s + since_s[:, :1]) / 2).sum(axis=0)
    boarded_s = since_s.T @ come
    costs = (np.diag(boarded_s) - arrived_s)[:, None] - boarded_s + arrived_s
    costs += EVENNESS * np.subtract.outer(np.arange(slots), np.arange(slots)) ** 2
    if parameters.within_capacity:
        aboard = np.ascontiguousarray((come - cumulative(line.alight)).cumsum(axis=0).T)
        _charge_overloads(costs, aboard, line.capacity, price=float(costs[-1, 0]) + 1)
    return np.asarray(costs)


@kernel
def _charge_overloads(costs: Floats, aboard: Floats, capacity: float, price: float) -> None:
    """Each rider too many on a link costs more than any wait, so loads stay within capacity if they can."""
    for later in range(len(costs)):
        for earlier in range(later):
            excess = 0.0
            for link in range(aboard.shape[1]):
                excess += max(aboard[later, link] - aboard[earlier, link] - capacity, 0.0)
            if not excess:
                break
            costs[later, earlier] += price * excess


@kernel
def least_waits(costs: Floats, most_trips: int) -> tuple[Floats, Ints]:
    """The least cost of each number of trips from the first slot to the last, and the predecessors for `path`.

    Dynamic programming: best[k, j] = min over i < j of best[k - 1, i] + costs[j, i]. The costs are Monge, so the
    best i never falls as j rises, and divide and conquer finds it.
    """
    slots = len(costs)
    curve, before = np.full(most_trips + 1, np.inf), np.zeros((most_trips + 1, slots), np.int16)
    best = np.full(slots, np.inf)
    best[0] = 0.0
    curve[1] = best[-1]
    for trips in range(2, most_trips + 1):
        earlier, best, first = best, np.full(slots, np.inf), trips - 1
        step = 1 << int(np.log2(slots))
        while step:
            for slot in range(first + step - 1, slots, 2 * step):
                low = before[trips, slot - step] if slot - step >= first else first - 1
                high = min(before[trips, slot + step], slot - 1) if slot + step < slots else slot - 1
                for previous in range(low, high + 1):
                    if earlier[previous] + costs[slot, previous] < best[slot]:
                        best[slot], before[trips, slot] = earlier[previous] + costs[slot, previous], previous
            step //= 2
        curve[trips] = best[-1]
    return curve, before


@kernel
def path(before: Ints, trips: int) -> Ints:
    """The slots of the best plan with this many trips, traced back through the predecessors of `least_waits`."""
    slots = np.full(trips, before.shape[1] - 1)
    for trip in range(trips - 1, 0, -1):
        slots[trip - 1] = before[trip + 1, slots[trip]]
    return slots
