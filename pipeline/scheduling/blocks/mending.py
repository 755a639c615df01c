"""Blocks for a timetable that is mostly today's: today's own where they can still be driven, and new ones elsewhere."""

import math

import numpy as np

from pipeline.foundation.arrays import Bools, Ints
from pipeline.network.service import Service
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.costs import CostedBlocks
from pipeline.scheduling.blocks.own import Spans, spans_of
from pipeline.scheduling.blocks.turns import usual_risk
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.swaps import successors, whole_swap


def mended_blocks(blocker: Blocker, todays_blocks: CostedBlocks, service: Service) -> CostedBlocks:
    """Keep each of today's blocks that can still be driven, and block the other trips afresh.

    If that is over the budget, the changed routes' other blocks are opened too. The result stands only if it needs
    fewer buses beyond the fleet, or as many and is within the bus hours.

    Args:
        blocker: Has the problem, and the rules that new turns keep.
        todays_blocks: Those of the problem's published timetable.
        service: The timetable to block.
    """
    today, trips = blocker.problem.published, spans_of(service)
    successor, swap = successors(today.trips, service.trips), whole_swap(today, service)
    stays = successor >= 0
    # An added trip starts as a block of its own.
    block = todays_blocks.block.max() + 1 + np.arange(service.trips.trips)
    block[successor[stays]] = todays_blocks.block[stays]
    present = np.full(len(block), -1)
    present[successor[stays]] = np.append(successor, -1)[todays_blocks.onward[stays]]

    must_open = _has_broken_turn(blocker, trips, block, present, swap.comes) | (block > todays_blocks.block.max())
    least = _blocked_afresh(blocker, trips, block, present, must_open)
    if not any(excess := _excess(least, blocker.rules)):
        return least
    changed_patterns = np.append(today.trips.pattern[swap.goes], trips.pattern[swap.comes])
    is_on_changed_route = np.isin(blocker.route[trips.pattern], blocker.route[changed_patterns])
    wider = _blocked_afresh(blocker, trips, block, present, must_open | is_on_changed_route)
    return wider if _excess(wider, blocker.rules) < excess else least


def _has_broken_turn(blocker: Blocker, trips: Spans, block: Ints, present: Ints, is_changed: Bools) -> Bools:
    """Return, by trip, whether its bus can no longer go on as it does today.

    Args:
        block: By trip: today's.
        present: By trip: the one that follows it today, or -1.
        is_changed: By trip. A turn between two trips that are as they were is never broken.
    """
    blocks = blocker.cost_model.cost(trips, block)
    stand_s = trips.departure_s[blocks.onward] - trips.arrival_s
    is_too_short = (is_changed | is_changed[blocks.onward]) & (stand_s < blocker.least_stands_s(trips, blocks))
    return np.asarray((blocks.onward >= 0) & ((blocks.onward != present) | is_too_short))


def _blocked_afresh(blocker: Blocker, trips: Spans, block: Ints, present: Ints, opens: Bools) -> CostedBlocks:
    """Return the blocks, with the cheapest new ones in place of some.

    Args:
        block: By trip.
        present: By trip: the one that follows it today, or -1. The new blocks prefer those turns.
        opens: By trip: whether its whole block is to be made afresh.
    """
    loose, block = np.flatnonzero(np.isin(block, block[opens])), block.copy()
    if len(loose):
        place = np.full(len(block) + 1, -1)  # by trip: where it is among the loose ones. The last entry is for -1.
        place[loose] = np.arange(len(loose))
        spans = Spans(*(column[loose] for column in trips))
        cheapest = blocker.cheapest(spans, usual_risk(blocker.problem, spans), present=place[present[loose]])
        block[loose] = block.max() + 1 + cheapest.block
    return blocker.cost_model.cost(trips, block)


def _excess(blocks: CostedBlocks, rules: Rules) -> tuple[int, bool]:
    """Return how many buses some blocks need beyond the fleet, and whether they are over the bus hours."""
    return max(blocks.buses - (rules.fleet or blocks.buses), 0), blocks.bus_hours > (rules.bus_hours or math.inf)
