"""The road network of one mode of travel, and the shortest paths in it, by Dijkstra's algorithm."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, spatial

from pipeline.foundation.arrays import Floats, Ints, integers

ORIGINS_A_BATCH = 64  # each origin of a search needs an array the size of the map


class Tree(NamedTuple):
    """The shortest paths between one root and every node. A node out of reach costs infinity."""

    cost: Floats  # [node]: of its path
    toward_root: Ints  # [node]: the next node on its path; negative at the root, and if it is out of reach

    def path(self, node: int) -> Ints:
        """Return the nodes from this one to the root."""
        nodes = [node]
        while (node := self.toward_root.item(node)) >= 0:
            nodes.append(node)
        return integers(nodes)


@dataclass(frozen=True, eq=False)
class Roads:
    """A directed graph of the roads that a walker, a car or a bus may use."""

    points: Floats  # [node, (east, north)], in metres
    edges: sparse.csr_array  # [from node, to node]: the cost, in metres or in seconds

    @classmethod
    def connected(cls, points: Floats, tail: Ints, head: Ints, cost: Floats) -> Self:
        """Return the largest strongly connected component of some edges, with its nodes numbered anew.

        Args:
            points: [node, (east, north)], in metres.
            tail: [edge]: the node that it leaves.
            head: [edge]: the node that it reaches.
            cost: [edge]: its length or time. Of parallel edges, the cheapest is kept.
        """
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
        """The edges, each turned round."""
        return self.edges.T.tocsr()

    def nearest(self, point: Floats) -> int:
        """Return the node that is nearest to a point, in a straight line.

        Args:
            point: (east, north), in metres.
        """
        return int(self.index.query(point)[1])

    def paths_from(self, node: int, limit: float = np.inf) -> Tree:
        """Return the shortest paths from a node, up to a cost of `limit`."""
        return Tree(*sparse.csgraph.dijkstra(self.edges, indices=node, return_predecessors=True, limit=limit))

    def paths_to(self, node: int) -> Tree:
        """Return the shortest paths from every node to this one."""
        return Tree(*sparse.csgraph.dijkstra(self._reversed, indices=node, return_predecessors=True))

    def costs(self, origins: Ints, destinations: Ints, limit: float = np.inf) -> Floats:
        """Return the least cost between nodes, as [origin, destination].

        Args:
            origins: The nodes that the rows are for.
            destinations: The nodes that the columns are for.
            limit: A cost above this is returned as infinite.
        """
        batches = np.array_split(origins, len(origins) // ORIGINS_A_BATCH + 1)
        return np.vstack(
            [sparse.csgraph.dijkstra(self.edges, indices=batch, limit=limit)[:, destinations] for batch in batches]
        )

    def from_nearest(self, origins: Ints, limit: float = np.inf) -> tuple[Floats, Ints]:
        """Return, for every node, the cost from the origin that is nearest to it, and that origin.

        Args:
            origins: The nodes to search from.
            limit: A cost above this is returned as infinite.
        """
        return _nearest(self.edges, origins, limit)

    def to_nearest(self, destinations: Ints) -> tuple[Floats, Ints]:
        """Return, for every node, the cost to the destination that is nearest to it, and that destination.

        Args:
            destinations: The nodes to search towards.
        """
        return _nearest(self._reversed, destinations, np.inf)

    def junctions(self) -> Ints:
        """Return the nodes with more than two neighbours."""
        return np.flatnonzero(np.diff((self.edges + self._reversed).indptr) > 2)


def _nearest(edges: sparse.csr_array, roots: Ints, limit: float) -> tuple[Floats, Ints]:
    """Return each node's cost from its nearest root, and that root, by one search from all the roots."""
    cost, _, root = sparse.csgraph.dijkstra(edges, indices=roots, return_predecessors=True, limit=limit, min_only=True)
    return cost, root
