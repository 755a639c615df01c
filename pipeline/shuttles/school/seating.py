"""Who rides which bus, exactly. Searches use `RouteGraph.allocate`, which is quicker and nearly as good."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, sparse

from pipeline.foundation.arrays import integers
from pipeline.shuttles.school.graph import Allocation, Route, RouteGraph, pool


def seat(graph: RouteGraph, routes: Sequence[Route], seats: int) -> Allocation:
    """Return the allocation that saves most, by linear programming.

    It is a transportation problem, so the simplex method's answer is whole.

    Args:
        seats: Of each route's bus.
    """
    offers, route = pool([graph.offer(route) for route in routes])
    taken = integers([])
    if len(route):
        # A variable for each item offered. A row for each student, who takes one at most, and then one for each bus.
        entries = np.r_[offers.student, graph.students + route], np.tile(np.arange(len(route)), 2)
        uses = sparse.csr_array((np.ones(2 * len(route)), entries), shape=(graph.students + len(routes), len(route)))
        limits = np.r_[np.ones(graph.students), np.full(len(routes), seats)]
        taken = np.flatnonzero(optimize.linprog(-offers.saving_s, uses, limits, method="highs-ds").x > 0.5)
    return Allocation.of(graph.students, offers, route, taken)


def settle(graph: RouteGraph, routes: Sequence[Route], seats: int) -> tuple[list[Route], Allocation]:
    """Seat the students, and drop the stops and routes that none of them uses.

    Args:
        seats: Of each route's bus.

    Returns:
        The routes that are left, the longest first, and the allocation to them.
    """
    while True:
        routes = sorted(filter(None, routes), key=lambda route: (-graph.duration_s(route), route))
        allocation = seat(graph, routes, seats)
        boardings = set(zip(allocation.route.tolist(), allocation.stop.tolist(), strict=True))
        used = [tuple(stop for stop in route if (bus, stop) in boardings) for bus, route in enumerate(routes)]
        if used == routes:
            return used, allocation
        routes = used
