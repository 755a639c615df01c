"""Today's blocks: the agency's own, and the cheapest ones for any trips that have none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.foundation.memory import remembered
from pipeline.network.depots import find_depots
from pipeline.network.linked_trips import linked_trips
from pipeline.network.paths import find_paths
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks, OwnTurns, own_turns
from pipeline.scheduling.blocks.own import Spans, own_blocks, spans_of
from pipeline.scheduling.blocks.turns import usual_risk
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import RouteRules, Rules

USUAL_LAYOVER_SHARE = 0.08  # of a trip's running time: what blocks that have to be guessed are given, if no rule says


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

    The model binds trams, trains and ferries to today's turns, so that no bus is paid for with their hours. Blocks in
    which no trip may change keep today's turns too.

    Args:
        rules: They say which routes may share buses, and how trips with no block are given one.
        depot_s: The drive to or from the depot, if the agency has no table of depots.
        longest_stand_s: A bus that would stand for longer goes back to the depot.
    """
    network, trips = problem.network, spans_of(problem.published)
    stated = own_blocks(problem.published, problem.berths, pools_of(problem)).block
    depots = find_depots(network, problem.berths, problem.model.empty_running, depot_s)
    pool = integers(rules.by_pattern(network, problem.today)["pool"])
    route, length_m = integers(network.patterns["route_id"].rle_id()), _lengths_m(network)
    turns = _with_links(network, trips, own_turns(network, trips, stated))
    cost_model = BlockCostModel(problem.berths, depots, longest_stand_s, turns, pool, route, length_m)
    today = published_blocks(problem, cost_model, rules, problem.published)
    is_bus = network.is_bus[network.schedule.pattern]
    with_estimates = own_turns(network, trips, today.costed.block)
    turns = turns._replace(
        onward=np.where(is_bus, turns.onward, with_estimates.onward),
        stand_s=np.where(is_bus, turns.stand_s, with_estimates.stand_s),
        is_binding=~is_bus | _is_in_kept_block(problem, rules, stated),
    )
    return replace(cost_model, own=turns), today


@remembered
def _lengths_m(network: Network) -> Floats:
    """Return each pattern's length."""
    return find_paths(network).call_m[network.first_call[1:] - 1]


def _with_links(network: Network, trips: Spans, turns: OwnTurns) -> OwnTurns:
    """Return today's turns, with those marked that riders stay seated through. Trips with no block gain such turns."""
    feed, link = network.schedule, linked_trips(network, trips.source_trip)
    is_free = (turns.onward < 0) & ~np.isin(link, turns.onward[turns.onward >= 0])
    is_linked = (link >= 0) & ((link == turns.onward) | is_free)
    return turns._replace(
        onward=np.where(is_linked, link, turns.onward),
        stand_s=np.where(is_linked, feed.departure_s[link] - feed.arrival_s, turns.stand_s),
        is_linked=is_linked,
    )


def _is_in_kept_block(problem: Problem, rules: Rules, block: Ints) -> Bools:
    """Return, by feed's trip, whether the plan may change no trip of its block, which then stays as it is.

    Args:
        block: By trip of today's: the agency's block, or -1.
    """
    trips, is_kept = problem.published.trips, np.zeros(problem.network.schedule.trips, np.bool_)
    may_change = problem.plannable[trips.pattern] & rules.is_in_hours(trips.departure_s)
    may_change |= rules.by_pattern(problem.network, problem.today)["layover_binds"].to_numpy()[trips.pattern]
    is_kept[trips.source_trip] = (block >= 0) & ~np.isin(block, block[may_change]) & rules.own_turns
    return is_kept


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
        if problem.model.is_learned and rules.own_turns and not rules.layover_binds:
            rules = replace(rules, network=rules.network.model_copy(update={"min_layover_share": USUAL_LAYOVER_SHARE}))
        cheapest = Blocker(problem, cost_model, rules).cheapest(loose, usual_risk(problem, loose))
        block[has_none] = len(block) + cheapest.block
    return PublishedBlocks(cost_model.cost(trips, block), joined, int(has_none.sum()))
