"""The service to compare with: a few fixed lines, each at one headway from its first rider to its last."""

from collections.abc import Iterator, Sequence

import numpy as np

from pipeline.shuttles.feeder.area import Line
from pipeline.shuttles.feeder.bookings import ride
from pipeline.shuttles.feeder.lines import candidate_lines
from pipeline.shuttles.feeder.offers import express_lines
from pipeline.shuttles.feeder.problem import Order, Problem, Trip
from pipeline.shuttles.feeder.tigar import assign_buses

STEP_S = 30  # headways are multiples of this


def fixed_timetable(problem: Problem) -> list[Trip]:
    trips = []
    for line, stations in _covering_lines(problem):
        trips += _at_longest_headway(problem, line, [order for order in problem.orders if order.station in stations])
    assign_buses(problem.area, trips)
    return trips


def _covering_lines(problem: Problem) -> Iterator[tuple[Line, set[int]]]:
    """Lines, each with the stations that it is to serve.

    Each is the candidate with the fewest metres a rider at the headway that its busiest period needs,
    once it skips the stations that have a line already.
    """
    area, (seats, max_wait_s, max_route_s) = problem.area, problem.limits
    period_s = max(max_wait_s, STEP_S)
    period = np.array([order.arrival_s for order in problem.orders]) // period_s
    riders = np.zeros((len(area.ids), period.max() + 1))
    np.add.at(riders, ([order.station for order in problem.orders], period), 1)
    peak_s = int(riders.sum(axis=0).argmax()) * period_s
    candidates = [*candidate_lines(problem), *(line for own in express_lines(area).values() for line in own)]
    uncovered = {order.station for order in problem.orders} - {area.hub}

    def meters_a_rider(line: Line) -> float:
        load, times_s = riders[sorted(uncovered.intersection(line))].sum(axis=0), area.drive(line, peak_s)
        if times_s[-1] - peak_s > max_route_s:
            return np.inf
        meters = area.usual_m[area.hub, line[0]] + area.meters(line, times_s)
        return float(meters * max(load.max() / seats, 1) / load.sum())

    while candidates := [line for line in candidates if uncovered.intersection(line)]:
        skipping = ((*dict.fromkeys([line[0], *filter(uncovered.__contains__, line)]), area.hub) for line in candidates)
        cost, line = min((meters_a_rider(line), line) for line in set(skipping))
        if cost == np.inf:
            return
        yield line, uncovered.intersection(line)
        uncovered -= set(line)


def _at_longest_headway(problem: Problem, line: Line, orders: Sequence[Order]) -> list[Trip]:
    """The longest that carries all of these riders in time, or else the shortest."""
    area, limits = problem.area, problem.limits
    in_time_s = [area.depart_by(line, line.index(order.station), order.arrival_s) for order in orders]
    for headway_s in range(max(limits.max_wait_s // STEP_S, 1) * STEP_S, 0, -STEP_S):
        departures_s = range(max(min(in_time_s) + headway_s, 0), max(in_time_s) + headway_s + 1, headway_s)
        trips = [Trip(line, area.drive(line, departure_s)) for departure_s in departures_s]
        if not ride(trips, orders, limits).refused:
            break
    return trips
