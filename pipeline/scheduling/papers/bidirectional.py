"""Brahmanage et al.'s Bidirectional Greedy (section 4.1): each bus grows its day from its best trip, both ways.

A departure is numbered `pattern * slots + slot`. Its worth is the riders that it would newly serve, less its toll.
"""

import numpy as np

from pipeline.foundation.arrays import Ints, kernel
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import choose
from pipeline.scheduling.papers.days import NO_DAY, TimeSpaceNetwork, drives_between
from pipeline.scheduling.papers.fleet import FleetParameters, FleetPlan, buses_left, on_objective
from pipeline.scheduling.problem import Problem, Schedule


def solve(problem: Problem, parameters: FleetParameters) -> Schedule:
    """Start each bus from the best departure left, and greedily add trips before and after it."""
    return on_objective(
        problem, parameters, lambda plan: _grow_days(plan, buses_left(problem, parameters, parameters.fleet))
    )


def _grow_days(plan: FleetPlan, buses: int) -> Schedule:
    """Fill an empty plan with up to `buses` days, by algorithm 1. It stops once no departure serves anybody new.

    The best departure is found lazily: worth only falls, so a pattern's last best worth bounds its next.
    """
    problem, graph = plan.problem, plan.graph
    drive_minutes = drives_between(graph)[np.ix_(graph.end, graph.start)]
    gain = plan.coverage.gain.reshape(problem.patterns, -1)  # a view, so it follows the choices
    toll = np.ascontiguousarray(graph.toll.T)
    bound = np.full(problem.patterns, np.inf)
    while len(plan.days) < buses and bound.max() > -np.inf:
        pattern = int(bound.argmax())
        worth = np.where(gain[pattern] > 0, gain[pattern] - toll[pattern], -np.inf)
        if worth.max() < bound[pattern]:
            bound[pattern] = worth.max()
        else:
            seed = pattern * problem.slots + int(worth.argmax())
            plan.days.append(_grow_day(graph, plan.coverage, drive_minutes, seed))
    return plan.schedule()


@kernel
def _grow_day(graph: TimeSpaceNetwork, coverage: Coverage, drive_minutes: Ints, seed: int) -> Ints:
    """Grow one bus's day from the departure `seed` until no trip fits at either end (lines 5 to 11 of algorithm 1).

    The day's departures are chosen in the index, and returned in time order.
    """
    slots = len(graph.toll)
    day = np.empty(2 * slots, np.int64)  # filled outwards from the middle, from `head` to `tail`
    head = tail = slots
    day[head] = seed
    choose(coverage, seed)
    while True:
        departure, goes_last = _best_extension(graph, coverage.gain, drive_minutes, day[head], day[tail])
        if departure < 0:
            return day[head : tail + 1].copy()
        choose(coverage, departure)
        if goes_last:
            tail += 1
            day[tail] = departure
        else:
            head -= 1
            day[head] = departure


@kernel
def _best_extension(
    graph: TimeSpaceNetwork, gain: Ints, drive_minutes: Ints, first_departure: int, last_departure: int
) -> tuple[int, bool]:
    """Return the best departure to add to either end of a day, or -1 if none fits, and whether it goes last.

    `drive_minutes[p, q]` is the empty drive from the end of pattern p to the start of q, or -1 if none is allowed.
    """
    slots = len(graph.toll)
    first_pattern, first_slot = divmod(first_departure, slots)
    last_pattern, last_slot = divmod(last_departure, slots)
    best = -1
    best_worth = NO_DAY
    goes_last = True
    for pattern in graph.patterns:
        drive = drive_minutes[last_pattern, pattern]
        if drive >= 0:
            latest = min(graph.latest[last_slot, last_pattern] + drive, graph.last_slot)
            for slot in range(graph.earliest[last_slot, last_pattern] + drive, latest + 1):
                worth = gain[pattern * slots + slot] - graph.toll[slot, pattern]
                if worth > best_worth:
                    best, best_worth = pattern * slots + slot, worth
                    goes_last = True
        drive = drive_minutes[pattern, first_pattern]
        if drive >= 0:
            for slot in range(first_slot - 1, graph.first_slot - 1, -1):
                if graph.latest[slot, pattern] + drive < first_slot:
                    break  # the layover would be too long, as it would after any earlier trip
                worth = gain[pattern * slots + slot] - graph.toll[slot, pattern]
                if graph.earliest[slot, pattern] + drive <= first_slot and worth > best_worth:
                    best, best_worth = pattern * slots + slot, worth
                    goes_last = False
    return best, goes_last
