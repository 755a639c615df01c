"""Wang et al.'s network model (section IV-C): how many trips each route gets from the buses at its terminals.

Each route picks one level of service. A bus that reaches a terminal may leave on any route from there, and no terminal
may ever run out (equations 26 to 29).

The paper has one level for each number of trips: the departures with the least wait. Those bunch at the peaks, so few
buses can drive few of them. Each number of trips therefore has a second level, which is spaced as today's trips are,
and today's timetable is one of these. `redispatch` then fits the chosen levels to the riders, within the buses.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt

from pipeline.foundation.arrays import Ints
from pipeline.foundation.cores import in_parallel
from pipeline.network.timetable import Timetable
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.papers.levels import NO_SERVICE, Menu, share_out
from pipeline.scheduling.papers.limits import TerminalLimit, stated_buses
from pipeline.scheduling.papers.line import Line, WangParameters, least_waits, lines_of, pair_costs, path, total_cost
from pipeline.scheduling.papers.redispatch import redispatch
from pipeline.scheduling.papers.stock import SlotsByPattern, Terminals, buses_needed_today, buses_out, empty_terminals
from pipeline.scheduling.problem import Problem, Schedule, departures_of
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.scoring import GIVE_UP_S, ride
from pipeline.scheduling.seats import ride_within

FEWEST_TRIPS = 2  # of a pattern that runs: today's first and last
MOST_TIMES_TODAY = 3  # a pattern's trips besides those two; more lets a route grow further, and takes longer
LADDER = np.unique(np.round(1.04 ** np.arange(17, 200))).astype(np.int64)  # trip counts: 2 to 25, then 4% apart


class LineNetworkParameters(WangParameters):
    """The parameters of `line_network`, which add the buses at each terminal (else those that today's trips need)."""

    buses_per_terminal: NonNegativeInt | None = None
    terminals: dict[str, TerminalLimit] = Field(default_factory=dict)

    def rules_for(self, problem: Problem) -> Rules:
        """Return the papers' rules, with a fleet of the terminals' buses and those that the kept trips need."""
        kept_trips = problem.today.take(~problem.ridden[problem.today.pattern])
        kept_buses = count_blocks(chain(problem, self.rules(), kept_trips))
        return replace(self.rules(), fleet=int(find_terminals(problem, self).stock.sum()) + kept_buses)


class RouteLevels(NamedTuple):
    """The levels of service that one route may run. The first runs nothing."""

    lines: dict[int, Line]  # by pattern
    slots: list[SlotsByPattern]  # [level]: its timetable
    menu: Menu


def solve(problem: Problem, parameters: LineNetworkParameters) -> Schedule:
    """Plan every route for the least total wait within each terminal's buses, and never worse than today if it fits."""
    terminals = find_terminals(problem, parameters)
    routes = route_levels(problem, parameters, terminals)
    chosen, gap = share_out([route.menu for route in routes], terminals.stock)
    slots: dict[int, Ints] = {}
    lines: dict[int, Line] = {}
    for route, level in zip(routes, chosen, strict=True):
        slots.update(route.slots[level])
        lines.update(route.lines)
    most_trips = {pattern: _most_trips(problem, pattern, line) for pattern, line in lines.items()}
    slots = redispatch(problem, parameters, terminals, lines, slots, most_trips)
    timetable = problem.timetable(departures_of(slots), problem.ridden)
    keeps_today = _is_today_better(problem, parameters, terminals, timetable)
    if keeps_today:
        timetable = problem.today
    notes = {
        "optimality_gap": round(gap, 6),
        "routes_without_buses": 0 if keeps_today else chosen.count(NO_SERVICE),
        "kept_today": keeps_today,
    }
    return Schedule(problem.service(timetable), chain(problem, parameters.rules(), timetable), notes)


def _is_today_better(problem: Problem, parameters: WangParameters, terminals: Terminals, planned: Timetable) -> bool:
    """Return whether today's timetable fits the stock, and its riders wait less than under the planned one.

    The model's wait is not quite the scorecard's, which ends a wait after an hour and has full buses leave riders. The
    model may also have been told to ignore the traffic or the demand.
    """
    if (buses_needed_today(problem, terminals) > terminals.stock).any():
        return False

    def scored_wait_s(timetable: Timetable) -> float:
        """Return the riders' total wait, as the papers' scorecard counts it."""
        if parameters.within_capacity:
            ridership = ride_within(problem.network, timetable, problem.riders, timetable.times_s, parameters.capacity)
        else:
            ridership = ride(problem.network, timetable, problem.riders)
        return float(ridership.wait_s.sum())

    return scored_wait_s(problem.today) < scored_wait_s(planned)


def find_terminals(problem: Problem, parameters: LineNetworkParameters) -> Terminals:
    """Return the terminals, each with the buses that are stated for it, or else those that today's trips need."""
    terminals = empty_terminals(problem, parameters)
    if parameters.buses_per_terminal is None:
        terminals.stock[:] = buses_needed_today(problem, terminals)
    else:
        terminals.stock[terminals.start[problem.ridden]] = parameters.buses_per_terminal
    for berths, buses in stated_buses(problem, parameters.terminals):
        starts_there = np.isin(problem.berths.start, berths)
        terminals.stock[terminals.start[starts_there]] = buses
    return terminals


def route_levels(problem: Problem, parameters: LineNetworkParameters, terminals: Terminals) -> list[RouteLevels]:
    """Work out the levels of service that the model chooses among.

    Args:
        terminals: Where each level's buses are counted. Their stock plays no part.

    Returns:
        The levels of each route that is planned, in the order of the patterns.
    """
    lines = lines_of(problem, parameters)
    planned = problem.network.patterns.filter(problem.ridden)
    patterns_by_route = planned.group_by("route_id", maintain_order=True).agg("pattern")["pattern"].to_list()
    lines_by_route = [{pattern: lines[pattern] for pattern in patterns} for patterns in patterns_by_route]
    return in_parallel(lambda route_lines: _levels_of(problem, parameters, terminals, route_lines), lines_by_route)


def _levels_of(
    problem: Problem, parameters: LineNetworkParameters, terminals: Terminals, lines: dict[int, Line]
) -> RouteLevels:
    """Return the levels of one route, given its lines by pattern. Its patterns' trips keep today's proportions.

    A rung is a number of trips of its busiest pattern. After the level that runs nothing come the departures with the
    least wait for each rung, and then those with today's spacing for each rung.
    """
    busiest = max(len(problem.todays_slots(pattern)) for pattern in lines)
    rungs = np.union1d(LADDER[MOST_TIMES_TODAY * busiest + FEWEST_TRIPS >= LADDER], busiest).tolist()
    levels: list[dict[int, Ints]] = [{} for _ in range(1 + 2 * len(rungs))]
    wait_s = np.zeros(len(levels))
    for pattern, line in lines.items():
        todays_slots = problem.todays_slots(pattern) - line.first_slot
        most_trips = _most_trips(problem, pattern, line)
        trips = [min(max(round(rung * len(todays_slots) / busiest), FEWEST_TRIPS), most_trips) for rung in rungs]
        costs = pair_costs(line, parameters)
        _, previous = least_waits(costs, most_trips)
        least_waiting = [path(previous, count) for count in trips]
        spaced_as_today = [
            todays_slots if rung == busiest else _spaced_like(todays_slots, count)
            for rung, count in zip(rungs, trips, strict=True)
        ]
        for level, slots in enumerate(least_waiting + spaced_as_today, start=1):
            levels[level][pattern] = line.first_slot + slots
            wait_s[level] += total_cost(costs, slots)
    # Running nothing is the last resort, for a terminal with too few buses for all its routes.
    riders = sum(len(line.board) for line in lines.values())
    wait_s[NO_SERVICE] = 2 * wait_s.max() + GIVE_UP_S * (riders + 1)
    used = np.union1d(terminals.start[list(lines)], terminals.end[list(lines)])
    buses = np.stack([buses_out(problem, terminals, timetable, used) for timetable in levels])
    todays_level = 1 + len(rungs) + rungs.index(busiest)
    return RouteLevels(lines, list(levels), Menu(wait_s, used, buses, todays_level))


def _most_trips(problem: Problem, pattern: int, line: Line) -> int:
    """Return the most trips that a pattern may be given: a multiple of today's, and one a minute at most."""
    return min(MOST_TIMES_TODAY * len(problem.todays_slots(pattern)) + FEWEST_TRIPS, line.slots)


def _spaced_like(slots: Ints, trips: int) -> Ints:
    """Return up to `trips` distinct slots with the same first and last as `slots`, and as dense where those are."""
    ranks = np.linspace(0, len(slots) - 1, trips)
    return np.unique(np.round(np.interp(ranks, np.arange(len(slots)), slots))).astype(np.int64)
