"""Dynamic time warping of a day's fixes onto a way, which judges shape and duration at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel
from pipeline.shuttles.school.fixes import Trace
from pipeline.shuttles.school.ways import Way

STEP_S = 20  # a way is sampled at steps of this long
NOISE_M = 100  # the usual error of a fix
WARP_COST = 0.25  # of each step by which the student is quicker or slower than the way
BEAM = 25  # a match that is this much worse than the best so far is not followed up
FASTEST_PACE = 2.5  # times the way's own; more follows a student who hurries, and tries more matches
DISTANCE_COST = 1.5  # more judges a way by its shape, and less by its duration


class Fit(NamedTuple):
    """How one day's fixes match a way. A lower `misfit` is a closer match."""

    misfit: float
    to_go_s: Floats  # [fix]: the way's own time to school, from the point matched to it


def fits(way: Way, days: Sequence[Trace]) -> list[Fit]:
    """Match each day's fixes to a way, by dynamic time warping."""
    to_go_s = np.arange(math.ceil(way.duration_s / STEP_S), -1, -1) * float(STEP_S)
    steps = way.at(to_go_s)
    day_fits = []
    for day in days:
        shape = len(day.time_s), len(steps)
        matched = np.empty(len(day.time_s), np.int64)
        cost = np.full(shape, np.inf)
        came_from = np.empty(shape, np.int64)
        misfit = _warp(day.points, day.time_s / STEP_S, steps, cost, came_from, matched)
        day_fits.append(Fit(misfit, to_go_s[matched]))
    return day_fits


@kernel
def _warp(fixes: Floats, time: Floats, steps: Floats, cost: Floats, came_from: Ints, matched: Ints) -> float:
    """Match fixes to a way's steps by dynamic time warping with a beam, and return the least total cost.

    cost(i, k) = distance(fix i, step k) + the least of cost(i - 1, j) + warp(k - j, time between the fixes).

    Distance counts by its logarithm, so that a wild fix decides nothing. Lingering at either end is
    free, and a start or an end that the fixes do not show is paid for as a warp.

    Args:
        fixes: [fix, (east, north)].
        time: [fix]: its time, in steps.
        steps: [step, (east, north)]: where the way is after each step.
        cost: [fix, step]: scratch, which must be infinite at first.
        came_from: [fix, step]: scratch.
        matched: [fix]: is filled with the step of each.
    """
    last = len(steps) - 1
    for k in range(last + 1):
        cost[0, k] = WARP_COST * k
    for i in range(len(fixes)):
        least = np.inf
        for k in range(last + 1):
            if cost[i, k] < np.inf:
                east, north = fixes[i, 0] - steps[k, 0], fixes[i, 1] - steps[k, 1]
                cost[i, k] += DISTANCE_COST * math.log(1 + (east * east + north * north) / (NOISE_M * NOISE_M))
                least = min(least, cost[i, k])
        if i + 1 == len(fixes):
            break
        due = time[i + 1] - time[i]
        for j in range(last + 1):
            if cost[i, j] > least + BEAM:
                continue
            for k in range(j, min(j + int(FASTEST_PACE * due) + 1, last) + 1):
                late = 0.0 if j == 0 or k == last else due - (k - j)
                via = cost[i, j] + WARP_COST * max(late, k - j - due)
                if via < cost[i + 1, k]:
                    cost[i + 1, k], came_from[i + 1, k] = via, j
    misfit = np.inf
    for k in range(last + 1):
        if cost[-1, k] + WARP_COST * (last - k) < misfit:
            misfit, matched[-1] = cost[-1, k] + WARP_COST * (last - k), k
    for i in range(len(fixes) - 1, 0, -1):
        matched[i - 1] = came_from[i, matched[i]]
    return misfit
