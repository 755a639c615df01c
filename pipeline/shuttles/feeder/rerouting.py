"""Plans the riders of a few tours afresh, as a vehicle routing problem with time windows.

The hub is the depot, and the drive to a start is folded into the arc that leaves it. A client is a
party: riders of one visit who stay together. Parties are cut anew each time, so any rider may move.
PyVRP knows one travel time for a leg, and gets the slowest of the period.
"""

import random
import warnings
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import pyvrp
from pyvrp.exceptions import PenaltyBoundWarning
from pyvrp.search import PerturbationParams
from pyvrp.stop import MaxIterations

from pipeline.foundation.arrays import Ints
from pipeline.shuttles.feeder.problem import FeederProblem
from pipeline.shuttles.feeder.tours import METERS_PER_SECOND_OUT, Tour, Visit

CUT_SHARE = 0.15  # of the gaps between two riders of a visit; more lets riders move more freely, and slows PyVRP
USUAL_SEATS = 18  # a larger bus is cut less often, so that its parties are no more in number
FORBIDDEN_M = 10**7  # longer than any plan, so an arc of this length is never taken
SHORT_SEARCH = pyvrp.SolveParams(  # the defaults suit runs a thousand times as long
    ils=pyvrp.IteratedLocalSearchParams(history_length=5), perturbation=PerturbationParams(1, 10)
)


class _Period(NamedTuple):
    """One distance and one drive time for each leg in a period. From the hub, they go by way of a start."""

    meters: Ints  # [from station, to station]
    seconds: Ints  # [from station, to station]
    best_start: dict[int, int]  # by station: the start that is cheapest to reach it by


def reroute(problem: FeederProblem, tours: Sequence[Tour], iterations: int, rng: random.Random) -> list[Tour]:
    """Have PyVRP find other tours for the same riders. The caller judges whether they are better.

    Args:
        tours: The tours to start from. They are returned if nothing feasible is found.
        iterations: Of PyVRP's search.
    """
    cut_share = CUT_SHARE * min(1, USUAL_SEATS / problem.limits.seats)
    parties: list[Visit] = []
    routes = []
    for tour in tours:
        first = len(parties)
        parties += [party for visit in tour.visits for party in _cut(visit, cut_share, rng)]
        routes.append(list(range(first, len(parties))))
    period = _period(problem, parties)
    data = _routing_problem(problem, parties, period, vehicles=len(tours) + 1)
    with warnings.catch_warnings(category=PenaltyBoundWarning, action="ignore"):
        result = pyvrp.solve(
            data,
            MaxIterations(iterations),
            seed=rng.getrandbits(31),
            collect_stats=False,
            params=SHORT_SEARCH,
            initial_solution=pyvrp.Solution(data, routes),
        )
    if not result.is_feasible():
        return list(tours)
    new_visits = [_joined([parties[call.idx] for call in route if call.is_client()]) for route in result.best.routes()]
    return [Tour(problem, period.best_start[visits[0].station], visits) for visits in new_visits]


def _cut(visit: Visit, share: float, rng: random.Random) -> Iterator[Visit]:
    """Cut a visit's riders into parties at random, and yield those, the last to come first."""
    cuts = [place for place in range(1, len(visit.riders)) if rng.random() < share]
    for last, first in pairwise([len(visit.riders), *reversed(cuts), 0]):
        yield Visit(visit.station, visit.riders[first:last])


def _joined(parties: Sequence[Visit]) -> list[Visit]:
    """Join consecutive parties at one station into a visit."""
    return [
        Visit(station, sorted(order for party in together for order in party.riders))
        for station, together in groupby(parties, key=lambda party: party.station)
    ]


def _period(problem: FeederProblem, parties: Sequence[Visit]) -> _Period:
    """Return the distances and the slowest drive times for the period in which these parties may be fetched."""
    area, hub = problem.area, problem.area.hub
    arrivals_s = [party.riders[-1].arrival_s for party in parties]
    from_s, until_s = min(arrivals_s), max(arrivals_s) + problem.limits.max_wait_s
    stations = sorted({*area.starts, *(party.station for party in parties)})
    meters = area.usual_m.copy()
    seconds = np.zeros_like(area.usual_s)
    for here in stations:
        for there in (*stations, hub):
            if here != there:
                seconds[here, there] = area.legs[here, there].slowest_s(from_s, until_s)

    starts = np.array(area.starts)
    by_start_m = meters[hub, starts, None] + meters[starts]
    is_too_far = seconds[starts] + seconds[:, hub] > problem.limits.max_route_s
    best_start = starts[(by_start_m + FORBIDDEN_M * is_too_far).argmin(axis=0)]
    for station in stations:
        meters[hub, station] = area.usual_m[hub, best_start[station]] + meters[best_start[station], station]
        seconds[hub, station] = seconds[best_start[station], station]
    return _Period(meters, seconds, {station: int(best_start[station]) for station in stations})


def _routing_problem(
    problem: FeederProblem, parties: Sequence[Visit], period: _Period, vehicles: int
) -> pyvrp.ProblemData:
    """Return the problem for PyVRP. Location 0 is the hub, and party `n` is at location `n + 1`."""
    seats, max_wait_s, max_route_s = problem.limits
    station = np.array([problem.area.hub, *(party.station for party in parties)])
    opens_s = np.array([0, *(party.riders[-1].arrival_s for party in parties)])
    closes_s = np.array([0, *(party.riders[0].arrival_s + max_wait_s for party in parties)])
    meters, seconds = (matrix[np.ix_(station, station)] for matrix in (period.meters, period.seconds))
    # Parties that follow each other at a station share one call. Taking the last to come first leaves
    # the bus no reason to wait between them, so PyVRP gives them all the same time.
    meters[(station[:, None] == station) & (opens_s[:, None] < opens_s)] = FORBIDDEN_M
    clients = [
        pyvrp.Client(place, pickup=[len(party.riders)], tw_early=opens_s[place], tw_late=closes_s[place])
        for place, party in enumerate(parties, 1)
    ]
    bus = pyvrp.VehicleType(vehicles, [seats], shift_duration=max_route_s, unit_duration_cost=METERS_PER_SECOND_OUT)
    locations = [pyvrp.Location(0, 0)] * len(station)
    return pyvrp.ProblemData(locations, clients, [pyvrp.Depot(0)], [bus], [meters], [seconds])
