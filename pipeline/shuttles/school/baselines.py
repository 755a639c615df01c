"""What the paper compares itself with (section IV-A). Students still ride only if it saves them time.

These are yardsticks, and never published as plans: two of them mark where students live, and take
everybody along however long the route.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import cluster

from pipeline.foundation.arrays import Floats, Ints, integers
from pipeline.shuttles.school.graph import SCHOOL, Route
from pipeline.shuttles.school.parameters import SchoolParameters
from pipeline.shuttles.school.seating import seat, settle
from pipeline.shuttles.school.service import ShuttleService
from pipeline.shuttles.school.sites import lay_graph
from pipeline.shuttles.school.survey import Survey

ROUTING_ITERATIONS = 1000  # of PyVRP; more give shorter routes, and take longer
CLUSTERINGS = 30  # values of k that are tried; more come nearer to the best, and take longer
KMEANS_STARTS = 3  # for each k; more give tighter clusters, and take longer
HOMES_A_CLUSTER = 4  # on average, at the largest k; fewer would come near to door-to-door


def stations(survey: Survey, parameters: SchoolParameters) -> ShuttleService:
    """Plan a bus straight to school from each of the stations where the most students now get off."""
    alightings = [profile.station for profile in survey.profiles.values() if profile.station is not None]
    nodes, students = np.unique(survey.streets.nearest_kerbs(np.reshape(alightings, (-1, 2))), return_counts=True)
    # A station gets a bus for each busload, and the fullest buses run.
    loads = [(left, site) for site, count in enumerate(students) for left in range(count, 0, -parameters.seats)]
    busiest = sorted(loads, reverse=True)[: parameters.routes_for(survey.students)]
    used, site = np.unique(integers([site for _, site in busiest]), return_inverse=True)
    sites = lay_graph(survey, parameters, nodes[used])
    routes, allocation = settle(sites.graph, [(int(number) + 1,) for number in site], parameters.seats)
    return ShuttleService(survey, sites, routes, allocation)


def door_to_door(survey: Survey, parameters: SchoolParameters) -> ShuttleService:
    """Plan a stop at every student's home, on the shortest routes that PyVRP finds."""
    return _collect(survey, parameters, _homes(survey))


def clusters(survey: Survey, parameters: SchoolParameters) -> ShuttleService:
    """Plan a stop for each k-means cluster of homes, with k by the Bayesian information criterion (Feeder's way)."""
    homes = _homes(survey)
    random = np.random.default_rng(parameters.seed)
    tried = []
    for k in np.unique(integers(np.geomspace(1, len(homes) // HOMES_A_CLUSTER + 1, CLUSTERINGS))):
        centres = cluster.vq.kmeans(homes, k, iter=KMEANS_STARTS, rng=random)[0]
        label, off_m = cluster.vq.vq(homes, centres)
        likelihood = -len(homes) * np.log(np.mean(off_m**2) + 1)
        tried.append((likelihood - 3 * len(centres) / 2 * np.log(len(homes)), centres[label]))
    return _collect(survey, parameters, max(tried, key=lambda clustering: clustering[0])[1])


BASELINES: dict[str, Callable[[Survey, SchoolParameters], ShuttleService]] = {
    "door_to_door": door_to_door,
    "stations": stations,
    "clusters": clusters,
}


def _homes(survey: Survey) -> Floats:
    """Return the homes, as [student, (east, north)]."""
    return np.array([profile.home for profile in survey.profiles.values()])


def _collect(survey: Survey, parameters: SchoolParameters, stops: Floats) -> ShuttleService:
    """Plan the shortest routes with a seat for every student at their stop, given as [student, (east, north)]."""
    nodes, site = np.unique(survey.streets.nearest_kerbs(stops), return_inverse=True)
    sites = lay_graph(survey, parameters, nodes)
    buses = max(parameters.routes_for(survey.students), -(-len(stops) // parameters.seats))
    routes = _shortest_routes(sites.graph.hop_s, site + 1, buses, parameters)
    return ShuttleService(survey, sites, routes, seat(sites.graph, routes, parameters.seats))


def _shortest_routes(hop_s: Ints, vertex: Ints, buses: int, parameters: SchoolParameters) -> list[Route]:
    """Solve the capacitated vehicle routing problem with PyVRP. `vertex` has each student's stop."""
    import pyvrp

    cost: Any = hop_s.copy()
    cost[SCHOOL] = 0  # a route starts at its first stop
    np.fill_diagonal(cost, 0)
    data = pyvrp.ProblemData(
        [pyvrp.Location(0, 0) for _ in cost],
        [pyvrp.Client(int(stop), pickup=[1]) for stop in vertex],
        [pyvrp.Depot(SCHOOL)],
        [pyvrp.VehicleType(buses, [parameters.seats])],
        [cost],
        [cost],
    )
    result = pyvrp.solve(data, pyvrp.stop.MaxIterations(ROUTING_ITERATIONS), seed=parameters.seed, collect_stats=False)
    visits = [[int(vertex[call.idx]) for call in route if call.is_client()] for route in result.best.routes()]
    return [tuple(dict.fromkeys(stops)) for stops in visits]
