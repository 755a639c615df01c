"""The coverage index: which departures serve which riders within the threshold.

For each rider and each pattern that goes their way, the slots that serve them are one interval,
because a later bus never overtakes. A departure is numbered `pattern * slots + slot`.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts, kernel
from pipeline.foundation.cores import CORES, in_parallel
from pipeline.scheduling.problem import SLOT_S, Problem
from pipeline.scheduling.riders import Riders


class Intervals(NamedTuple):
    """The departures that serve each rider. An interval may be empty, and no two of one rider overlap."""

    first: Ints  # each rider's intervals
    start: Ints
    size: Ints


class Coverage(NamedTuple):
    """An inverted index from departures to riders, with the marginal gains that greedy solvers choose by."""

    intervals: Intervals
    first_opening: Ints  # the intervals that start at each departure, as the next two arrays have them
    opening_rider: Ints
    opening_size: Ints
    widest: int
    gain: Ints  # how many riders each departure serves that no chosen one does
    served_by: Ints  # how many chosen departures serve each rider


@kernel
def first_slot(times_s: Ints, time_s: float) -> int:
    """The first slot whose bus is at a call no sooner than a time. Slots are about a minute apart there too."""
    slot = len(times_s) // 2
    for _ in range(2):
        slot = min(max(slot + int((time_s - times_s[slot]) / SLOT_S), 0), len(times_s) - 1)
    while slot > 0 and times_s[slot - 1] >= time_s:
        slot -= 1
    while slot < len(times_s) and times_s[slot] < time_s:
        slot += 1
    return slot


def find_intervals(problem: Problem, threshold_s: int) -> Intervals:
    """For each rider and each pattern that goes their way, the departures that come within the threshold."""
    riders = problem.riders
    first = firsts(np.repeat(np.diff(riders.choices.first), np.diff(riders.first)))
    intervals = Intervals(first, np.empty(first[-1], np.int32), np.empty(first[-1], np.int16))
    pairs = np.array_split(np.arange(len(riders.first) - 1), 4 * CORES)
    call_pattern = problem.network.call_pattern
    in_parallel(lambda some: _fill(riders, some, problem.times_s, call_pattern, threshold_s, intervals), pairs)
    return intervals


@kernel
def _fill(
    riders: Riders, pairs: Ints, times_s: Ints, call_pattern: Ints, threshold_s: int, intervals: Intervals
) -> None:
    slots, choices = times_s.shape[1], riders.choices
    for pair in pairs:
        for choice in range(choices.first[pair], choices.first[pair + 1]):
            call, nth = choices.board[choice], choice - choices.first[pair]
            there_s, pattern = times_s[call], call_pattern[call]
            passes_twice = nth > 0 and call_pattern[choices.board[choice - 1]] == pattern
            for rider in range(riders.first[pair], riders.first[pair + 1]):
                place = intervals.first[rider] + nth
                start = end = first_slot(there_s, riders.arrival_s[rider])
                limit = intervals.start[place - 1] - pattern * slots if passes_twice else slots
                while end < limit and there_s[end] - riders.arrival_s[rider] <= threshold_s:
                    end += 1
                intervals.start[place], intervals.size[place] = pattern * slots + start, end - start


@kernel
def _lone_gains(intervals: Intervals, departures: int) -> Ints:
    """How many riders each departure would serve on its own."""
    change = np.zeros(departures + 1, np.int32)
    for place in range(len(intervals.start)):
        change[intervals.start[place]] += 1
        change[intervals.start[place] + intervals.size[place]] -= 1
    return np.cumsum(change[:-1]).astype(np.int32)


def index_coverage(problem: Problem, threshold_s: int) -> Coverage:
    """Build the index, with no departure chosen yet."""
    intervals, departures = find_intervals(problem, threshold_s), problem.patterns * problem.slots
    return Coverage(
        intervals,
        *_openings(intervals, departures),
        widest=int(intervals.size.max(initial=0)),
        gain=_lone_gains(intervals, departures),
        served_by=np.zeros(problem.riders.total, np.int16),
    )


@kernel
def _openings(intervals: Intervals, departures: int) -> tuple[Ints, Ints, Ints]:
    """A counting sort of the intervals by their start."""
    first = np.zeros(departures + 2, np.int64)
    for place in range(len(intervals.start)):
        if intervals.size[place]:
            first[intervals.start[place] + 2] += 1
    first = np.cumsum(first)
    rider_of, size_of = np.empty(first[-1], np.int32), np.empty(first[-1], np.int16)
    for rider in range(len(intervals.first) - 1):
        for place in range(intervals.first[rider], intervals.first[rider + 1]):
            if intervals.size[place]:
                opening = first[intervals.start[place] + 1]
                first[intervals.start[place] + 1] += 1
                rider_of[opening], size_of[opening] = rider, intervals.size[place]
    return first[:-1], rider_of, size_of


@kernel
def _shift_gains(coverage: Coverage, rider: int, change: int) -> None:
    intervals = coverage.intervals
    for place in range(intervals.first[rider], intervals.first[rider + 1]):
        for departure in range(intervals.start[place], intervals.start[place] + intervals.size[place]):
            coverage.gain[departure] += change


@kernel
def set_aside(coverage: Coverage, riders: Ints) -> None:
    """Count these riders as served already, so that no departure gains by them."""
    for rider in riders:
        coverage.served_by[rider] += 1
        _shift_gains(coverage, rider, -1)


@kernel
def toggle(coverage: Coverage, departure: int, change: int) -> int:
    """Choose a departure (+1) or drop it (-1), update the gains, and return the change in riders served."""
    turned = 0
    for start in range(max(departure - coverage.widest + 1, 0), departure + 1):
        for opening in range(coverage.first_opening[start], coverage.first_opening[start + 1]):
            if start + coverage.opening_size[opening] > departure:
                rider = coverage.opening_rider[opening]
                coverage.served_by[rider] += change
                if coverage.served_by[rider] == max(change, 0):
                    turned += change
                    _shift_gains(coverage, rider, -change)
    return turned


def candidate_services(problem: Problem, threshold_s: int) -> Floats:
    """[pattern, slot]: the riders a day that each candidate departure would serve on its own."""
    served = _lone_gains(find_intervals(problem, threshold_s), problem.patterns * problem.slots)
    return served.reshape(problem.patterns, problem.slots) / problem.riders.days
