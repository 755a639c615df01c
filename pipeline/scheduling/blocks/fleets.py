"""Which trips draw on the same buses. Those of different pools cannot be swapped, so their peaks add up."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pipeline.foundation.arrays import Ints, integers


def fleets_of_pools(pool: Ints, onward: Ints, pools: int) -> Ints:
    """Return, by pool, the number of its fleet. Pools are one fleet if a bus goes from one to the other.

    Only the agency's own turns may do that, and they show that its buses can be swapped.

    Args:
        pool: By trip.
        onward: By trip: the one that its bus drives next, or -1.
        pools: How many there are.
    """
    before = np.flatnonzero((onward >= 0) & (pool != pool[onward]))
    if not len(before):
        return np.arange(pools)
    crossings = coo_array((np.ones(len(before)), (pool[before], pool[onward[before]])), (pools, pools))
    return integers(connected_components(crossings, directed=False)[1])


def buses_needed(left_s: Ints, left_fleet: Ints, back_s: Ints, back_fleet: Ints) -> int:
    """Return the sum, over the fleets, of the most buses that each has out at once.

    Args:
        left_s: By pull-out: when a bus leaves the depot.
        left_fleet: By pull-out: its fleet.
        back_s: By pull-in: when a bus is back.
        back_fleet: By pull-in: its fleet.
    """
    buses = 0
    for fleet in np.unique(left_fleet):
        pull_outs_s, pull_ins_s = np.sort(left_s[left_fleet == fleet]), np.sort(back_s[back_fleet == fleet])
        out = np.arange(1, len(pull_outs_s) + 1) - np.searchsorted(pull_ins_s, pull_outs_s, "right")
        buses += int(out.max(initial=0))
    return buses
