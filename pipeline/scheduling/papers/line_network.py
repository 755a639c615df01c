"""Wang et al.'s network model (section IV-C): how many trips each route gets from the buses at its terminals.

Each route picks one level of service, which has the exact least wait for its number of trips. A bus that reaches a
terminal may leave on any route from there, and no terminal may ever run out (equations 26 to 29).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt

from pipeline.foundation.arrays import Ints
from pipeline.foundation.cores import in_parallel
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.papers.levels import NO_SERVICE, Menu, share_out
from pipeline.scheduling.papers.limits import TerminalLimit, stated_buses
from pipeline.scheduling.papers.line import Line, WangParameters, least_waits, lines_of, pair_costs, path
from pipeline.scheduling.papers.stock import SlotsByPattern, Terminals, buses_needed_today, buses_out, empty_terminals
from pipeline.scheduling.problem import Problem, Schedule, departures_of
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.scoring import GIVE_UP_S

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

    slots: list[SlotsByPattern]  # [level]: its timetable
    menu: Menu


def solve(problem: Problem, parameters: LineNetworkParameters) -> Schedule:
    """Choose a level of service for each route, for the least total wait within each terminal's buses."""
    terminals = find_terminals(problem, parameters)
    routes = route_levels(problem, parameters, terminals)
    chosen, gap = share_out([route.menu for route in routes], terminals.stock)
    slots: dict[int, Ints] = {}
    for route, level in zip(routes, chosen, strict=True):
        slots.update(route.slots[level])
    timetable = problem.timetable(departures_of(slots), problem.ridden)
    notes = {"optimality_gap": round(gap, 6), "routes_without_buses": chosen.count(NO_SERVICE)}
    return Schedule(problem.service(timetable), chain(problem, parameters.rules(), timetable), notes)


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
    """Return the levels of one route, given its lines by pattern. Its patterns' trips keep today's proportions."""
    todays_trips = {pattern: len(problem.todays_slots(pattern)) for pattern in lines}
    busiest = max(todays_trips.values())
    rungs = np.union1d(LADDER[MOST_TIMES_TODAY * busiest + FEWEST_TRIPS >= LADDER], busiest)
    levels: list[dict[int, Ints]] = [{} for _ in range(1 + len(rungs))]
    wait_s = np.zeros(len(levels))
    for pattern, line in lines.items():
        most_trips = min(MOST_TIMES_TODAY * todays_trips[pattern] + FEWEST_TRIPS, line.slots)
        least_cost, previous = least_waits(pair_costs(line, parameters), most_trips)
        for level, rung in enumerate(rungs, start=1):
            trips = min(max(round(rung * todays_trips[pattern] / busiest), FEWEST_TRIPS), most_trips)
            levels[level][pattern] = line.first_slot + path(previous, trips)
            wait_s[level] += least_cost[trips]
    # Running nothing is the last resort, for a terminal with too few buses for all its routes.
    riders = sum(len(line.board) for line in lines.values())
    wait_s[NO_SERVICE] = 2 * wait_s[1] + GIVE_UP_S * (riders + 1)
    used = np.union1d(terminals.start[list(lines)], terminals.end[list(lines)])
    buses = np.stack([buses_out(problem, terminals, timetable, used) for timetable in levels])
    return RouteLevels(list(levels), Menu(wait_s, used, buses))
