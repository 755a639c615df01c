"""Wang et al.'s network model (section IV-C): each terminal's buses, shared out among its routes.

Each route picks one level of service. A level has the exact least wait for its number of trips, and
needs so many buses at each of the route's terminals. The paper lets a bus pass from route to route,
over one hour. For a whole day a bus stays with its route, which leaves a small knapsack for HiGHS.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import PositiveInt
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pipeline.foundation.arrays import Floats, Ints, in_parallel, integers
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.papers.line import Line, WangParameters, least_waits, lines_of, pair_costs, path
from pipeline.scheduling.problem import Problem, Solution, departures_of
from pipeline.scheduling.scoring import GIVE_UP_S

MOST_TIMES_TODAY = 3  # the most trips that a level has; more lets a route grow further, and takes longer
NODES = 20_000  # HiGHS's effort is counted in nodes, so that the result does not depend on the machine


class LineNetworkParameters(WangParameters):
    """Adds the buses at each terminal, which are otherwise those that today's timetable needs."""

    buses_per_terminal: PositiveInt | None = None


class Level(NamedTuple):
    """One level of service for a route: its departures, its riders' total wait, and the buses that it needs."""

    slots: dict[int, Ints]  # by pattern
    wait_s: float
    buses: Ints  # at each berth


def solve(problem: Problem, parameters: LineNetworkParameters) -> Solution:
    """Choose a level of service for each route, for the least total wait within each terminal's buses."""
    routes = route_levels(problem, parameters)
    stock = terminal_stock(problem, parameters)
    chosen, gap = share_out(routes, stock)
    slots = {pattern: own for level in chosen for pattern, own in level.slots.items()}
    timetable = problem.timetable(departures_of(slots), problem.ridden)
    kept = count_blocks(chain(problem, parameters.rules(), problem.today.take(~problem.ridden[problem.today.pattern])))
    rules = replace(parameters.rules(), fleet=int(stock.sum()) + kept)
    notes = {"optimality_gap": round(gap, 6), "routes_without_buses": sum(not level.slots for level in chosen)}
    return Solution(timetable, chain(problem, rules, timetable), rules, notes)


def _routes(problem: Problem) -> list[list[int]]:
    return (
        problem.network.patterns.filter(problem.ridden)
        .group_by("route_id", maintain_order=True)
        .agg("pattern")["pattern"]
        .to_list()
    )


def terminal_stock(problem: Problem, parameters: LineNetworkParameters) -> Ints:
    """The buses at each berth: as stated, or what today's timetable needs with each bus kept to its route."""
    berths = len(problem.berths.stop)
    if parameters.buses_per_terminal:
        return parameters.buses_per_terminal * np.isin(np.arange(berths), problem.berths.start[problem.ridden])
    todays = ({pattern: problem.todays_slots(pattern) for pattern in route} for route in _routes(problem))
    return sum((_buses(problem, slots, parameters.min_layover_s) for slots in todays), np.zeros(berths, np.int64))


def _buses(problem: Problem, slots: dict[int, Ints], min_layover_s: int) -> Ints:
    """Each berth's greatest deficit (equations 27 to 29)."""
    events: dict[int, list[Ints]] = {}
    for pattern, own in slots.items():  # twice the time, plus one for a departure, sorts arrivals first
        events.setdefault(problem.berths.start[pattern], []).append(2 * problem.departure_s[pattern, own] + 1)
        events.setdefault(problem.berths.end[pattern], []).append(2 * (problem.arrival_s[pattern, own] + min_layover_s))
    buses = np.zeros(len(problem.berths.stop), np.int64)
    for berth, times in events.items():
        buses[berth] = np.cumsum(np.sort(np.concatenate(times)) % 2 * 2 - 1).max(initial=0)
    return buses


def route_levels(problem: Problem, parameters: LineNetworkParameters) -> list[list[Level]]:
    """For each route, the levels that no other beats on both wait and buses: its Pareto front."""
    lines = lines_of(problem, parameters)
    return in_parallel(lambda route: _levels(problem, {own: lines[own] for own in route}, parameters), _routes(problem))


def _levels(problem: Problem, lines: dict[int, Line], parameters: LineNetworkParameters) -> list[Level]:
    """A route's patterns keep today's proportions. A level that another beats on wait and buses is left out."""
    todays = {pattern: len(problem.todays_slots(pattern)) for pattern in lines}
    most = {
        pattern: min(MOST_TIMES_TODAY * todays[pattern] + 2, line.times_s.shape[1]) for pattern, line in lines.items()
    }
    curves = {pattern: least_waits(pair_costs(line, parameters), most[pattern]) for pattern, line in lines.items()}
    busiest, levels = max(todays.values()), []
    for trips in range(2, MOST_TIMES_TODAY * busiest + 3):
        counts = {pattern: min(max(round(trips * todays[pattern] / busiest), 2), most[pattern]) for pattern in lines}
        slots = {
            pattern: lines[pattern].first_slot + path(curves[pattern][1], count) for pattern, count in counts.items()
        }
        wait_s = sum(float(curves[pattern][0][count]) for pattern, count in counts.items())
        levels.append(Level(slots, wait_s, _buses(problem, slots, parameters.min_layover_s)))
    # Running nothing is the last resort, for a terminal with too few buses for all its routes.
    riders = sum(len(line.board) for line in lines.values())
    levels.append(Level({}, 2 * levels[0].wait_s + GIVE_UP_S * (riders + 1), np.zeros_like(levels[0].buses)))
    levels.sort(key=lambda level: round(level.wait_s, 1))
    buses = np.array([level.buses for level in levels])
    buses = buses[:, buses.any(axis=0)]
    return [level for place, level in enumerate(levels) if not (buses[:place] <= buses[place]).all(axis=1).any()]


def share_out(routes: list[list[Level]], stock: Ints) -> tuple[list[Level], float]:
    """The level of each route with the least wait in all, by integer programming, and the optimality gap."""
    levels = [level for route in routes for level in route if (level.buses <= stock).all()]
    if not levels:
        return [], 0.0
    route = integers([number for number, own in enumerate(routes) for level in own if (level.buses <= stock).all()])
    wait_s: Floats = np.array([level.wait_s for level in levels])
    one_each = LinearConstraint(csr_array((np.ones(len(levels)), (route, np.arange(len(levels))))), 1, 1)
    within_stock = LinearConstraint(csr_array(np.array([level.buses for level in levels]).T), 0, stock)
    result = milp(
        wait_s / max(float(np.median(wait_s)), 1),
        constraints=[one_each, within_stock],
        integrality=1,
        bounds=Bounds(0, 1),
        options={"node_limit": NODES},
    )
    return [level for level, taken in zip(levels, result.x, strict=True) if taken > 0.5], float(result.mip_gap)
