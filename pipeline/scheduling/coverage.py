"""The coverage index: which departures serve which riders within the threshold on the wait.

A departure is numbered `pattern * slots + slot`. For each rider and each pattern that goes their way, the departures
that serve them are one interval of those numbers, because a later bus never overtakes.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts, kernel
from pipeline.foundation.cores import CORES, in_parallel
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.slots import SLOT_S

BATCHES_PER_CORE = 4  # pairs of stops differ much in their riders, so several batches keep each core busy
JUMPS = 2  # of `first_slot`, before it walks; the second makes up for running times that change through the day


class Intervals(NamedTuple):
    """The departures that serve each rider. An interval may be empty, and no two of one rider overlap."""

    first: Ints  # [rider]: where their intervals begin, and lastly where all end
    start: Ints  # [interval]: its first departure
    size: Ints  # [interval]: how many departures it holds


class Coverage(NamedTuple):
    """An inverted index from departures to riders, with the marginal gains that greedy solvers choose by.

    An opening is an interval that is not empty. Openings are sorted by their first departure.
    """

    intervals: Intervals
    first_opening: Ints  # [departure]: where the openings that start at it begin, and lastly where all end
    opening_rider: Ints  # [opening]: whose it is
    opening_size: Ints  # [opening]: how many departures it holds
    widest: int  # the size of the largest interval
    gain: Ints  # [departure]: how many riders it serves whom no chosen departure does
    served_by: Ints  # [rider]: how many chosen departures serve them


def index_coverage(problem: Problem, threshold_s: int) -> Coverage:
    """Build the coverage index, with no departure chosen yet."""
    intervals = find_intervals(problem, threshold_s)
    departures = problem.patterns * problem.slots
    first_opening, opening_rider, opening_size = _sort_openings(intervals, departures)
    return Coverage(
        intervals=intervals,
        first_opening=first_opening,
        opening_rider=opening_rider,
        opening_size=opening_size,
        widest=int(intervals.size.max(initial=0)),
        gain=_riders_by_departure(intervals, departures),
        served_by=np.zeros(problem.riders.total, np.int16),
    )


def candidate_services(problem: Problem, threshold_s: int) -> Floats:
    """Return the riders a day that each departure would serve if it were the only one, by [pattern, slot]."""
    served = _riders_by_departure(find_intervals(problem, threshold_s), problem.patterns * problem.slots)
    return served.reshape(problem.patterns, problem.slots) / problem.riders.days


def find_intervals(problem: Problem, threshold_s: int) -> Intervals:
    """Find the departures that come within the threshold, for each rider and each pattern that goes their way."""
    riders = problem.riders
    choices_by_rider = np.repeat(np.diff(riders.choices.first), np.diff(riders.first))
    first = firsts(choices_by_rider)
    intervals = Intervals(first, start=np.empty(first[-1], np.int32), size=np.empty(first[-1], np.int16))
    call_pattern = problem.network.call_pattern

    def fill(pairs: Ints) -> None:
        _fill_intervals(riders, pairs, problem.times_s, call_pattern, threshold_s, intervals)

    in_parallel(fill, np.array_split(np.arange(len(riders.first) - 1), BATCHES_PER_CORE * CORES))
    return intervals


@kernel
def first_slot(times_s: Ints, time_s: float) -> int:
    """Return the first slot whose bus is at a call no sooner than `time_s`, or the number of slots if none is.

    Buses are about a minute apart at any call, so jumping by the difference in time is quicker than a binary search.

    Args:
        times_s: [slot]: when that slot's bus is at the call, in seconds since midnight. It never falls.
        time_s: Seconds since midnight.
    """
    slot = len(times_s) // 2
    for _ in range(JUMPS):
        slot += int((time_s - times_s[slot]) / SLOT_S)
        slot = min(max(slot, 0), len(times_s) - 1)
    while slot > 0 and times_s[slot - 1] >= time_s:
        slot -= 1
    while slot < len(times_s) and times_s[slot] < time_s:
        slot += 1
    return slot


@kernel
def _fill_intervals(
    riders: Riders, pairs: Ints, times_s: Ints, call_pattern: Ints, threshold_s: int, intervals: Intervals
) -> None:
    """Write the intervals of the riders of these pairs of stops. `times_s` is by [call, slot]."""
    slots = times_s.shape[1]
    choices = riders.choices
    for pair in pairs:
        for choice in range(choices.first[pair], choices.first[pair + 1]):
            nth_choice = choice - choices.first[pair]
            call = choices.board[choice]
            pattern = call_pattern[call]
            at_stop_s = times_s[call]
            is_second_pass = nth_choice > 0 and call_pattern[choices.board[choice - 1]] == pattern
            for rider in range(riders.first[pair], riders.first[pair + 1]):
                interval = intervals.first[rider] + nth_choice
                # A loop may pass the stop twice. The later pass stops short of the departures of the earlier one.
                limit = intervals.start[interval - 1] - pattern * slots if is_second_pass else slots
                start = first_slot(at_stop_s, riders.arrival_s[rider])
                end = start
                while end < limit and at_stop_s[end] - riders.arrival_s[rider] <= threshold_s:
                    end += 1
                intervals.start[interval] = pattern * slots + start
                intervals.size[interval] = end - start


@kernel
def _riders_by_departure(intervals: Intervals, departures: int) -> Ints:
    """Count the riders that each departure would serve if it were the only one."""
    change = np.zeros(departures + 1, np.int32)
    for interval in range(len(intervals.start)):
        change[intervals.start[interval]] += 1
        change[intervals.start[interval] + intervals.size[interval]] -= 1
    return np.cumsum(change[:-1]).astype(np.int32)


@kernel
def _sort_openings(intervals: Intervals, departures: int) -> tuple[Ints, Ints, Ints]:
    """Return `first_opening`, `opening_rider` and `opening_size` of `Coverage`, by a counting sort."""
    # Counts are put two places on. Then `first[departure + 1]` is the next free opening of that departure while they
    # are filled in, and ends as the first opening of the next departure.
    first = np.zeros(departures + 2, np.int64)
    for interval in range(len(intervals.start)):
        if intervals.size[interval]:
            first[intervals.start[interval] + 2] += 1
    first = np.cumsum(first)
    opening_rider = np.empty(first[-1], np.int32)
    opening_size = np.empty(first[-1], np.int16)
    for rider in range(len(intervals.first) - 1):
        for interval in range(intervals.first[rider], intervals.first[rider + 1]):
            if intervals.size[interval]:
                opening = first[intervals.start[interval] + 1]
                first[intervals.start[interval] + 1] += 1
                opening_rider[opening] = rider
                opening_size[opening] = intervals.size[interval]
    return first[:-1], opening_rider, opening_size


@kernel
def _shift_gains(coverage: Coverage, rider: int, change: int) -> None:
    """Add `change` to the gain of every departure that serves this rider."""
    intervals = coverage.intervals
    for interval in range(intervals.first[rider], intervals.first[rider + 1]):
        start = intervals.start[interval]
        for departure in range(start, start + intervals.size[interval]):
            coverage.gain[departure] += change


@kernel
def set_aside(coverage: Coverage, riders: Ints) -> None:
    """Count some riders as served already, so that no departure gains by them.

    Args:
        coverage: Is changed in place.
        riders: The numbers of riders whom nothing serves yet.
    """
    for rider in riders:
        coverage.served_by[rider] += 1
        _shift_gains(coverage, rider, -1)


@kernel
def toggle(coverage: Coverage, departure: int, change: int) -> int:
    """Add a departure to the plan or drop it, and keep every gain true.

    Args:
        coverage: Its `gain` and `served_by` are changed in place.
        departure: `pattern * slots + slot`.
        change: 1 to add the departure, or -1 to drop it.

    Returns:
        The change in the number of riders served, which for a drop is zero or less.
    """
    served_change = 0
    turning_count = max(change, 0)  # a rider has just become served at 1, or unserved at 0
    for start in range(max(departure - coverage.widest + 1, 0), departure + 1):
        for opening in range(coverage.first_opening[start], coverage.first_opening[start + 1]):
            if start + coverage.opening_size[opening] > departure:
                rider = coverage.opening_rider[opening]
                coverage.served_by[rider] += change
                if coverage.served_by[rider] == turning_count:
                    served_change += change
                    _shift_gains(coverage, rider, -change)
    return served_change
