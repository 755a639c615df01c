"""The limits that the papers state for each route and each terminal."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field, NonNegativeInt

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.settings import Settings
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.rules import check_route_ids


class RouteLimit(Settings):
    """`routes.ID`: the departures of each of one route's patterns."""

    departures: int = Field(ge=1, le=1440)


class TerminalLimit(Settings):
    """`terminals.STOP`: the buses that start the day at one terminal."""

    buses: NonNegativeInt


def departures_by_route(routes: Mapping[str, RouteLimit]) -> dict[str, int]:
    """As `Rules` has them."""
    return {route_id: limit.departures for route_id, limit in routes.items()}


def quotas(problem: Problem, routes: Mapping[str, RouteLimit], usual: Ints | int) -> Ints:
    """The departures of each pattern: its route's, or else the usual."""
    check_route_ids(list(routes), problem.network, "routes")
    stated = integers(problem.network.patterns["route_id"].replace_strict(departures_by_route(routes), default=0))
    return np.where(stated > 0, stated, usual)


def stated_buses(problem: Problem, terminals: Mapping[str, TerminalLimit]) -> list[tuple[Ints, int]]:
    """The berths that each of these stops or stations stands for, with its buses."""
    places, found = problem.network.stops[problem.berths.stop], []
    starts = np.isin(np.arange(places.height), problem.berths.start[problem.plannable])
    for stop_id, limit in terminals.items():
        berths = np.flatnonzero(
            starts & ((places["stop_id"] == stop_id) | places["parent_station"].eq_missing(stop_id)).to_numpy()
        )
        if not len(berths):
            known = nearest(stop_id, places["stop_id"].filter(starts))
            raise InputError(f"terminals names stop {stop_id!r}, at which no route that is planned begins{known}.")
        found.append((berths, limit.buses))
    return found
