"""One traveller's network, and the shortest paths in it."""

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
        """From the node to the root."""
        nodes = [node]
        while (node := self.toward_root.item(node)) >= 0:
            nodes.append(node)
        return integers(nodes)


@dataclass(frozen=True, eq=False)
class Roads:
    points: Floats
    edges: sparse.csr_array  # the cost from the row's node to the column's

    @classmethod
    def connected(cls, points: Floats, tail: Ints, head: Ints, cost: Floats) -> Self:
        """The largest part in which every node can be reached from every other."""
        cheapest_first = np.argsort(cost, kind="stable")
        kept = cheapest_first[np.unique((tail * len(points) + head)[cheapest_first], return_index=True)[1]]
        ends = tail[kept].astype(np.int32), head[kept].astype(np.int32)
        edges = sparse.csr_array((cost[kept], ends), shape=(len(points), len(points)))
        part = sparse.csgraph.connected_components(edges, connection="strong")[1]
        nodes = np.flatnonzero(part == np.bincount(part).argmax())
        return cls(points[nodes], edges[nodes][:, nodes])

    @cached_property
    def index(self) -> spatial.KDTree:
        return spatial.KDTree(self.points)

    @cached_property
    def _reversed(self) -> sparse.csr_array:
        return self.edges.T.tocsr()

    def nearest(self, point: Floats) -> int:
        return int(self.index.query(point)[1])

    def paths_from(self, node: int, limit: float = np.inf) -> Tree:
        return Tree(*sparse.csgraph.dijkstra(self.edges, indices=node, return_predecessors=True, limit=limit))

    def paths_to(self, node: int) -> Tree:
        return Tree(*sparse.csgraph.dijkstra(self._reversed, indices=node, return_predecessors=True))

    def costs(self, origins: Ints, destinations: Ints, limit: float = np.inf) -> Floats:
        """A row for each origin. They go in batches, as each needs an array the size of the map."""
        batches = np.array_split(origins, len(origins) // 64 + 1)
        return np.vstack(
            [sparse.csgraph.dijkstra(self.edges, indices=batch, limit=limit)[:, destinations] for batch in batches]
        )

    def from_nearest(self, origins: Ints, limit: float = np.inf) -> tuple[Floats, Ints]:
        """For every node, the cost from the origin that is nearest to it, and that origin."""
        return _nearest(self.edges, origins, limit)

    def to_nearest(self, destinations: Ints) -> tuple[Floats, Ints]:
        return _nearest(self._reversed, destinations, np.inf)

    def junctions(self) -> Ints:
        return np.flatnonzero(np.diff((self.edges + self._reversed).indptr) > 2)


def _nearest(edges: sparse.csr_array, roots: Ints, limit: float) -> tuple[Floats, Ints]:
    cost, _, root = sparse.csgraph.dijkstra(edges, indices=roots, return_predecessors=True, limit=limit, min_only=True)
    return cost, root
