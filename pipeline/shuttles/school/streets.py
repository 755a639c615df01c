"""An OpenStreetMap extract, as one network each for walkers, cars and buses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import osmium
from scipy import spatial

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts, integers, owners, ranges
from pipeline.foundation.errors import InputError
from pipeline.shuttles.school import access
from pipeline.shuttles.school.plane import Plane, apart_m
from pipeline.shuttles.school.roads import Roads

LONGEST_EDGE_M = 80
MARGIN_M = 500


@dataclass(frozen=True, eq=False)
class Streets:
    """A map as three road networks on one plane: for walkers, for buses and for cars."""

    path: Path
    plane: Plane
    walking: Roads  # in metres
    bus: Roads  # in metres
    car: Roads  # in seconds

    @cached_property
    def kerbs(self) -> Ints:
        """The nodes of the bus network that a walker can stand at, which those of a motorway or a busway are not."""
        nodes = np.flatnonzero(self.walking.index.query(self.bus.points)[0] < 1)
        if not len(nodes):
            raise InputError(f"{self.path}: the map has no road that both a bus and a walker may use.")
        return nodes

    def nearest_kerbs(self, points: Floats) -> Ints:
        """Return the node of `kerbs` that is nearest to each point.

        Args:
            points: [point, (east, north)], in metres.
        """
        return self.kerbs[integers(spatial.KDTree(self.bus.points[self.kerbs]).query(points)[1])]

    def covers(self, points: Floats) -> Bools:
        """Return whether each point is within the map's bounding box, or `MARGIN_M` outside it.

        Args:
            points: [point, (east, north)], in metres, or a single point.
        """
        low, high = self.walking.points.min(axis=0), self.walking.points.max(axis=0)
        return np.asarray(((points >= low - MARGIN_M) & (points <= high + MARGIN_M)).all(axis=-1))


def read_streets(path: Path) -> Streets:
    """Read an OpenStreetMap file, keeping the largest connected part of each network."""
    ways: list[access.Tags] = []
    places: dict[int, tuple[int, float, float]] = {}  # our number, lat and lon for each OpenStreetMap node
    segments = []  # (tail node, head node, way)
    for tags, nodes in _highways(path):
        numbers = [node and places.setdefault(node[0], (len(places), *node[1:])) for node in nodes]
        segments += [(tail[0], head[0], len(ways)) for tail, head in pairwise(numbers) if tail and head]
        ways.append(tags)
    if not segments:
        raise InputError(f"{path}: the map has no roads.")
    _, lat, lon = np.array(list(places.values())).T
    plane = Plane(float(np.median(lat)), float(np.median(lon)))
    points, tail, head, way = _subdivided(plane.points(lat, lon), *integers(segments).T)
    length_m = apart_m(points[tail], points[head]).clip(0.01)

    def network(user: str, rule: Callable[[access.Tags], access.Passage], cost: Floats) -> Roads:
        forward, backward = np.array([rule(tags) for tags in ways])[way].T
        tails, heads = np.r_[tail[forward], head[backward]], np.r_[head[forward], tail[backward]]
        roads = Roads.connected(points, tails, heads, np.r_[cost[forward], cost[backward]])
        if len(roads.points) < 2:
            raise InputError(f"{path}: the map has no connected roads that {user} may use.")
        return roads

    car_kmh = np.array([access.CAR_KMH.get(access.road_class(tags), 1) for tags in ways])
    return Streets(
        path,
        plane,
        walking=network("a walker", access.on_foot, length_m),
        bus=network("a bus", access.by_bus, length_m),
        car=network("a car", access.by_car, length_m * 3.6 / car_kmh[way]),
    )


def _highways(path: Path) -> Iterator[tuple[access.Tags, list[tuple[int, float, float] | None]]]:
    """Yield each way's tags, and its nodes as (id, lat, lon). A node beyond the edge of the extract is None."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such map.")
    try:
        file = osmium.FileProcessor(path, osmium.osm.NODE | osmium.osm.WAY).with_locations()
        file.with_filter(osmium.filter.EntityFilter(osmium.osm.WAY)).with_filter(osmium.filter.KeyFilter("highway"))
        for way in file:
            assert isinstance(way, osmium.osm.Way)
            nodes = [(node.ref, node.lat, node.lon) if node.location.valid() else None for node in way.nodes]
            yield dict(way.tags), nodes
    except RuntimeError as error:
        raise InputError(f"{path}: not a whole OpenStreetMap file ({error}).") from None


def _subdivided(points: Floats, tail: Ints, head: Ints, way: Ints) -> tuple[Floats, Ints, Ints, Ints]:
    """Add nodes along long segments, so that the node nearest to a place is on the road nearest to it.

    Args:
        points: [node, (east, north)].
        tail, head, way: [segment]: its two nodes, and its way.

    Returns:
        The same four arrays, with the new nodes at the end and each long segment in pieces.
    """
    pieces = integers(apart_m(points[tail], points[head]) // LONGEST_EDGE_M) + 1
    segment = owners(firsts(pieces))
    piece = ranges(np.zeros_like(pieces), pieces)  # its number within its segment
    is_new = piece > 0
    start, end = points[tail[segment]], points[head[segment]]
    added = (start + (end - start) * (piece / pieces[segment])[:, None])[is_new]
    tails = np.where(is_new, len(points) + is_new.cumsum() - 1, tail[segment])
    heads = np.where(piece + 1 == pieces[segment], head[segment], np.roll(tails, -1))
    return np.vstack([points, added]), tails, heads, way[segment]
