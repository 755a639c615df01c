"""The agency's own blocks, as its feed has them."""

import re
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, integers
from pipeline.network.service import Service
from pipeline.network.terminals import TERMINAL_M, Berths

LONGEST_JOIN_S = 1800  # a block that starts where another ended, within this, is the same bus going on
OUR_BLOCK = re.compile(r"tt-[0-9a-f]{8}|\d{8}-[0-9a-f]{6}b*-\d+")  # these were ended on purpose, by an earlier plan


class Spans(NamedTuple):
    """All that blocks need to know of trips."""

    pattern: Ints
    source_trip: Ints  # the feed's trip that each is, or is a copy of
    departure_s: Ints
    arrival_s: Ints


class OwnBlocks(NamedTuple):
    """A service's blocks."""

    block: Ints  # of each trip; -1 if it has none
    joined: int  # how many of the feed's blocks plainly continue another


def spans_of(service: Service) -> Spans:
    """The two ends of each of a service's trips."""
    trips = service.trips
    return Spans(trips.pattern, trips.source_trip, trips.departure_s, trips.arrival_s)


def onward_of(trips: Spans, block: Ints) -> Ints:
    """The trip that follows each in its block, or -1."""
    order, onward = np.lexsort((trips.arrival_s, trips.departure_s, block)), np.full(len(block), -1)
    follows = (np.diff(block[order]) == 0) & (block[order[1:]] >= 0)
    onward[order[:-1][follows]] = order[1:][follows]
    return onward


def blocks_of(onward: Ints) -> Ints:
    """The reverse of `onward_of`, by pointer jumping. Each block has the number of its last trip."""
    last = np.where(onward < 0, np.arange(len(onward)), onward)
    for _ in range(len(onward).bit_length()):
        last = last[last]
    return last


def is_first(onward: Ints) -> Bools:
    """Whether each trip follows no other."""
    return np.asarray(np.bincount(onward + 1, minlength=len(onward) + 1)[1:] == 0)


def own_blocks(service: Service, berths: Berths, pool: Ints) -> OwnBlocks:
    """Some feeds break a bus's day into many blocks. Each is given the bus that has stood longest where it starts.

    `pool` is by pattern: blocks of different operators or modes are never joined.
    """
    trips, onward, names = spans_of(service), service.next_in_block.copy(), service.ids["block_id"]
    has_block = names.is_not_null().to_numpy()
    may_join = has_block & ~names.str.contains(f"^({OUR_BLOCK.pattern})$").fill_null(False).to_numpy()
    heads, tails = np.flatnonzero(may_join & is_first(onward)), np.flatnonzero(may_join & (onward < 0))
    tails, joined = tails[np.argsort(trips.arrival_s[tails], kind="stable")], 0
    ended_s = trips.arrival_s[tails]
    for head in heads[np.argsort(trips.departure_s[heads], kind="stable")]:
        start_s, pattern = trips.departure_s[head], trips.pattern[head]
        near = tails[np.searchsorted(ended_s, start_s - LONGEST_JOIN_S) : np.searchsorted(ended_s, start_s, "right")]
        is_near = berths.apart_m[berths.end[trips.pattern[near]], berths.start[pattern]] <= TERMINAL_M
        is_free = (onward[near] < 0) & (trips.departure_s[near] < start_s)
        if len(near := near[is_near & is_free & (pool[trips.pattern[near]] == pool[pattern])]):
            onward[near[0]], joined = head, joined + 1
    return OwnBlocks(integers(np.where(has_block, blocks_of(onward), -1)), joined)
