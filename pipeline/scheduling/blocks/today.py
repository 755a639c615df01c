"""Today's blocks: the agency's own, and the cheapest ones for any trips that have none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.memory import remembered
from pipeline.network.depots import find_depots
from pipeline.network.service import Service
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks, OwnTurns, own_turns
from pipeline.scheduling.blocks.own import Spans, own_blocks, spans_of
from pipeline.scheduling.blocks.turns import usual_risk
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import RouteRules, Rules


class PublishedBlocks(NamedTuple):
    """A published service's blocks, and how they were come by."""

    costed: CostedBlocks
    joined: int  # the feed's blocks that plainly continue another
    estimated: int  # the trips that had no block


@remembered
def cost_today(
    problem: Problem, rules: Rules, depot_s: int, longest_stand_s: int
) -> tuple[BlockCostModel, PublishedBlocks]:
    """Return the cost model for all of a problem's timetables, and today's blocks as it costs them.

    The model binds trams, trains and ferries to today's turns, so that no bus is paid for with their hours.

    Args:
        rules: They say which routes may share buses, and how trips with no block are given one.
        depot_s: The drive to or from the depot, if the agency has no table of depots.
        longest_stand_s: A bus that would stand for longer goes back to the depot.
    """
    network, trips = problem.network, spans_of(problem.published)
    stated = own_blocks(problem.published, problem.berths, pools_of(problem)).block
    depots = find_depots(network, problem.berths, problem.model.empty_running, depot_s)
    pool = integers(rules.by_pattern(network, problem.today)["pool"])
    cost_model = BlockCostModel(problem.berths, depots, longest_stand_s, own_turns(network, trips, stated), pool)
    today = published_blocks(problem, cost_model, rules, problem.published)
    is_bus = network.is_bus[network.schedule.pattern]
    with_estimates = own_turns(network, trips, today.costed.block)
    turns = OwnTurns(
        onward=np.where(is_bus, cost_model.own.onward, with_estimates.onward),
        stand_s=np.where(is_bus, cost_model.own.stand_s, with_estimates.stand_s),
        is_binding=~is_bus,
    )
    return replace(cost_model, own=turns), today


def pools_of(problem: Problem) -> Ints:
    """Return, by pattern, a number that stands for its operator and its mode."""
    return integers(Rules(RouteRules(), deadhead_m=0).by_pattern(problem.network, problem.today)["pool"])


def published_blocks(problem: Problem, cost_model: BlockCostModel, rules: Rules, service: Service) -> PublishedBlocks:
    """Cost the blocks that a service states, after giving the cheapest ones to its trips that have none.

    Args:
        rules: Those that the new blocks keep.
        service: Any timetable on the problem's network.
    """
    trips, (block, joined) = spans_of(service), own_blocks(service, problem.berths, pools_of(problem))
    has_none = block < 0
    if has_none.any():
        loose = Spans(*(column[has_none] for column in trips))
        cheapest = Blocker(problem, cost_model, rules).cheapest(loose, usual_risk(problem, loose))
        block[has_none] = len(block) + cheapest.block
    return PublishedBlocks(cost_model.cost(trips, block), joined, int(has_none.sum()))
