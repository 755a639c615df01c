"""The road network of one mode of travel, and the shortest paths in it, by Dijkstra's algorithm."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, spatial

from pipeline.foundation.arrays import Floats, Ints, integers


class Tree(NamedTuple):
    """The shortest paths between one root and every node. A node out of reach costs infinity."""

    cost: Floats
    toward_root: Ints

    def path(self, node: int) -> Ints:
        """The nodes from this one to the root."""
        nodes = [node]
        while (node := self.toward_root.item(node)) >= 0:
            nodes.append(node)
        return integers(nodes)


@dataclass(frozen=True, eq=False)
class Roads:
    """A directed graph of the roads that a walker, a car or a bus may use."""

    points: Floats
    edges: sparse.csr_array  # the cost from the row's node to the column's

    @classmethod
    def connected(cls, points: Floats, tail: Ints, head: Ints, cost: Floats) -> Self:
        """The largest strongly connected component of these edges. Of parallel ones, the cheapest is kept."""
        cheapest_first = np.argsort(cost, kind="stable")
        kept = cheapest_first[np.unique((tail * len(points) + head)[cheapest_first], return_index=True)[1]]
        ends = tail[kept].astype(np.int32), head[kept].astype(np.int32)
        edges = sparse.csr_array((cost[kept], ends), shape=(len(points), len(points)))
        part = sparse.csgraph.connected_components(edges, connection="strong")[1]
        nodes = np.flatnonzero(part == np.bincount(part).argmax())
        return cls(points[nodes], edges[nodes][:, nodes])

    @cached_property
    def index(self) -> spatial.KDTree:
        """A k-d tree of the nodes' positions."""
        return spatial.KDTree(self.points)

    @cached_property
    def _reversed(self) -> sparse.csr_array:
        return self.edges.T.tocsr()

    def nearest(self, point: Floats) -> int:
        """The node that is nearest to a point, in a straight line."""
        return int(self.index.query(point)[1])

    def paths_from(self, node: int, limit: float = np.inf) -> Tree:
        """The shortest paths from a node, up to a cost of `limit`."""
        return Tree(*sparse.csgraph.dijkstra(self.edges, indices=node, return_predecessors=True, limit=limit))

    def paths_to(self, node: int) -> Tree:
        """The shortest paths from every node to this one."""
        return Tree(*sparse.csgraph.dijkstra(self._reversed, indices=node, return_predecessors=True))

    def costs(self, origins: Ints, destinations: Ints, limit: float = np.inf) -> Floats:
        """[origin, destination]: the least cost. Origins go in batches, as each needs an array the size of the map."""
        batches = np.array_split(origins, len(origins) // 64 + 1)
        return np.vstack(
            [sparse.csgraph.dijkstra(self.edges, indices=batch, limit=limit)[:, destinations] for batch in batches]
        )

    def from_nearest(self, origins: Ints, limit: float = np.inf) -> tuple[Floats, Ints]:
        """For every node, the cost from the origin that is nearest to it, and that origin."""
        return _nearest(self.edges, origins, limit)

    def to_nearest(self, destinations: Ints) -> tuple[Floats, Ints]:
        """For every node, the cost to the destination that is nearest to it, and that destination."""
        return _nearest(self._reversed, destinations, np.inf)

    def junctions(self) -> Ints:
        """The nodes with more than two neighbours."""
        return np.flatnonzero(np.diff((self.edges + self._reversed).indptr) > 2)


def _nearest(edges: sparse.csr_array, roots: Ints, limit: float) -> tuple[Floats, Ints]:
    cost, _, root = sparse.csgraph.dijkstra(edges, indices=roots, return_predecessors=True, limit=limit, min_only=True)
    return cost, root
