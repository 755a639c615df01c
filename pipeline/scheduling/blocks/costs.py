"""What blocks cost: buses at the peak, and bus hours from depot to depot. Every timetable is costed by this rule."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pipeline.foundation.arrays import Bools, Ints, integers
from pipeline.network.depots import Depots
from pipeline.network.patterns import Network
from pipeline.network.terminals import Berths
from pipeline.scheduling.blocks.own import Spans, is_first, onward_of


class CostedBlocks(NamedTuple):
    """How blocks are driven, and what that costs. Arrays are by trip."""

    block: Ints
    onward: Ints  # the next trip of its block, or -1
    deadhead_s: Ints  # the drive to that trip
    depot: Ints
    pulls_out: Bools  # whether its bus comes from the depot
    pulls_in: Bools  # whether it then goes back
    out_s: Ints  # how long each of those drives takes, or would
    in_s: Ints
    buses: int  # the most that are out at once
    bus_s: int
    over_capacity: int  # blocks for which no depot has room

    @property
    def bus_hours(self) -> float:
        """From depot to depot, layovers included."""
        return self.bus_s / 3600


class OwnTurns(NamedTuple):
    """The turns of the agency's blocks, by the feed's trip that each follows."""

    onward: Ints  # the feed's next trip, or -1
    stand_s: Ints  # the published time between the two
    is_binding: Bools  # whether the trip may be followed by no other than `onward`


@dataclass(frozen=True, eq=False)
class BlockCostModel:
    """The terminals, the depots, and the turns that the agency is known to make."""

    berths: Berths
    depots: Depots
    longest_stand_s: int  # a bus that would stand for longer goes back, if it has the time
    own: OwnTurns

    @cached_property
    def drive_s(self) -> Ints:
        """[berth, berth]: the empty drive, or -1 if it is not known."""
        return self.berths.deadhead_s(np.inf)

    def is_own(self, trips: Spans, before: Ints, after: Ints) -> Bools:
        """Whether the agency has each of these turns."""
        return np.asarray(self.own.onward[trips.source_trip[before]] == trips.source_trip[after])

    def cost(self, trips: Spans, block: Ints) -> CostedBlocks:
        """An estimate of a drive never overrules the agency, which may be known to do it faster."""
        onward = onward_of(trips, block)
        before = np.flatnonzero(onward >= 0)
        after, start, end = onward[before], self.berths.start[trips.pattern], self.berths.end[trips.pattern]
        stand_s, deadhead_s = trips.departure_s[after] - trips.arrival_s[before], np.zeros(len(block), np.int64)
        known_s = np.where(self.is_own(trips, before, after), self.own.stand_s[trips.source_trip[before]], np.inf)
        deadhead_s[before] = np.maximum(np.minimum(self.drive_s[end[before], start[after]], known_s), 0)

        pulls_out, pulls_in = is_first(onward), onward < 0
        depot, over_capacity = self._depots(trips, block, pulls_out, pulls_in)
        out_s, in_s = self.depots.out_s[depot, start], self.depots.in_s[depot, end]
        pulls_in[before] = pulls_out[after] = stand_s > np.maximum(self.longest_stand_s, in_s[before] + out_s[after])
        left_s, back_s = np.sort((trips.departure_s - out_s)[pulls_out]), np.sort((trips.arrival_s + in_s)[pulls_in])
        buses = (np.arange(1, len(left_s) + 1) - np.searchsorted(back_s, left_s, "right")).max(initial=0)
        bus_s = int(back_s.sum() - left_s.sum())
        return CostedBlocks(
            block, onward, deadhead_s, depot, pulls_out, pulls_in, out_s, in_s, int(buses), bus_s, over_capacity
        )

    def _depots(self, trips: Spans, block: Ints, begins: Bools, ends: Bools) -> tuple[Ints, int]:
        """Each trip's depot, by an assignment of blocks to the depots' places; and how many blocks found none.

        If there are more blocks than places, a bus that is back may go out again on a later block.
        """
        if self.depots.table is None:
            return np.zeros(len(block), np.int64), 0
        first, last = (own[np.argsort(block[own])] for own in (np.flatnonzero(begins), np.flatnonzero(ends)))
        out_s = self.depots.out_s[:, self.berths.start[trips.pattern[first]]].T
        in_s = self.depots.in_s[:, self.berths.end[trips.pattern[last]]].T
        places = np.repeat(np.arange(len(self.depots.capacity)), np.minimum(self.depots.capacity, len(first)))
        depot, homeless = np.argmin(out_s + in_s, axis=1), 0
        if len(places) >= len(first):
            depot = places[linear_sum_assignment((out_s + in_s)[:, places])[1]]
        else:
            back_s = np.full(len(places), -np.inf)
            for own in np.argsort(trips.departure_s[first], kind="stable"):
                free = np.flatnonzero(back_s <= trips.departure_s[first[own]] - out_s[own, places])
                if len(free):
                    place = free[np.argmin((out_s[own] + in_s[own])[places[free]])]
                    depot[own], back_s[place] = places[place], trips.arrival_s[last[own]] + in_s[own, places[place]]
                homeless += not len(free)
        return integers(depot[np.searchsorted(block[first], block)]), homeless


def own_turns(network: Network, trips: Spans, block: Ints) -> OwnTurns:
    """The turns of these blocks."""
    onward, size = onward_of(trips, block), network.schedule.trips
    turns = OwnTurns(np.full(size, -1), np.zeros(size, np.int64), np.zeros(size, np.bool_))
    before = np.flatnonzero(onward >= 0)
    turns.onward[trips.source_trip[before]] = trips.source_trip[onward[before]]
    turns.stand_s[trips.source_trip[before]] = trips.departure_s[onward[before]] - trips.arrival_s[before]
    return turns
