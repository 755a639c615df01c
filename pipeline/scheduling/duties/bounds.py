"""Upper bounds on the profit that the rest of a duty can make, by dynamic programming backward through the day.

A duty's profit is the prices of its tasks less its pay. The bounds are exact in the time of signing on, and so in the
spread and the premium. They leave out the limit on work, and where in a duty its break must fall.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.scheduling.duties.rules import DutyLimits
from pipeline.scheduling.duties.tasks import DEPOT, Tasks

# The states of a duty's one unpaid break: the driver has had it, is still to have it, or has none at all.
BREAK_STATES = 3
BREAK_BEHIND, BREAK_AHEAD, NO_BREAK = range(BREAK_STATES)
PLACE_STRIDE = 2**32  # over any time, so that place * PLACE_STRIDE + time sorts by place and then by time


class ProfitBounds(NamedTuple):
    """The most profit that the rest of a duty can make, in seconds of pay, or minus infinity if it cannot be ended."""

    sign_on_times_s: Ints  # [sign-on]: the different times at which a duty may sign on, ascending
    sign_on: Ints  # [task]: the sign-on of a duty that begins with it
    # [pieces left, break state, task, sign-on]: for a driver about to begin a piece with the task. That piece is one
    # of those left, so index 0 is not filled.
    before: Floats
    # [pieces left, break state, task, sign-on]: for a driver who has just ended a piece with the task.
    after: Floats


class _NextPieces(NamedTuple):
    """For a driver who is free at some place and time, the best bound of any piece that begins there later.

    A rank is a position in the order of the tasks by their start's place and then its time. The tables have the best
    over the task of that rank and the later ones at its place.
    """

    task: Ints  # [rank]
    key: Ints  # [rank]: the task's place * PLACE_STRIDE + its time
    after_paid_gap: Floats  # [break state, rank, sign-on]: the best of `before` less the task's start time
    after_break: Floats  # [rank, sign-on]: the best of `before` with the break behind, as that gap is not paid


def find_bounds(tasks: Tasks, limits: DutyLimits, task_price_s: Floats) -> ProfitBounds:
    """Work out the bounds at given prices.

    Args:
        task_price_s: [task]: what a duty earns by covering it, in seconds of pay.
    """
    sign_on_by_task_s = tasks.start_s - tasks.travel_s[DEPOT, tasks.start_place] - limits.signing_s
    sign_on_times_s, sign_on = np.unique(sign_on_by_task_s, return_inverse=True)
    by_task_and_sign_on = (len(task_price_s), len(sign_on_times_s))
    bounds = ProfitBounds(
        sign_on_times_s,
        sign_on,
        before=np.empty((limits.max_pieces, BREAK_STATES, *by_task_and_sign_on), np.float32),
        after=np.empty((limits.max_pieces, BREAK_STATES, *by_task_and_sign_on), np.float32),
    )
    by_place = np.argsort(tasks.start_place, kind="stable")
    next_pieces = _NextPieces(
        task=by_place,
        key=tasks.start_place[by_place] * PLACE_STRIDE + tasks.start_s[by_place],
        after_paid_gap=np.empty((BREAK_STATES, *by_task_and_sign_on), np.float32),
        after_break=np.empty(by_task_and_sign_on, np.float32),
    )
    _fill_signing_off(tasks, limits, sign_on_times_s, bounds.after[0])
    for pieces_left in range(1, limits.max_pieces):
        _fill_before(tasks, limits, task_price_s, bounds, pieces_left, next_pieces)
        _fill_after(tasks, limits, bounds, pieces_left, next_pieces)
    return bounds


@inner_kernel
def _raise_to(best: Floats, other: Floats, gain_s: float) -> None:
    """Set `best` to the greater of itself and `other + gain_s`, item by item."""
    gain = np.float32(gain_s)
    for index in range(len(best)):
        best[index] = max(best[index], other[index] + gain)


@kernel
def _possible_sign_ons(tasks: Tasks, limits: DutyLimits, sign_on_times_s: Ints) -> tuple[Ints, Ints]:
    """Return, by task, the start and the end of the range of sign-ons that a duty with that task could have."""
    earliest = np.searchsorted(sign_on_times_s, tasks.start_s - limits.max_spread_s)
    return earliest, np.searchsorted(sign_on_times_s, tasks.end_s, side="right")


@kernel
def _fill_signing_off(tasks: Tasks, limits: DutyLimits, sign_on_times_s: Ints, after: Floats) -> None:
    """Fill `after[break state, task, sign-on]` for a duty that ends with the task: minus the pay that is still due.

    That is the travel to the depot and the premium, and for a duty with no break what it lacks of the guarantee.
    """
    longest_lead_in_s = tasks.travel_s[DEPOT].max() + limits.signing_s  # from signing on to the first task
    for task in range(len(tasks.number)):
        travel_s = tasks.travel_s[tasks.end_place[task], DEPOT]
        for sign_on, sign_on_s in enumerate(sign_on_times_s):
            spread_s = tasks.end_s[task] + travel_s - sign_on_s
            due_s = travel_s + limits.premium * max(spread_s - limits.premium_from_s, 0)
            if spread_s > limits.max_spread_s:
                due_s = np.inf
            needs_break = tasks.end_s[task] - sign_on_s > limits.max_stretch_s + longest_lead_in_s
            after[BREAK_BEHIND, task, sign_on] = -due_s
            after[BREAK_AHEAD, task, sign_on] = -np.inf
            after[NO_BREAK, task, sign_on] = -np.inf if needs_break else -due_s - max(limits.guarantee_s - spread_s, 0)


@kernel
def _fill_before(
    tasks: Tasks,
    limits: DutyLimits,
    task_price_s: Floats,
    bounds: ProfitBounds,
    pieces_left: int,
    next_pieces: _NextPieces,
) -> None:
    """Fill `bounds.before[pieces_left]`, and from it the tables of `next_pieces`.

    before[k, first] = max over the pieces from first to last of (their prices - their time + after[k - 1, last])
    """
    before, after = bounds.before[pieces_left], bounds.after[pieces_left - 1]
    after_paid_gap, after_break = next_pieces.after_paid_gap, next_pieces.after_break
    before[:] = -np.inf
    after_paid_gap[:] = -np.inf
    after_break[:] = -np.inf
    first_sign_on, end_sign_on = _possible_sign_ons(tasks, limits, bounds.sign_on_times_s)
    ranks = len(next_pieces.task)
    for rank in range(ranks - 1, -1, -1):
        first = last = next_pieces.task[rank]
        low, high = first_sign_on[first], end_sign_on[first]
        prices_s = 0.0
        while last >= 0 and tasks.end_s[last] - tasks.start_s[first] <= limits.max_stretch_s:
            prices_s += task_price_s[last]
            profit_s = prices_s - tasks.end_s[last] + tasks.start_s[first]
            for state in range(BREAK_STATES):
                _raise_to(before[state, first, low:high], after[state, last, low:high], profit_s)
            last = tasks.onward[last]

        for state in range(BREAK_STATES):
            _raise_to(after_paid_gap[state, rank], before[state, first], -tasks.start_s[first])
        _raise_to(after_break[rank], before[BREAK_BEHIND, first], 0.0)
        if rank + 1 < ranks and tasks.start_place[next_pieces.task[rank + 1]] == tasks.start_place[first]:
            for state in range(BREAK_STATES):
                _raise_to(after_paid_gap[state, rank], after_paid_gap[state, rank + 1], 0.0)
            _raise_to(after_break[rank], after_break[rank + 1], 0.0)


@inner_kernel
def _first_rank_from(key: Ints, place: int, time_s: int) -> int:
    """Return the rank of the first task that begins at a place at or after a time, or -1 if none does."""
    rank = np.searchsorted(key, place * PLACE_STRIDE + time_s)
    # A task may begin before midnight, at a negative time, so a place's keys lie on both sides of its multiple.
    is_at_place = rank < len(key) and key[rank] < place * PLACE_STRIDE + PLACE_STRIDE // 2
    return int(rank) if is_at_place else -1


@kernel
def _fill_after(
    tasks: Tasks, limits: DutyLimits, bounds: ProfitBounds, pieces_left: int, next_pieces: _NextPieces
) -> None:
    """Fill `bounds.after[pieces_left]` with the better of signing off and going on to another piece.

    after[k, last] = max(after[0, last], max over the tasks that can be reached of (before[k, task] - the gap's pay))
    """
    after = bounds.after[pieces_left]
    after[:] = bounds.after[0]
    key, after_paid_gap, after_break = next_pieces.key, next_pieces.after_paid_gap, next_pieces.after_break
    first_sign_on, end_sign_on = _possible_sign_ons(tasks, limits, bounds.sign_on_times_s)
    places = np.unique(tasks.start_place)
    for last in range(len(tasks.number)):
        low, high = first_sign_on[last], end_sign_on[last]
        end_s = tasks.end_s[last]
        for place in places:
            travel_s = tasks.travel_s[tasks.end_place[last], place]
            rank = _first_rank_from(key, place, end_s + travel_s)
            if rank >= 0:
                for state in range(BREAK_STATES):
                    _raise_to(after[state, last, low:high], after_paid_gap[state, rank, low:high], end_s)
            rank = _first_rank_from(key, place, end_s + travel_s + limits.min_break_s)
            if rank >= 0:
                _raise_to(after[BREAK_AHEAD, last, low:high], after_break[rank, low:high], -travel_s)
