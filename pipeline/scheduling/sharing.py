"""Which routes share buses today. A bus that today's blocks keep from a route may be of the wrong kind for it."""

import numpy as np
import polars as pl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pipeline.foundation.arrays import Ints, integers
from pipeline.network.patterns import Network
from pipeline.network.service import Service

ACCESSIBLE, NOT_ACCESSIBLE = "1", "2"  # values of wheelchair_accessible


def todays_sharing(network: Network, today: Service, onward: Ints) -> list[list[str]] | None:
    """Return the groups of routes among which today's buses move, or None if the feed has no blocks.

    The routes that have no block at all are one more group.

    Args:
        onward: By trip of today's: the one that follows it in the agency's blocks, or -1.
    """
    has_block = today.ids["block_id"].is_not_null().to_numpy()
    if not has_block.any():
        return None
    route_ids = network.patterns["route_id"].unique(maintain_order=True)
    route = integers(network.patterns["route_id"].rle_id())[today.trips.pattern]
    before = np.flatnonzero(onward >= 0)
    turns = coo_array((np.ones(len(before)), (route[before], route[onward[before]])), (len(route_ids), len(route_ids)))
    group = connected_components(turns, directed=False)[1]
    group[np.bincount(route, has_block, len(route_ids)) == 0] = -1
    routes = pl.DataFrame({"route_id": route_ids, "group": group})
    return routes.group_by("group", maintain_order=True).agg("route_id")["route_id"].to_list()


def needs_accessible_bus(network: Network) -> Ints:
    """Return, by trip of the feed, 1 if it is marked accessible and the feed marks any trip as not, or else 0."""
    flag = network.feed.table("trips", "wheelchair_accessible").to_series().gather(network.trips["trip_row"])
    return integers(flag.eq_missing(ACCESSIBLE) & (flag == NOT_ACCESSIBLE).any())
