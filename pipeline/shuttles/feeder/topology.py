"""Ning's Algorithm 2: which legs are worth driving.

The first phase drops the legs that matter little both to waits and to ridership. The second breaks
each loop that has no start in it. The paper's graph may strand a station, so here every station keeps
its leg from the nearest start and its leg to the hub.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from pipeline.foundation.arrays import Bools, Floats
from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.problem import FeederProblem, Order
from pipeline.shuttles.feeder.queues import Queues

FLOW_UNITS = 2**28  # SciPy's flows are 32-bit integers


def extract_topology(problem: FeederProblem) -> Bools:
    """Return whether a line may use each leg, as [from station, to station]."""
    area = problem.area
    queues = Queues(problem.orders)
    waits = np.array([_waits_s(queues.at[station], problem.limits.max_wait_s) for station in range(len(area.ids))])
    riders = np.array([len(queues.at[station]) for station in range(len(area.ids))])
    is_leg = ~np.eye(len(area.ids), dtype=np.bool_)
    is_leg[area.hub] = False
    per_meter = is_leg / np.maximum(area.usual_m, 1)
    time_flow = (waits @ entropy_weights(waits[area.pickups]))[:, None] * per_meter  # equation 10
    rider_flow = riders[:, None] * per_meter  # equation 11

    kept = is_leg & ((time_flow >= _threshold(time_flow, area)) | (rider_flow >= _threshold(rider_flow, area)))
    for station in area.pickups:
        start = area.nearest_start(station)
        kept[start, station] = start != station
        kept[station, area.hub] = True
    return without_loops(kept, spared=area.starts)


def _waits_s(queue: Sequence[Order], max_wait_s: int) -> tuple[float, float]:
    """Return a station's mean and longest wait, under buses that come as late as they may. Orders record no waits."""
    waits_s, bus_s = [], -1
    for order in queue:
        if order.arrival_s > bus_s:
            bus_s = order.arrival_s + max_wait_s
        waits_s.append(bus_s - order.arrival_s)
    return (sum(waits_s) / len(waits_s), max(waits_s)) if waits_s else (0, 0)


def entropy_weights(indicators: Floats) -> Floats:
    """Weigh indicators by the entropy weight method: the more one tells the stations apart, the more it weighs.

    Args:
        indicators: [station, indicator]: values that are not negative.

    Returns:
        A weight for each indicator. They sum to 1.
    """
    shares = (indicators + 1e-9) / (indicators + 1e-9).sum(axis=0)
    divergence = np.log(len(shares)) + (shares * np.log(shares)).sum(axis=0)
    divergence = divergence.round(9) + 1e-12  # so that columns which tell nothing weigh alike
    weights: Floats = divergence / divergence.sum()
    return weights


def _threshold(capacity: Floats, area: Area) -> float:
    """Return the maximum flow from the starts to the hub, shared among the legs into the hub.

    The paper derives its thresholds from that flow, and does not say how.
    """
    if not capacity.any():
        return np.inf
    scale = FLOW_UNITS / capacity.sum()
    source = len(capacity)  # an extra node, which feeds every start
    graph = np.pad(capacity * scale, (0, 1)).astype(np.int32)
    graph[source, area.starts] = FLOW_UNITS
    return float(maximum_flow(csr_array(graph), source, area.hub).flow_value / scale / len(area.pickups))


def without_loops(legs: Bools, spared: Sequence[int]) -> Bools:
    """Break every loop by depth-first search, cutting each at its best connected station (Ning's Assumption 1).

    Args:
        legs: [from station, to station]: whether there is a leg. The result is a copy with fewer.
        spared: The stations whose loops may stay.
    """
    legs = legs.copy()
    is_open = np.ones(len(legs), np.bool_)  # may yet be in a loop that is to be broken
    is_open[list(spared)] = False
    while is_open.any():
        path = [int(is_open.argmax())]
        while path:
            onward = np.flatnonzero(legs[path[-1]] & is_open)
            if not len(onward):
                is_open[path.pop()] = False
            elif onward[0] not in path:
                path.append(int(onward[0]))
            else:
                tail, head = _weakest_leg(legs, path[path.index(onward[0]) :])
                legs[tail, head] = False
                del path[path.index(tail) + 1 :]
    return legs


def _weakest_leg(legs: Bools, loop: list[int]) -> tuple[int, int]:
    """Return the (from, to) to cut: the loop's leg out of, or into, its station with the most legs that way."""
    leaving, entering = legs[loop].sum(axis=1), legs[:, loop].sum(axis=0)
    place = int(np.maximum(leaving, entering).argmax())
    if leaving[place] >= entering[place]:
        return loop[place], loop[(place + 1) % len(loop)]
    return loop[place - 1], loop[place]
