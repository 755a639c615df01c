"""The agency's own blocks, as its feed has them, and the two ways of writing any blocks down.

Blocks are given either as `block`, a number for each trip, or as `onward`, the trip that follows each on its bus.
"""

import re
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, integers
from pipeline.network.service import Service
from pipeline.network.terminals import TERMINAL_M, Berths

LONGEST_JOIN_S = 1800  # a block that starts where another ended, within this, is the same bus going on
OUR_BLOCK = re.compile(r"tt-[0-9a-f]{8}|\d{8}-[0-9a-f]{6}b*-\d+")  # these were ended on purpose, by an earlier plan


class Spans(NamedTuple):
    """All that blocks need to know of trips. Every array is by trip."""

    pattern: Ints
    source_trip: Ints  # the feed's trip that it is, or is a copy of
    departure_s: Ints
    arrival_s: Ints


class OwnBlocks(NamedTuple):
    """The blocks that a service states."""

    block: Ints  # by trip; -1 if it has none
    joined: int  # how many of the feed's blocks plainly continue another


def spans_of(service: Service) -> Spans:
    """Return the two ends of each of a service's trips."""
    trips = service.trips
    return Spans(trips.pattern, trips.source_trip, trips.departure_s, trips.arrival_s)


def onward_of(trips: Spans, block: Ints) -> Ints:
    """Return, by trip, the one that follows it in its block, or -1.

    Args:
        block: By trip; -1 for one that has none.
    """
    order = np.lexsort((trips.arrival_s, trips.departure_s, block))
    follows = (np.diff(block[order]) == 0) & (block[order[1:]] >= 0)
    onward = np.full(len(block), -1)
    onward[order[:-1][follows]] = order[1:][follows]
    return onward


def blocks_of(onward: Ints) -> Ints:
    """Return, by trip, the number of the last trip of its block, which serves as the block's. It is pointer jumping.

    Args:
        onward: By trip: the one that follows it, or -1.
    """
    last = np.where(onward < 0, np.arange(len(onward)), onward)
    for _ in range(len(onward).bit_length()):
        last = last[last]
    return last


def is_first(onward: Ints) -> Bools:
    """Return, by trip, whether it follows no other.

    Args:
        onward: By trip: the one that follows it, or -1.
    """
    return np.asarray(np.bincount(onward + 1, minlength=len(onward) + 1)[1:] == 0)


def own_blocks(service: Service, berths: Berths, pool: Ints) -> OwnBlocks:
    """Return a service's blocks, with those joined that are plainly one bus's.

    Some feeds break a bus's day into many blocks. Each block takes over the bus that has stood longest where it starts.

    Args:
        pool: By pattern: its operator and mode. Blocks of different pools are never joined.
    """
    trips, onward, block_ids = spans_of(service), service.next_in_block.copy(), service.ids["block_id"]
    has_block = block_ids.is_not_null().to_numpy()
    may_join = has_block & ~block_ids.str.contains(f"^({OUR_BLOCK.pattern})$").fill_null(False).to_numpy()
    first_trips = np.flatnonzero(may_join & is_first(onward))
    last_trips = np.flatnonzero(may_join & (onward < 0))
    last_trips = last_trips[np.argsort(trips.arrival_s[last_trips], kind="stable")]
    ended_s, joined = trips.arrival_s[last_trips], 0
    for trip in first_trips[np.argsort(trips.departure_s[first_trips], kind="stable")]:
        start_s, pattern = trips.departure_s[trip], trips.pattern[trip]
        earliest, latest = (
            np.searchsorted(ended_s, start_s - LONGEST_JOIN_S),
            np.searchsorted(ended_s, start_s, "right"),
        )
        standing = last_trips[earliest:latest]
        is_near = berths.apart_m[berths.end[trips.pattern[standing]], berths.start[pattern]] <= TERMINAL_M
        is_free = (onward[standing] < 0) & (trips.departure_s[standing] < start_s)
        suitable = standing[is_near & is_free & (pool[trips.pattern[standing]] == pool[pattern])]
        if len(suitable):
            onward[suitable[0]] = trip
            joined += 1
    return OwnBlocks(integers(np.where(has_block, blocks_of(onward), -1)), joined)
