"""The service to compare with: a few fixed lines, each at one headway from its first rider to its last."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from pipeline.shuttles.feeder.area import Area, Line
from pipeline.shuttles.feeder.bookings import ride
from pipeline.shuttles.feeder.lines import candidate_lines
from pipeline.shuttles.feeder.offers import express_lines
from pipeline.shuttles.feeder.problem import FeederProblem, Order, Trip
from pipeline.shuttles.feeder.tigar import assign_buses

STEP_S = 30  # headways are multiples of this; a finer step fits them closer, in more tries


def fixed_timetable(problem: FeederProblem) -> list[Trip]:
    """Return the baseline's trips. Each line's headway starts at the longest wait, and is cut until all riders fit."""
    lines = dict(_covering_lines(problem))
    orders = {line: [order for order in problem.orders if order.station in served] for line, served in lines.items()}
    headway_s = dict.fromkeys(lines, max(problem.limits.max_wait_s // STEP_S, 1) * STEP_S)
    while True:
        trips = [trip for line in lines for trip in _evenly(problem.area, line, headway_s[line], orders[line])]
        left_at = {order.station for order in ride(trips, problem.orders, problem.limits).refused}
        crowded = [line for line, served in lines.items() if served & left_at and headway_s[line] > STEP_S]
        if not crowded:
            assign_buses(problem.area, trips)
            return trips
        for line in crowded:
            headway_s[line] -= STEP_S


def _covering_lines(problem: FeederProblem) -> Iterator[tuple[Line, set[int]]]:
    """Yield lines that cover the stations, by greedy set cover, each with the stations that it is to serve.

    Each is the candidate with the fewest metres a rider at the headway that its busiest period needs,
    once it skips the stations that have a line already.
    """
    area = problem.area
    seats, max_wait_s, max_route_s = problem.limits
    period_s = max(max_wait_s, STEP_S)
    period = np.array([order.arrival_s for order in problem.orders]) // period_s
    riders = np.zeros((len(area.ids), period.max() + 1))
    np.add.at(riders, ([order.station for order in problem.orders], period), 1)
    from_s = problem.orders[0].arrival_s - max_route_s
    until_s = problem.orders[-1].arrival_s + period_s + max_route_s
    candidates = candidate_lines(problem) + [line for lines in express_lines(area).values() for line in lines]
    uncovered = {order.station for order in problem.orders} - {area.hub}

    def meters_a_rider(line: Line) -> float:
        if sum(area.legs[pair].slowest_s(from_s, until_s) for pair in pairwise(line)) > max_route_s:
            return np.inf
        load = riders[sorted(uncovered.intersection(line))].sum(axis=0)
        meters = sum(area.usual_m[pair] for pair in pairwise((area.hub, *line)))
        return float(meters * max(load.max() / seats, 1) / load.sum())

    def skipping_covered(line: Line) -> Line:
        stations = [line[0], *(station for station in line if station in uncovered)]
        return (*dict.fromkeys(stations), area.hub)

    while candidates := [line for line in candidates if uncovered.intersection(line)]:
        cost, line = min((meters_a_rider(line), line) for line in set(map(skipping_covered, candidates)))
        if cost == np.inf:
            return
        yield line, uncovered.intersection(line)
        uncovered -= set(line)


def _evenly(area: Area, line: Line, headway_s: int, orders: Sequence[Order]) -> list[Trip]:
    """Return trips on a line at one headway, from a headway after its first rider comes until its last has come."""
    first = {order.station: order for order in reversed(orders)}
    last = {order.station: order for order in orders}
    just_in_time_s = [
        area.depart_by(line, line.index(order.station), order.arrival_s) for order in (*first.values(), *last.values())
    ]
    departures_s = range(max(min(just_in_time_s) + headway_s, 0), max(just_in_time_s) + headway_s + 1, headway_s)
    return [Trip(line, area.drive(line, departure_s)) for departure_s in departures_s]
