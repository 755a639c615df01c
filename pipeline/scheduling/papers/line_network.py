"""Wang et al.'s network model (section IV-C): how many trips each route gets from the buses at its terminals.

Each route picks one level of service, which has the exact least wait for its number of trips. A bus that reaches a
terminal may leave on any route from there, and no terminal may ever run out (equations 26 to 29).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.cores import in_parallel
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.papers.levels import Menu, share_out
from pipeline.scheduling.papers.limits import TerminalLimit, stated_buses
from pipeline.scheduling.papers.line import Line, WangParameters, least_waits, lines_of, pair_costs, path
from pipeline.scheduling.problem import SLOT_S, Problem, Solution, departures_of
from pipeline.scheduling.scoring import GIVE_UP_S

MOST_TIMES_TODAY = 3  # the most trips that a level has; more lets a route grow further, and takes longer
LADDER = np.unique(np.round(1.04 ** np.arange(17, 200))).astype(np.int64)  # trip counts: all up to 25, then 4% apart


class LineNetworkParameters(WangParameters):
    """Adds the buses at each terminal, which are otherwise those that today's timetable needs."""

    buses_per_terminal: NonNegativeInt | None = None
    terminals: dict[str, TerminalLimit] = Field(default_factory=dict)


class Terminals(NamedTuple):
    """Terminals: berths of one pool of buses, each within `deadhead_m` of all the others."""

    start: Ints  # of each pattern, as are the next two
    end: Ints
    ready_s: Ints  # from arriving until its bus can leave any berth there
    stock: Ints  # of each terminal


class Route(NamedTuple):
    """A route's levels of service. The first runs nothing."""

    slots: list[dict[int, Ints]]  # of each level, by pattern
    menu: Menu


def solve(problem: Problem, parameters: LineNetworkParameters) -> Solution:
    """Choose a level of service for each route, for the least total wait within each terminal's buses."""
    terminals = find_terminals(problem, parameters)
    routes = route_levels(problem, parameters, terminals)
    chosen, gap = share_out([route.menu for route in routes], terminals.stock)
    slots = {
        pattern: own for route, level in zip(routes, chosen, strict=True) for pattern, own in route.slots[level].items()
    }
    timetable = problem.timetable(departures_of(slots), problem.ridden)
    kept = count_blocks(chain(problem, parameters.rules(), problem.today.take(~problem.ridden[problem.today.pattern])))
    rules = replace(parameters.rules(), fleet=int(terminals.stock.sum()) + kept)
    notes = {"optimality_gap": round(gap, 6), "routes_without_buses": chosen.count(0)}
    return Solution(timetable, chain(problem, rules, timetable), rules, notes)


def find_terminals(problem: Problem, parameters: LineNetworkParameters) -> Terminals:
    """Each has the buses that are stated, or those that today's timetable needs there."""
    berths, drive_s, groups = problem.berths, problem.berths.deadhead_s(parameters.deadhead_m), list[list[int]]()
    group, across_s = np.zeros(len(drive_s), np.int64), np.zeros(len(drive_s), np.int64)
    for berth in range(len(drive_s)):
        place = next((place for place, own in enumerate(groups) if drive_s[berth, own].min() >= 0), len(groups))
        if place == len(groups):
            groups.append([])
        groups[place].append(berth)
        group[berth] = place
    for own in map(integers, groups):
        across_s[own] = drive_s[np.ix_(own, np.intersect1d(own, berths.start))].max(axis=1, initial=0)
    pool = integers(parameters.rules().by_pattern(problem.network, problem.today)["pool"]) * len(groups)
    keys, ends = np.unique([pool + group[berths.start], pool + group[berths.end]], return_inverse=True)
    start, end = integers(ends.reshape(2, -1))
    terminals = Terminals(start, end, across_s[berths.end] + parameters.min_layover_s, np.zeros(len(keys), np.int64))
    if parameters.buses_per_terminal is None:
        today = {pattern: problem.todays_slots(pattern) for pattern in np.flatnonzero(problem.ridden).tolist()}
        terminals.stock[:] = buses_out(problem, terminals, today, np.arange(len(keys))).max(axis=1, initial=0)
    else:
        terminals.stock[start[problem.ridden]] = parameters.buses_per_terminal
    for own, buses in stated_buses(problem, parameters.terminals):
        terminals.stock[start[np.isin(berths.start, own)]] = buses
    return terminals


def buses_out(problem: Problem, terminals: Terminals, slots: dict[int, Ints], which: Ints) -> Ints:
    """[terminal, minute]: the buses that have left each of these terminals, less those that are back and ready.

    A bus counts as ready from the next whole minute, since a departure may be at any second of its own.
    """
    net = np.zeros((len(which), problem.slots + 1), np.int16)
    for pattern, own in slots.items():
        start, end = np.searchsorted(which, [terminals.start[pattern], terminals.end[pattern]])
        ready = -(-(problem.arrival_s[pattern, own] + terminals.ready_s[pattern]) // SLOT_S)
        np.add.at(net[start], own, 1)
        np.add.at(net[end], np.clip(ready, own + 1, problem.slots), -1)
    return net[:, :-1].cumsum(axis=1, dtype=np.int16)


def route_levels(problem: Problem, parameters: LineNetworkParameters, terminals: Terminals) -> list[Route]:
    """For each route that is planned."""
    lines, ridden = lines_of(problem, parameters), problem.network.patterns.filter(problem.ridden)
    routes = ridden.group_by("route_id", maintain_order=True).agg("pattern")["pattern"].to_list()
    return in_parallel(
        lambda route: _levels(problem, parameters, terminals, {own: lines[own] for own in route}), routes
    )


def _levels(problem: Problem, parameters: LineNetworkParameters, terminals: Terminals, lines: dict[int, Line]) -> Route:
    """A route's patterns keep today's proportions."""
    todays = {pattern: len(problem.todays_slots(pattern)) for pattern in lines}
    most = {
        pattern: min(MOST_TIMES_TODAY * todays[pattern] + 2, line.times_s.shape[1]) for pattern, line in lines.items()
    }
    curves = {pattern: least_waits(pair_costs(line, parameters), most[pattern]) for pattern, line in lines.items()}
    busiest, levels, waits_s = max(todays.values()), [dict[int, Ints]()], [0.0]
    for trips in np.union1d(LADDER[MOST_TIMES_TODAY * busiest + 2 >= LADDER], busiest):
        counts = {pattern: min(max(round(trips * todays[pattern] / busiest), 2), most[pattern]) for pattern in lines}
        levels.append({own: lines[own].first_slot + path(curves[own][1], count) for own, count in counts.items()})
        waits_s.append(sum(float(curves[pattern][0][count]) for pattern, count in counts.items()))
    # Running nothing is the last resort, for a terminal with too few buses for all its routes.
    waits_s[0] = 2 * waits_s[1] + GIVE_UP_S * (sum(len(line.board) for line in lines.values()) + 1)
    which = np.union1d(terminals.start[list(lines)], terminals.end[list(lines)])
    return Route(
        levels, Menu(np.array(waits_s), which, np.stack([buses_out(problem, terminals, own, which) for own in levels]))
    )
