"""Brahmanage et al.'s Bidirectional Greedy (section 4.1): each bus grows its day from its best trip, both ways."""

import numpy as np

from pipeline.foundation.arrays import Ints, kernel
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import choose
from pipeline.scheduling.papers.days import Moves
from pipeline.scheduling.papers.fleet import Fleet, SharingParameters
from pipeline.scheduling.problem import Problem, Solution


def solve(problem: Problem, parameters: SharingParameters) -> Solution:
    """Start each bus from the best departure left, and greedily add trips before and after it."""
    fleet = Fleet(problem, parameters, per_hour=parameters.objective == "cost")
    moves, buses = fleet.moves, fleet.buses_left(parameters.fleet)
    places = len(moves.first_near) - 1
    drive_minutes = np.full((places, places), -1)
    drive_minutes[np.repeat(np.arange(places), np.diff(moves.first_near)), moves.near] = moves.drive_minutes
    drive_minutes = drive_minutes[np.ix_(moves.end, moves.start)]
    gain, weight = fleet.coverage.gain.reshape(problem.patterns, -1), np.ascontiguousarray(moves.weight.T)
    bound = np.full(problem.patterns, np.inf)  # on each pattern's best gain, which can only fall
    while len(fleet.days) < buses and bound[pattern := int(bound.argmax())] > 0:
        worth = gain[pattern] * weight[pattern]
        if worth.max() < bound[pattern]:
            bound[pattern] = worth.max()
        else:
            fleet.days.append(
                _grow(moves, fleet.coverage, drive_minutes, pattern * problem.slots + int(worth.argmax()))
            )
    return fleet.solution(buses)


@kernel
def _grow(moves: Moves, coverage: Coverage, drive_minutes: Ints, seed: int) -> Ints:
    """Lines 5 to 11 of algorithm 1. `drive_minutes[p, q]` is from the end of p to the start of q, or -1."""
    slots = len(moves.weight)
    day, head, tail = np.empty(2 * slots, np.int64), slots, slots
    day[head] = seed
    choose(coverage, seed)
    while True:
        best, most, goes_last = -1, -1.0, True
        last_pattern, last_slot = divmod(day[tail], slots)
        first_pattern, first_slot = divmod(day[head], slots)
        for pattern in moves.patterns:
            drive = drive_minutes[last_pattern, pattern]
            latest = min(moves.latest[last_slot, last_pattern] + drive, moves.last) if drive >= 0 else -1
            for slot in range(moves.earliest[last_slot, last_pattern] + drive, latest + 1):
                worth = coverage.gain[pattern * slots + slot] * moves.weight[slot, pattern]
                if worth >= 0 and worth > most:
                    best, most, goes_last = pattern * slots + slot, worth, True
            drive = drive_minutes[pattern, first_pattern]
            for slot in range(first_slot - 1, moves.first - 1, -1):
                if drive < 0 or moves.latest[slot, pattern] + drive < first_slot:
                    break
                worth = coverage.gain[pattern * slots + slot] * moves.weight[slot, pattern]
                if moves.earliest[slot, pattern] + drive <= first_slot and worth >= 0 and worth > most:
                    best, most, goes_last = pattern * slots + slot, worth, False
        if best < 0:
            return day[head : tail + 1].copy()
        choose(coverage, best)
        head, tail = (head, tail + 1) if goes_last else (head - 1, tail)
        day[tail if goes_last else head] = best
