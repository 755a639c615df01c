"""Chooses which of a trip's reported stop visits to believe: the longest chain that a bus could have driven.

This is a weighted longest increasing subsequence. Each stop that the chain reaches is worth 1.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, kernel

CLOCK_SLACK_S = 60  # times may be rounded to minutes, and the zones of two close stops may overlap
FASTEST_M_PER_S = 35.0  # in a straight line, unless the timetable itself is nearly as fast
LEAST_SCHEDULED_SHARE = 0.5  # of its scheduled time, in which a stretch can be driven whatever the map says
REPEAT_WORTH = 0.1  # of a further report at the same stop, as when the doors open twice
HALF_COST_JUMP_S = 600.0  # the change of delay that costs half a stop; no change costs a whole one by this rule
LONGEST_JUMP_S = 1800  # a greater change of delay costs one stop more, so that a lone report cannot make it
OVERLAP_COST = 1.5  # of changing to a bus that also served earlier stops, so that two whole runs are not mixed


class Candidates(NamedTuple):
    """Pairs of a report and a row of the service that it could be, sorted by trip and arrival. All are by pair."""

    report: Ints
    row: Ints
    arrival_s: Ints
    departure_s: Ints
    due_s: Ints
    delay_s: Ints
    x_m: Floats  # of the stop; NaN if it has no place
    y_m: Floats
    bus: Ints  # a number for the vehicle, or -1 if the report names none
    bus_first_row: Ints  # the first row of this trip that the vehicle reported
    bus_last_row: Ints  # and the last


@kernel
def best_chains(candidates: Candidates, first: Ints) -> Bools:
    """Return whether each pair is in its trip's best chain, by dynamic programming.

        best[j] = max(1, best[k] + gain(k, j) for each earlier pair k of the trip)

    Args:
        first: By trip, and one more: where its pairs begin.
    """
    best = np.ones(len(candidates.row))
    previous = np.full(len(best), -1)
    is_chosen = np.zeros(len(best), np.bool_)
    for trip in range(len(first) - 1):
        last = -1
        for here in range(first[trip], first[trip + 1]):
            for source in range(here - 1, first[trip] - 1, -1):
                if best[source] + 1 > best[here]:  # no step gains more than 1
                    total = best[source] + _step_gain(candidates, source, here)
                    if total > best[here]:
                        best[here], previous[here] = total, source
            if last < 0 or best[here] > best[last]:
                last = here
        while last >= 0:
            is_chosen[last] = True
            last = previous[last]
    return is_chosen


@kernel
def _step_gain(candidates: Candidates, then: int, now: int) -> float:
    """Return what a chain gains by going from one pair to a later one, or -inf if no bus could."""
    if candidates.row[now] < candidates.row[then] or candidates.report[now] == candidates.report[then]:
        return -np.inf
    is_repeat = candidates.row[now] == candidates.row[then]
    if not is_repeat:
        most_s = candidates.arrival_s[now] - candidates.departure_s[then] + CLOCK_SLACK_S
        apart_m = np.hypot(candidates.x_m[now] - candidates.x_m[then], candidates.y_m[now] - candidates.y_m[then])
        scheduled_s = candidates.due_s[now] - candidates.due_s[then]
        if most_s < 0 or (apart_m > FASTEST_M_PER_S * most_s and most_s < LEAST_SCHEDULED_SHARE * scheduled_s):
            return -np.inf
    jump_s = abs(candidates.delay_s[now] - candidates.delay_s[then])
    gain = (REPEAT_WORTH if is_repeat else 1.0) - jump_s / (jump_s + HALF_COST_JUMP_S)
    if jump_s > LONGEST_JUMP_S:
        gain -= 1.0
    changes_bus = candidates.bus[now] != candidates.bus[then] and min(candidates.bus[now], candidates.bus[then]) >= 0
    if changes_bus and candidates.bus_first_row[now] < candidates.bus_last_row[then]:
        gain -= OVERLAP_COST
    return float(gain)
