"""What blocks cost: buses at the peak, and bus hours from depot to depot. Every timetable is costed by this rule."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.network.depots import Depots
from pipeline.network.patterns import Network
from pipeline.network.terminals import Berths
from pipeline.scheduling.blocks.fleets import buses_needed, fleets_of_pools
from pipeline.scheduling.blocks.own import Spans, is_first, onward_of

DEPOT_M_PER_S = 28 / 3.6  # a drive to or from a depot is known by its time, and is taken to be at this speed


class CostedBlocks(NamedTuple):
    """How blocks are driven, and what that costs. Every array is by trip."""

    block: Ints
    onward: Ints  # the next trip of its block, or -1
    deadhead_s: Ints  # the empty drive to that trip
    fleet: Ints  # the number of the fleet that its bus is from
    depot: Ints  # that its bus belongs to
    pulls_out: Bools  # whether its bus comes to it from the depot
    pulls_in: Bools  # whether its bus goes back after it
    out_s: Ints  # how long the drive from the depot takes, or would
    in_s: Ints  # and the drive back
    buses: int  # the most that each fleet has out at once, added up
    bus_s: int  # the time that they are out, in all
    over_capacity: int  # the blocks for which no depot has room
    bus_km: float | None  # in service and empty; None if the feed does not say where its stops are
    route_changes: int  # the turns on to another route
    layover_s: int  # the time that buses are given to stand at their turns, in all

    @property
    def bus_hours(self) -> float:
        """The hours from depot to depot, layovers included."""
        return self.bus_s / 3600


class OwnTurns(NamedTuple):
    """The turns of the agency's blocks. A turn is a bus's way from one trip to the next. Arrays are by feed's trip."""

    onward: Ints  # the feed's trip that follows it, or -1
    stand_s: Ints  # the published time between the two
    is_binding: Bools  # whether it may be followed by no other than `onward`
    is_linked: Bools  # whether riders stay seated into `onward`, so that it is kept at any cost


@dataclass(frozen=True, eq=False)
class BlockCostModel:
    """The terminals, the depots, the turns that the agency is known to make, and the pools of buses."""

    berths: Berths
    depots: Depots
    longest_stand_s: int  # a bus that would stand for longer goes back to the depot, if it has the time
    own: OwnTurns
    pool: Ints  # by pattern: the plan lets those of one pool share buses
    route: Ints  # by pattern
    length_m: Floats  # by pattern: along its shape, or else from stop to stop

    def km(self, pattern: Ints, onward: Ints, depot_s: int) -> float:
        """Return the kilometres of some trips, of the empty drives at their turns, and of those to and from depots.

        Args:
            pattern: By trip.
            onward: By trip: the one that its bus goes straight on to, or -1.
            depot_s: The time of all the drives to and from depots.
        """
        before = np.flatnonzero(onward >= 0)
        empty_m = self.berths.apart_m[self.berths.end[pattern[before]], self.berths.start[pattern[onward[before]]]]
        return (
            float(self.length_m[pattern].sum() + empty_m[np.isfinite(empty_m)].sum() + DEPOT_M_PER_S * depot_s) / 1000
        )

    def route_changes(self, pattern: Ints, onward: Ints) -> int:
        """Return how many turns lead on to another route. The arguments are as for `km`."""
        return int(((onward >= 0) & (self.route[pattern] != self.route[pattern[onward]])).sum())

    @cached_property
    def drive_s(self) -> Ints:
        """[from berth, to berth]: the empty drive, or -1 if it is not known."""
        return self.berths.deadhead_s(np.inf)

    def is_own(self, trips: Spans, before: Ints, after: Ints) -> Bools:
        """Return whether the agency's blocks have each of these turns.

        Args:
            before: By turn: the trip, among `trips`, that it follows.
            after: By turn: the trip that it leads to.
        """
        return np.asarray(self.own.onward[trips.source_trip[before]] == trips.source_trip[after])

    def cost(self, trips: Spans, block: Ints) -> CostedBlocks:
        """Cost these blocks: their deadheads, depot runs, peak buses and bus seconds.

        A deadhead is capped at the time that the agency's own block allows for it, as ours is only an estimate.

        Args:
            block: By trip.
        """
        onward = onward_of(trips, block)
        before = np.flatnonzero(onward >= 0)
        after = onward[before]
        start, end = self.berths.start[trips.pattern], self.berths.end[trips.pattern]
        allowed_s = np.where(self.is_own(trips, before, after), self.own.stand_s[trips.source_trip[before]], np.inf)
        deadhead_s = np.zeros(len(block), np.int64)
        deadhead_s[before] = np.maximum(np.minimum(self.drive_s[end[before], start[after]], allowed_s), 0)

        pulls_out, pulls_in = is_first(onward), onward < 0
        depot, over_capacity = self._assign_depots(trips, block, pulls_out, pulls_in)
        out_s, in_s = self.depots.out_s[depot, start], self.depots.in_s[depot, end]
        stand_s = trips.departure_s[after] - trips.arrival_s[before]
        pulls_in[before] = pulls_out[after] = stand_s > np.maximum(self.longest_stand_s, in_s[before] + out_s[after])

        left_s, back_s = (trips.departure_s - out_s)[pulls_out], (trips.arrival_s + in_s)[pulls_in]
        turn, depot_s = np.where(pulls_in, -1, onward), int(out_s[pulls_out].sum() + in_s[pulls_in].sum())
        pool = self.pool[trips.pattern]
        fleet = fleets_of_pools(pool, onward, self.pool.max() + 1)[pool]
        return CostedBlocks(
            block=block,
            onward=onward,
            deadhead_s=deadhead_s,
            fleet=fleet,
            depot=depot,
            pulls_out=pulls_out,
            pulls_in=pulls_in,
            out_s=out_s,
            in_s=in_s,
            buses=buses_needed(left_s, fleet[pulls_out], back_s, fleet[pulls_in]),
            bus_s=int(back_s.sum() - left_s.sum()),
            over_capacity=over_capacity,
            bus_km=self.km(trips.pattern, turn, depot_s) if self.length_m.any() else None,
            route_changes=self.route_changes(trips.pattern, turn),
            layover_s=int((stand_s - deadhead_s[before]).clip(0)[~pulls_in[before]].sum()),
        )

    def _assign_depots(self, trips: Spans, block: Ints, begins_block: Bools, ends_block: Bools) -> tuple[Ints, int]:
        """Return each trip's depot, for the least driving within the depots' room; and how many blocks found none.

        If there are more blocks than places, a bus that is back may go out again on a later block.
        """
        if self.depots.table is None:
            return np.zeros(len(block), np.int64), 0
        first, last = np.flatnonzero(begins_block), np.flatnonzero(ends_block)
        first, last = first[np.argsort(block[first])], last[np.argsort(block[last])]
        out_s = self.depots.out_s[:, self.berths.start[trips.pattern[first]]].T  # [block, depot]
        in_s = self.depots.in_s[:, self.berths.end[trips.pattern[last]]].T
        driving_s = out_s + in_s
        place_depot = np.repeat(np.arange(len(self.depots.capacity)), np.minimum(self.depots.capacity, len(first)))
        depot, without_place = np.argmin(driving_s, axis=1), 0
        if len(place_depot) >= len(first):
            depot = place_depot[linear_sum_assignment(driving_s[:, place_depot])[1]]
        else:
            back_s = np.full(len(place_depot), -np.inf)  # by place: when its bus is in again
            for number in np.argsort(trips.departure_s[first], kind="stable"):
                free = np.flatnonzero(back_s <= trips.departure_s[first[number]] - out_s[number, place_depot])
                if len(free):
                    place = free[np.argmin(driving_s[number, place_depot[free]])]
                    depot[number] = place_depot[place]
                    back_s[place] = trips.arrival_s[last[number]] + in_s[number, depot[number]]
                else:
                    without_place += 1
        return integers(depot[np.searchsorted(block[first], block)]), without_place


def own_turns(network: Network, trips: Spans, block: Ints) -> OwnTurns:
    """Return the turns of today's blocks, none of them binding.

    Args:
        trips: Today's.
        block: By trip; -1 for one that has none.
    """
    onward, size = onward_of(trips, block), network.schedule.trips
    before = np.flatnonzero(onward >= 0)
    turns = OwnTurns(np.full(size, -1), np.zeros(size, np.int64), *np.zeros((2, size), np.bool_))
    turns.onward[trips.source_trip[before]] = trips.source_trip[onward[before]]
    turns.stand_s[trips.source_trip[before]] = trips.departure_s[onward[before]] - trips.arrival_s[before]
    return turns
