"""Wang et al.'s model of one line (sections IV-A and IV-B), solved exactly as a shortest path.

Buses do not overtake, so those who board a bus are those who came since the one before it. Their
wait, and the load that they make, depend on those two departures alone. That fails once a full bus
leaves riders behind, and `full_buses` then takes over.

Within a `Line`, slots are counted from today's first departure, and a position is a stop's place in the pattern.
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
from pipeline.scheduling.papers.limits import DAY_MINUTES, RouteLimit, departures_by_route, quotas
from pipeline.scheduling.parameters import Aim, OneLayoverParameters
from pipeline.scheduling.problem import Problem, Schedule, departures_of
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.samples import ScoreSettings
from pipeline.scheduling.scoring import ride

EVENNESS = 1e-7  # on the square of each headway: too small to cost a second, it evens out hours with no riders


class WangParameters(OneLayoverParameters):
    """What Wang's two solvers share: what varies through the day, and whether capacity is a constraint."""

    traffic: bool = True  # whether running times change through the day
    demand: bool = True  # whether the riders' arrivals do
    intervals: int | None = Field(None, ge=1, le=DAY_MINUTES)  # the paper's Z: each link has one time in each
    within_capacity: bool = False

    @model_validator(mode="before")
    @classmethod
    def _a_stated_capacity_binds(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Default `within_capacity` to whether `capacity` is stated."""
        return {"within_capacity": "capacity" in values} | values

    @property
    def aim(self) -> Aim:
        """The mean wait."""
        return "mean_wait"

    @property
    def score_settings(self) -> ScoreSettings:
        """The usual ones, with full buses leaving riders behind if the paper's capacity model is in use."""
        return super().score_settings._replace(leaves_behind=self.within_capacity)


class LineParameters(WangParameters):
    """The parameters of `line`, which add each pattern's `departures` (else today's), and the `routes` that differ."""

    departures: int | None = Field(None, ge=2, le=DAY_MINUTES)
    routes: dict[str, RouteLimit] = Field(default_factory=dict)

    def rules(self) -> Rules:
        """Return the papers' rules, the quota, and that each pattern keeps its first and last bus."""
        by_route = departures_by_route(self.routes)
        return replace(super().rules(), keep_span=True, departures=self.departures, route_departures=by_route)


class Line(NamedTuple):
    """One pattern between today's first and last departures, with the riders who take it today."""

    first_slot: int  # today's first departure, in minutes since midnight
    times_s: Floats  # [position, slot]: when that slot's bus is at that stop
    board: Ints  # [rider]: the position where they get on, ascending
    alight: Ints  # [rider]: the position where they get off
    arrival_s: Floats  # [rider]: when they come to their stop
    capacity: float  # of a bus, times the number of days whose riders these are

    @property
    def slots(self) -> int:
        """The number of slots from today's first departure to its last, both included."""
        return int(self.times_s.shape[1])


def solve(problem: Problem, parameters: LineParameters) -> Schedule:
    """Give each pattern the departures with the least total wait, between today's first and last."""
    lines = lines_of(problem, parameters)
    quota = quotas(problem, parameters.routes, default=parameters.departures or np.diff(problem.first_trip))
    if any(limit.departures < 2 for limit in parameters.routes.values()):
        raise InputError("line keeps today's first and last bus, so each of routes needs two departures at least.")
    planned = in_parallel(lambda pattern: _best_slots(lines[pattern], parameters, quota[pattern]), lines)
    slots = dict(zip(lines, planned, strict=True))
    timetable = problem.timetable(departures_of(slots), problem.ridden)
    return Schedule(problem.service(timetable), chain(problem, parameters.rules(), timetable))


def _best_slots(line: Line, parameters: WangParameters, trips: int) -> Ints:
    """Return the best departures for this many trips of a line, or one a minute at most, in minutes since midnight."""
    trips = min(trips, line.slots)
    _, previous = least_waits(pair_costs(line, parameters), trips)
    slots = path(previous, trips)
    if parameters.within_capacity and parameters.demand:
        queues = queues_of(line.board, line.alight, line.arrival_s, positions=len(line.times_s))
        slots = with_full_buses(line.times_s, queues, line.capacity, slots)
    return line.first_slot + slots


def lines_of(problem: Problem, parameters: WangParameters) -> dict[int, Line]:
    """Return the `Line` of each pattern that is to be planned. Each rider belongs to the one that they take today."""
    network = problem.network
    ridership = ride(network, problem.today, problem.riders)
    call_of_stop_time = problem.today.calls(network.first_call)
    carried = np.flatnonzero(ridership.boarded >= 0)
    carried = carried[np.argsort(call_of_stop_time[ridership.boarded[carried]], kind="stable")]
    board_call = call_of_stop_time[ridership.boarded[carried]]
    alight_call = call_of_stop_time[ridership.alighted[carried]]
    first_rider = firsts_of(network.call_pattern[board_call], problem.patterns)
    lines = {}
    for pattern in np.flatnonzero(problem.ridden).tolist():
        todays_slots = problem.todays_slots(pattern)
        riders = slice(first_rider[pattern], first_rider[pattern + 1])
        first_call, end_call = network.first_call[pattern : pattern + 2]
        times_s = problem.times_s[first_call:end_call, todays_slots[0] : todays_slots[-1] + 1].astype(np.float64)
        lines[pattern] = Line(
            first_slot=int(todays_slots[0]),
            times_s=_modelled_times_s(times_s, parameters),
            board=board_call[riders] - first_call,
            alight=alight_call[riders] - first_call,
            arrival_s=problem.riders.arrival_s[carried[riders]],
            capacity=parameters.capacity * problem.riders.days,
        )
    return lines


def _modelled_times_s(times_s: Floats, parameters: WangParameters) -> Floats:
    """Return a line's times by [position, slot], with only as much of the traffic as the parameters let it know."""
    if not parameters.traffic:
        mean_running_s = (times_s - times_s[0]).mean(axis=1, keepdims=True)
        return np.asarray(times_s[0] + mean_running_s)
    if parameters.intervals:
        return _in_intervals(times_s, DAY_S / parameters.intervals)
    return times_s


def _in_intervals(times_s: Floats, interval_s: float) -> Floats:
    """Return a line's times when each link takes its mean time of the interval in which the bus enters it.

    This is equation 7, except that no bus overtakes. Times are by [position, slot].
    """
    stepped_s = times_s.copy()
    for link, link_s in enumerate(np.diff(times_s, axis=0)):
        intervals, interval_of_slot = np.unique(times_s[link] // interval_s, return_inverse=True)
        mean_link_s = np.bincount(interval_of_slot, weights=link_s) / np.bincount(interval_of_slot)
        stepped_link_s = np.interp(stepped_s[link] // interval_s, intervals, mean_link_s)
        stepped_s[link + 1] = np.maximum.accumulate(stepped_s[link] + stepped_link_s)
    return stepped_s


def pair_costs(line: Line, parameters: WangParameters) -> Floats:
    """Return the cost of each pair of successive departures: the arcs of the shortest path.

    Returns:
        [j, i], for i up to j: the total wait in seconds of those who board the bus of slot j, when the one before it
        left in slot i. It includes `EVENNESS` and, if capacity binds, a charge for each rider too many.
    """
    first_bus = _first_buses(line)
    boarded = _cumulative_riders(line, line.board, first_bus, parameters.demand)

    # A total wait is the sum of the riders' boarding times less the sum of their arrival times. Both are differences
    # of running sums over the slots. Times count from the first departure, which keeps those sums small.
    bus_s = line.times_s - line.times_s[0, 0]
    if parameters.demand:
        arrival_s = line.arrival_s - line.times_s[0, 0]
        arrival_sum_s = np.bincount(first_bus, weights=arrival_s, minlength=line.slots + 1)[: line.slots].cumsum()
    else:  # riders come evenly, so on average halfway between the first bus and this one
        arrival_sum_s = (boarded * (bus_s + bus_s[:, :1]) / 2).sum(axis=0)
    boarding_sum_s = bus_s.T @ boarded  # [j, i]: if all who have come by bus i were to board bus j
    costs = (np.diag(boarding_sum_s) - arrival_sum_s)[:, None] - boarding_sum_s + arrival_sum_s

    headway_minutes = np.subtract.outer(np.arange(line.slots), np.arange(line.slots))
    costs += EVENNESS * headway_minutes**2
    if parameters.within_capacity:
        alighted = _cumulative_riders(line, line.alight, first_bus, parameters.demand)
        aboard = np.ascontiguousarray((boarded - alighted).cumsum(axis=0).T)
        longest_wait_s = float(costs[-1, 0])  # with only the first and last bus
        _charge_overloads(costs, aboard, line.capacity, price=longest_wait_s + 1)
    return np.asarray(costs)


def _first_buses(line: Line) -> Ints:
    """Return, for each rider, the first slot whose bus they could catch, or `line.slots` if there is none."""
    first_rider = firsts_of(line.board, len(line.times_s))
    first_bus = np.empty(len(line.board), np.int64)
    for position, at_stop_s in enumerate(line.times_s):
        riders = slice(first_rider[position], first_rider[position + 1])
        first_bus[riders] = np.searchsorted(at_stop_s, line.arrival_s[riders])
    return first_bus


def _cumulative_riders(line: Line, position: Ints, first_bus: Ints, knows_demand: bool) -> Floats:
    """Count by [position, slot] the riders with that position who could catch that slot's bus or an earlier one.

    `position` and `first_bus` are by [rider]. Without `knows_demand`, each position's riders come at an even rate.
    """
    positions, slots = line.times_s.shape
    if not knows_demand:
        return np.outer(np.bincount(position, minlength=positions), np.linspace(0, 1, slots))
    counts = np.bincount(position * (slots + 1) + first_bus, minlength=positions * (slots + 1))
    return np.cumsum(counts.reshape(positions, slots + 1)[:, :slots], axis=1, dtype=np.float64)


@kernel
def _charge_overloads(costs: Floats, aboard: Floats, capacity: float, price: float) -> None:
    """Add to `costs` a price for each rider too many on each link, so that loads stay within capacity if they can.

    `aboard[slot, link]` is the load that the slot's bus would have if no bus had gone before it.
    """
    for later in range(len(costs)):
        for earlier in range(later):
            excess = 0.0
            for link in range(aboard.shape[1]):
                excess += max(aboard[later, link] - aboard[earlier, link] - capacity, 0.0)
            if not excess:
                break  # a shorter headway brings no more riders
            costs[later, earlier] += price * excess


def total_cost(costs: Floats, slots: Ints) -> float:
    """Return what a line's departures cost: the riders' total wait in seconds, with the charges of `pair_costs`.

    Args:
        costs: [slot, slot of the bus before], from `pair_costs`.
        slots: [trip]: the slot in which it leaves, in order.
    """
    return float(costs[slots[1:], slots[:-1]].sum())


def least_waits(costs: Floats, most_trips: int) -> tuple[Floats, Ints]:
    """Find the cheapest departures from a line's first slot to its last, for each number of trips.

    Args:
        costs: [slot, slot of the bus before], from `pair_costs`.
        most_trips: The most trips to plan for.

    Returns:
        The same as `least_waits_within`, when any trip may leave in any slot.
    """
    return least_waits_within(costs, np.zeros(most_trips, np.int64), np.full(most_trips, len(costs) - 1))


@kernel
def least_waits_within(costs: Floats, earliest: Ints, latest: Ints) -> tuple[Floats, Ints]:
    """Find the cheapest departures from a line's first slot to its last, with each trip in a window of its own.

    Dynamic programming: best[k, j] = min over i < j of best[k - 1, i] + costs[j, i], for each j in the window of the
    kth trip. The costs are Monge, so the best i never falls as j rises, and divide and conquer finds it.

    Args:
        costs: [slot, slot of the bus before], from `pair_costs`.
        earliest: [trip]: the first slot in which it may leave, for as many trips as a plan may have. The first trip
            leaves in slot 0, whatever its window.
        latest: [trip]: the last such slot.

    Returns:
        The least cost by [trips], which is infinite if no plan has that many. Then, for `path`, the slot of the trip
        before by [trips so far, slot].
    """
    slots = len(costs)
    most_trips = len(earliest)
    least_cost = np.full(most_trips + 1, np.inf)
    previous = np.zeros((most_trips + 1, slots), np.int16)
    best = np.full(slots, np.inf)
    best[0] = 0.0
    least_cost[1] = best[-1]
    first, last = 0, 0  # the slots in which the latest trip so far can leave
    for trips in range(2, most_trips + 1):
        first_before, last_before = first, last
        first = max(earliest[trips - 1], first_before + 1)
        last = min(latest[trips - 1], slots - 1)
        if first > last:
            break
        best_before = best
        best = np.full(slots, np.inf)
        # Each pass solves the slots halfway between those that are solved, whose answers bound theirs.
        step = 1 << int(np.log2(slots))
        while step:
            for slot in range(first + step - 1, last + 1, 2 * step):
                low = previous[trips, slot - step] if slot - step >= first else first_before
                high = previous[trips, slot + step] if slot + step <= last else last_before
                for slot_before in range(low, min(high, slot - 1) + 1):
                    cost = best_before[slot_before] + costs[slot, slot_before]
                    if cost < best[slot]:
                        best[slot] = cost
                        previous[trips, slot] = slot_before
            step //= 2
        least_cost[trips] = best[-1]
    return least_cost, previous


@kernel
def path(previous: Ints, trips: int) -> Ints:
    """Trace the best plan with this many trips back from the last slot, and return its slots in order.

    Args:
        previous: [trips so far, slot]: the slot of the trip before, from `least_waits`.
    """
    slots = np.full(trips, previous.shape[1] - 1)
    for trip in range(trips - 1, 0, -1):
        slots[trip - 1] = previous[trip + 1, slots[trip]]
    return slots
