"""Felt time: how long a journey seems to its rider, who minds waiting more than riding."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, inner_kernel, kernel
from pipeline.simulation.day import PATIENCE_S, SimulatedDay
from pipeline.simulation.intentions import Intentions
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.operation import Operation

STRANDED_S = 3 * 3600.0  # what a journey that is given up costs, and the most that any does


class Felt(NamedTuple):
    """How each journey went. Every array is [draw, journey], and NaN where its figure does not apply."""

    felt_s: Floats
    wait_s: Floats  # at the first stop. A rider who gives up there has waited for `PATIENCE_S`.
    transfer_wait_s: Floats  # at the others that its rider reached
    ride_s: Floats  # for a journey that was completed
    missed_connection: Floats  # 1 or 0, for a rider who counted on one
    left_behind: Floats  # 1 if a full bus passed its rider, or 0
    stranded: Floats  # 1 if its rider gave up, or 0


@kernel
def planning_cost_s(plans_above_s: float, margin_s: float) -> float:
    """Return the bother of planning a journey: what leaves a rider indifferent to planning at their own limit.

    Args:
        plans_above_s: The headway above which they plan.
        margin_s: How early they then come.
    """
    return max(plans_above_s - margin_s, 0.0) ** 2 / (2 * plans_above_s)


@inner_kernel
def record_felt(
    buses: Operation, journeys: Journeys, intentions: Intentions, day: SimulatedDay, wait_weight: float, felt: Felt
) -> None:
    """Write down how each journey of a simulated day went.

    Felt time is the time aboard, plus `wait_weight` times the time at stops, plus the time by which the journey was put
    off or brought forward, plus the bother of planning.

    Args:
        felt: This day's part of each array, by journey. It comes full of NaN.
    """
    for journey in range(len(journeys.wanted_s)):
        first, end = journeys.first_leg[journey], journeys.first_leg[journey + 1]
        waits_s, ride_s, has_missed, was_passed = 0.0, 0.0, False, False
        for leg in range(first, end):
            on = day.on[leg]
            was_passed |= day.was_passed[leg]
            has_missed |= on < 0 or buses.due_s[on] > intentions.counts_on_s[leg]
            if on >= 0:
                boards_s = max(day.arrived_s[on], day.ready_s[leg])
                waits_s = waits_s + boards_s - day.ready_s[leg]
                ride_s = ride_s + day.arrived_s[day.off[leg]] - boards_s
            else:
                waits_s += PATIENCE_S
            if leg == first:
                felt.wait_s[journey] = waits_s
            else:
                felt.transfer_wait_s[journey] = waits_s - felt.wait_s[journey]
            if on < 0:
                break
        if np.isfinite(intentions.counts_on_s[end - 1]):
            felt.missed_connection[journey] = has_missed
        is_stranded = day.on[end - 1] < 0
        felt.left_behind[journey], felt.stranded[journey] = was_passed, is_stranded
        if is_stranded:
            felt.felt_s[journey] = STRANDED_S
            continue
        felt_s = ride_s + wait_weight * waits_s + abs(intentions.comes_s[journey] - journeys.wanted_s[journey])
        if intentions.plans[journey]:
            felt_s += planning_cost_s(journeys.plans_above_s[journey], journeys.margin_s[journey])
        felt.felt_s[journey], felt.ride_s[journey] = min(felt_s, STRANDED_S), ride_s
