"""Lays the route graph on the map: where buses may stop, how they drive between, and who can walk there."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse, spatial

from pipeline.foundation.arrays import Floats, Ints, integers
from pipeline.shuttles.school.graph import MIN_SAVING_S, SCHOOL, Route, RouteGraph
from pipeline.shuttles.school.parameters import SchoolParameters
from pipeline.shuttles.school.plane import apart_m
from pipeline.shuttles.school.roads import Roads
from pipeline.shuttles.school.survey import Survey
from pipeline.shuttles.school.ways import WALK_M_PER_S

SPACING_M = 100  # between sites, at least; less shortens walks, and makes the graph larger
MAX_SITES = 2000  # more give a finer choice, and the table of drives grows as their square
SPACING_GROWTH = 1.25  # while the sites are too many; less keeps more of them, in more passes


@dataclass(frozen=True, eq=False, repr=False)
class Sites:
    """The graph, and where its vertices are."""

    graph: RouteGraph
    unseen: RouteGraph  # the same, with the students' times of the day that is kept back
    roads: Roads
    node: Ints  # [vertex]: its node in `roads`
    # [vertex, (east, north)]; the school's is the school itself, which may be a short walk from its node
    points: Floats

    def line(self, route: Route) -> Floats:
        """Return the points along the roads that a route drives."""
        nodes = self.node[[*route, SCHOOL]]
        hops = [self.roads.paths_to(end).path(start)[:-1] for start, end in pairwise(nodes)]
        return self.roads.points[integers(np.concatenate([*hops, nodes[-1:]]))]


def lay_graph(survey: Survey, parameters: SchoolParameters, nodes: Ints | None = None) -> Sites:
    """Choose the sites where a bus may stop, and build the route graph on them.

    Args:
        nodes: [site]: nodes of the bus network, to use as vertices 1, 2 and so on. By default the sites are chosen
            among street corners, so that none marks a door.
    """
    streets, bus = survey.streets, survey.streets.bus
    [drop_off] = streets.nearest_kerbs(survey.school[None])
    walk_in_s = float(apart_m(bus.points[drop_off], survey.school)) / WALK_M_PER_S
    pace = 3.6 / parameters.speed_kmh  # seconds a metre

    is_free_to_choose = nodes is None
    nodes = np.intersect1d(streets.kerbs, bus.junctions()) if nodes is None else nodes
    student, site, to_beat_s, unseen_s = _pickups(survey, bus.points[nodes], parameters.max_walk_m)
    direct_s = bus.paths_to(drop_off).cost[nodes] * pace + parameters.dwell_s + walk_in_s
    useful = to_beat_s - direct_s[site] >= MIN_SAVING_S
    chosen = np.arange(len(nodes))
    if is_free_to_choose:
        promise_s = np.bincount(site[useful], (to_beat_s - direct_s[site])[useful], minlength=len(nodes))
        chosen = _spread_out(bus.points[nodes], np.where(direct_s <= parameters.max_route_s, promise_s, 0))
    vertex = np.zeros(len(nodes), np.int64)
    vertex[chosen] = np.arange(len(chosen)) + 1
    kept = useful & (vertex[site] > 0)

    nodes = np.r_[drop_off, nodes[chosen]]
    hop_s = bus.costs(nodes, nodes) * pace + parameters.dwell_s
    hop_s[:, SCHOOL] += walk_in_s
    empty = RouteGraph.of_roads(integers(np.ceil(hop_s)), _adjacency(bus, nodes), len(survey.profiles))
    return Sites(
        graph=empty.insert(student[kept], vertex[site[kept]], to_beat_s[kept]),
        unseen=empty.insert(student[kept], vertex[site[kept]], unseen_s[kept]),
        roads=bus,
        node=nodes,
        points=np.vstack([survey.school, bus.points[nodes[1:]]]),
    )


def _pickups(survey: Survey, sites: Floats, max_walk_m: int) -> Sequence[Ints]:
    """Find every site within a walk of each student's way.

    A student is taken to leave their way where it comes nearest to the site. One who cuts a corner
    from further back saves more than is claimed.

    Returns:
        Four arrays by pickup: the student, the site, the ride to beat in seconds, and that on the day kept back.
    """
    walking = survey.streets.walking
    site_node = walking.index.query(sites)[1]
    columns = []
    for student, profile in enumerate(survey.profiles.values()):
        passed, first = np.unique(walking.index.query(profile.pickups)[1], return_index=True)
        walk_m, left_at = (of_node[site_node] for of_node in walking.from_nearest(passed, max_walk_m))
        site = np.flatnonzero(np.isfinite(walk_m))
        leaving_point = first[np.searchsorted(passed, left_at[site])]
        to_go_s = np.array([profile.to_go_s, profile.unseen_to_go_s])[:, leaving_point]
        columns.append(integers([np.full(len(site), student), site, *(to_go_s - walk_m[site] / WALK_M_PER_S)]))
    return list(np.hstack(columns))


def _spread_out(points: Floats, promise_s: Floats) -> Ints:
    """Return the most promising site of each neighbourhood. Neighbourhoods widen until the sites are few enough."""
    index = spatial.KDTree(points)
    spacing_m = float(SPACING_M)
    while True:
        is_open, chosen = promise_s > 0, []
        for site in np.argsort(-promise_s, kind="stable"):
            if is_open[site]:
                chosen.append(site)
                is_open[index.query_ball_point(points[site], spacing_m)] = False
        if len(chosen) <= MAX_SITES:
            return integers(chosen)
        spacing_m *= SPACING_GROWTH


def _adjacency(bus: Roads, nodes: Ints) -> sparse.csr_array:
    """Return whether a road leads straight from each vertex to each other. `nodes` has each vertex's node.

    Each node of the roads belongs to the vertex that a bus there reaches first. Vertices whose roads meet are adjacent.
    """
    vertex = np.zeros(len(bus.points), np.int64)
    vertex[nodes[::-1]] = np.arange(len(nodes))[::-1]
    vertex = vertex[bus.to_nearest(np.unique(nodes))[1]]
    tail, head = (vertex[end] for end in bus.edges.nonzero())
    crosses = tail != head
    return sparse.csr_array((crosses[crosses], (tail[crosses], head[crosses])), shape=(len(nodes), len(nodes)))
