"""The limits that the papers state for each route and each terminal."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field, NonNegativeInt

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.settings import Settings
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import check_route_ids

DAY_MINUTES = 1440  # a pattern leaves once a minute at most, so this bounds its departures


class RouteLimit(Settings):
    """`routes.ID`: the departures of each of one route's patterns."""

    departures: int = Field(ge=1, le=DAY_MINUTES)


class TerminalLimit(Settings):
    """`terminals.STOP`: the buses that start the day at one terminal."""

    buses: NonNegativeInt


def departures_by_route(routes: Mapping[str, RouteLimit]) -> dict[str, int]:
    """Return the stated number of departures by route id, as `Rules.route_departures` takes it."""
    return {route_id: limit.departures for route_id, limit in routes.items()}


def quotas(problem: Problem, routes: Mapping[str, RouteLimit], default: Ints | int) -> Ints:
    """Return how many departures each pattern is to have, by [pattern].

    Args:
        routes: The limits that are stated, by route id. An unknown id raises an `InputError`.
        default: The departures of the patterns of all other routes: one number, or one by [pattern].
    """
    check_route_ids(list(routes), problem.network, "routes")
    route_ids = problem.network.patterns["route_id"]
    stated = integers(route_ids.replace_strict(departures_by_route(routes), default=0))
    return np.where(stated > 0, stated, default)


def stated_buses(problem: Problem, terminals: Mapping[str, TerminalLimit]) -> list[tuple[Ints, int]]:
    """Return, for each stop or station in `terminals`, its berths where a plannable pattern begins, and its buses."""
    berth_stops = problem.network.stops[problem.berths.stop]
    is_start = np.isin(np.arange(berth_stops.height), problem.berths.start[problem.plannable])
    berths_and_buses = []
    for stop_id, limit in terminals.items():
        is_named = (berth_stops["stop_id"] == stop_id) | berth_stops["parent_station"].eq_missing(stop_id)
        berths = np.flatnonzero(is_start & is_named.to_numpy())
        if not len(berths):
            hint = nearest(stop_id, berth_stops["stop_id"].filter(is_start))
            raise InputError(f"terminals names stop {stop_id!r}, at which no route that is planned begins{hint}.")
        berths_and_buses.append((berths, limit.buses))
    return berths_and_buses
