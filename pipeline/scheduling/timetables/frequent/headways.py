"""Which gaps between a pattern's departures its rules allow, and what each allowed gap costs.

Tables here are by [slot - first_slot, gap], for a departure in that slot that comes `gap` slots after the one before.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, kernel
from pipeline.foundation.clock import clock_text
from pipeline.foundation.errors import InputError
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.pulses import is_in_pulse
from pipeline.scheduling.rules import CLOCK_FACE_MINUTES, Rules
from pipeline.scheduling.timetables.frequent.gains import WAITS

# The mean loads, as shares of capacity, at which a trip is never overloaded and always is. Loads vary, so a trip that
# is under capacity on average is over it on some days.
ROOMY, FULL = 0.7, 1.1
OVERLOAD_SLOPE = 0.3  # for each busload over capacity; more evens out overloads that cannot be avoided, at longer waits
EVENNESS = 1e-6  # on the square of each gap: too small to cost a rider anything, it evens out hours with no riders


class HeadwayRules(NamedTuple):
    """One pattern's rules on its span of service and its headways."""

    first_slot: int  # of its first bus
    last_slot: int  # of its last bus
    min_headway_s: int
    max_headway_s: int
    clock_face: bool
    departure_s: Ints  # [slot]: the time at which that slot's bus leaves
    todays_departure_s: Ints  # [trip], ascending: a gap among these that is over `max_headway_s` may stay


def headway_rules_of(problem: Problem, rules: Rules, patterns: list[int]) -> dict[int, HeadwayRules]:
    """Return the rules of some patterns, by pattern.

    Args:
        patterns: The numbers of the patterns that are planned.

    Raises:
        InputError: If a stated last bus is before the first, or later than any slot.
    """
    table = rules.by_pattern(problem.network, problem.today)
    todays_departure_s = problem.today.departure_s
    by_pattern = {}
    for pattern in patterns:
        row = table.row(pattern, named=True)
        if (row["first_bus"] or 0) > (row["last_bus"] or np.inf) or row["last_s"] // 60 >= problem.slots:
            raise InputError(
                f"route {row['route_id']} cannot have its first_bus and last_bus as stated: "
                "the last must follow the first, and be within two hours of today's latest trip."
            )
        by_pattern[pattern] = HeadwayRules(
            first_slot=row["first_s"] // 60,
            last_slot=row["last_s"] // 60,
            min_headway_s=row["min_headway_s"],
            max_headway_s=row["max_headway_s"],
            clock_face=row["clock_face"],
            departure_s=problem.departure_s[pattern],
            todays_departure_s=todays_departure_s[problem.first_trip[pattern] : problem.first_trip[pattern + 1]],
        )
    return by_pattern


def required_slots(problem: Problem, rules: Rules) -> dict[int, Ints]:
    """Return, for each pattern that has any, the slots of today's trips that are pinned or in a pulse, ascending."""
    today = problem.published.trips
    must_stay = problem.network.trips["trip_id"].is_in(list(rules.pinned)).to_numpy()[today.source_trip]
    if rules.keep_pulses:
        must_stay = must_stay | is_in_pulse(problem, today.pattern, today.departure_s)
    pattern, slot = today.pattern[must_stay], today.departure_s[must_stay] // 60
    return {number: np.unique(slot[pattern == number]) for number in np.unique(pattern).tolist()}


def bar_gaps_over(barred: Floats, required: Ints) -> None:
    """Bar each gap that would pass over a required departure, in a table from `barred_gaps`.

    Args:
        required: Their rows in the table, ascending.
    """
    rows = np.arange(len(barred))
    last_required = np.append(0, required)[np.searchsorted(required, rows)].clip(0)  # by row: the latest before it
    barred[np.arange(barred.shape[1]) > (rows - last_required)[:, None]] = np.inf


def conflict_message(route_id: str, rules: HeadwayRules) -> str:
    """Return the error message for a pattern whose rules no departures can keep."""
    named = [f"min_headway_s = {rules.min_headway_s}", f"max_headway_s = {rules.max_headway_s}"]
    if rules.clock_face:
        named.append("clock_face")
    return (
        f"the rules cannot all hold on route {route_id}, with any fleet: no trips from its first_bus at "
        f"{clock_text(rules.first_slot * 60)} to its last_bus at {clock_text(rules.last_slot * 60)} "
        f"keep {' and '.join(named)}, with any pinned trips and pulses."
    )


@kernel
def barred_gaps(rules: HeadwayRules) -> Floats:
    """Return a [slot - first_slot, gap] table of costs: 0 where the rules allow that gap, and infinity elsewhere.

    A gap over `max_headway_s` is allowed if it is no longer than today's gap at its midpoint. Under `clock_face`, a
    gap is whole hours, or else it is one of `CLOCK_FACE_MINUTES` and ends a multiple of itself after the first bus.
    The gap before the last bus is exempt from `clock_face`.
    """
    todays_s = rules.todays_departure_s
    widest_s = rules.max_headway_s
    for trip in range(1, len(todays_s)):
        widest_s = max(widest_s, todays_s[trip] - todays_s[trip - 1])
    span = rules.last_slot - rules.first_slot + 1
    gaps = min(widest_s // 60 + 2, span)  # from 0, and one more as a slot's bus may leave at any second of its minute
    barred = np.full((span, gaps), np.inf, np.float32)
    for row in range(span):
        slot = rules.first_slot + row
        next_today = len(todays_s)  # today's first trip at or after the gap's midpoint
        for gap in range(1, min(gaps, row + 1)):
            gap_s = rules.departure_s[slot] - rules.departure_s[slot - gap]
            is_allowed = gap_s >= rules.min_headway_s
            if gap_s > rules.max_headway_s:
                midpoint_s = rules.departure_s[slot] - gap_s // 2
                while next_today > 0 and todays_s[next_today - 1] >= midpoint_s:
                    next_today -= 1
                is_excused = 0 < next_today < len(todays_s) and gap_s <= todays_s[next_today] - todays_s[next_today - 1]
                is_allowed = is_allowed and is_excused
            if rules.clock_face and slot < rules.last_slot and gap % 60:
                is_allowed = is_allowed and gap in CLOCK_FACE_MINUTES and row % gap == 0
            if is_allowed:
                barred[row, gap] = 0
    return barred


@kernel
def crowding(load: float) -> float:
    """Return how crowded a trip counts as, given its mean peak load as a share of capacity.

    That is about its chance of an overload, a smoothstep from `ROOMY` to `FULL`, plus a charge for load over capacity.
    """
    rise = min(max((load - ROOMY) / (FULL - ROOMY), 0.0), 1.0)
    return rise * rise * (3 - 2 * rise) + OVERLOAD_SLOPE * max(load - 1, 0.0)


@kernel
def pair_costs(barred: Floats, gain: Floats, loads: Floats, crowding_price: float, relief: Floats) -> Floats:
    """Return the cost of each departure by the gap before it: its crowding, less its gain to riders.

    Args:
        barred: [slot - first_slot, gap], from `barred_gaps`. The result has the same shape.
        gain: [slot - first_slot, gap]: the cost of waiting that the departure saves. The last gap stands for longer.
        loads: [slot - first_slot, gap]: its peak load as a share of capacity. The last gap stands for longer.
        crowding_price: The cost of one overloaded trip.
        relief: [slot - first_slot]: the crowding that other patterns are spared for each busload that boards this
            one. Without this credit, a bus would dodge crowding by running just behind a rival.
    """
    costs = np.empty(barred.shape)
    for row in range(len(costs)):
        for gap in range(barred.shape[1]):
            column = min(gap, WAITS - 1)
            load = loads[row, column]
            crowding_cost = crowding_price * (crowding(load) - relief[row] * load)
            costs[row, gap] = barred[row, gap] - gain[row, column] + crowding_cost + EVENNESS * gap * gap
    return costs
