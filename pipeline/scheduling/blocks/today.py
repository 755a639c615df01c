"""Today's blocks: the agency's own, and the cheapest ones for any trips that have none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Ints, integers
from pipeline.network.depots import find_depots
from pipeline.network.service import Service
from pipeline.scheduling.blocks.cheapest import Blocker, usual_risk
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks, OwnTurns, own_turns
from pipeline.scheduling.blocks.own import Spans, own_blocks, spans_of
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import RouteRules, Rules


class PublishedBlocks(NamedTuple):
    """A published service's blocks, and how they were come by."""

    costed_blocks: CostedBlocks
    joined: int  # the feed's blocks that plainly continue another
    estimated: int  # the trips that had no block


def cost_model_of(problem: Problem, depot_s: int, longest_stand_s: int) -> BlockCostModel:
    """The problem's depots and terminals, with the turns of the agency's blocks."""
    network, service = problem.network, problem.published
    turns = own_turns(
        spans_of(service), own_blocks(service, problem.berths, pools_of(problem)).block, network.schedule.trips
    )
    return BlockCostModel(
        problem.berths, find_depots(network, problem.berths, problem.empty_running, depot_s), longest_stand_s, turns
    )


def keeping_other_modes(problem: Problem, cost_model: BlockCostModel, today: CostedBlocks) -> BlockCostModel:
    """Trams, trains and ferries keep today's turns, so that no bus is paid for with their hours, or they with its."""
    trips, network = spans_of(problem.published), problem.network
    is_bus = network.patterns["is_bus"].to_numpy()[network.schedule.pattern]
    todays = own_turns(trips, today.block, network.schedule.trips)
    turns = OwnTurns(*(np.where(is_bus, own, other) for own, other in zip(cost_model.own, todays, strict=True)))
    return replace(cost_model, own=turns, keeps_other_modes=True)


def pools_of(problem: Problem) -> Ints:
    """For each pattern, a number that stands for its operator and its mode."""
    return integers(Rules(RouteRules(), 0).by_pattern(problem.network, problem.today)["pool"])


def as_blocked(problem: Problem, cost_model: BlockCostModel, rules: Rules, service: Service) -> PublishedBlocks:
    """The blocks of any published service of the problem's network."""
    trips, (block, joined) = spans_of(service), own_blocks(service, problem.berths, pools_of(problem))
    if (free := block < 0).any():
        some = Spans(*(column[free] for column in trips))
        block[free] = len(block) + Blocker(problem, cost_model, rules).cheapest(some, usual_risk(problem, some)).block
    return PublishedBlocks(cost_model.cost(trips, block), joined, int(free.sum()))
