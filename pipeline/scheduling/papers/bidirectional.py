"""Brahmanage et al.'s Bidirectional Greedy (section 4.1): each bus grows its day from its best trip, both ways."""

import numpy as np

from pipeline.foundation.arrays import Ints, kernel
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import choose
from pipeline.scheduling.papers.days import NONE, Moves, drives_between
from pipeline.scheduling.papers.fleet import Fleet, FleetParameters, on_objective
from pipeline.scheduling.problem import Problem, Solution


def solve(problem: Problem, parameters: FleetParameters) -> Solution:
    """Start each bus from the best departure left, and greedily add trips before and after it."""
    return on_objective(problem, parameters, lambda fleet: _plan(fleet, fleet.buses_left(parameters.fleet)))


def _plan(fleet: Fleet, buses: int) -> Solution:
    problem, moves = fleet.problem, fleet.moves
    drive_minutes = drives_between(moves)[np.ix_(moves.end, moves.start)]
    gain, toll = fleet.coverage.gain.reshape(problem.patterns, -1), np.ascontiguousarray(moves.toll.T)
    bound = np.full(problem.patterns, np.inf)  # on each pattern's best worth, which can only fall
    while len(fleet.days) < buses and bound[pattern := int(bound.argmax())] > -np.inf:
        worth = np.where(gain[pattern] > 0, gain[pattern] - toll[pattern], -np.inf)
        if worth.max() < bound[pattern]:
            bound[pattern] = worth.max()
        else:
            seed = pattern * problem.slots + int(worth.argmax())
            fleet.days.append(_grow(moves, fleet.coverage, drive_minutes, seed))
    return fleet.solution(buses)


@kernel
def _grow(moves: Moves, coverage: Coverage, drive_minutes: Ints, seed: int) -> Ints:
    """Lines 5 to 11 of algorithm 1. `drive_minutes[p, q]` is from the end of p to the start of q, or -1."""
    slots = len(moves.toll)
    day, head, tail = np.empty(2 * slots, np.int64), slots, slots
    day[head] = seed
    choose(coverage, seed)
    while True:
        best, most, goes_last = -1, NONE, True
        last_pattern, last_slot = divmod(day[tail], slots)
        first_pattern, first_slot = divmod(day[head], slots)
        for pattern in moves.patterns:
            drive = drive_minutes[last_pattern, pattern]
            latest = min(moves.latest[last_slot, last_pattern] + drive, moves.last) if drive >= 0 else -1
            for slot in range(moves.earliest[last_slot, last_pattern] + drive, latest + 1):
                worth = coverage.gain[pattern * slots + slot] - moves.toll[slot, pattern]
                if worth > most:
                    best, most, goes_last = pattern * slots + slot, worth, True
            drive = drive_minutes[pattern, first_pattern]
            for slot in range(first_slot - 1, moves.first - 1, -1):
                if drive < 0 or moves.latest[slot, pattern] + drive < first_slot:
                    break
                worth = coverage.gain[pattern * slots + slot] - moves.toll[slot, pattern]
                if moves.earliest[slot, pattern] + drive <= first_slot and worth > most:
                    best, most, goes_last = pattern * slots + slot, worth, False
        if best < 0:
            return day[head : tail + 1].copy()
        choose(coverage, best)
        head, tail = (head, tail + 1) if goes_last else (head - 1, tail)
        day[tail if goes_last else head] = best
