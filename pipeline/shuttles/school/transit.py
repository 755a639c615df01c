"""Journeys to school on the feed's buses and trains, searched backward from the school one ride at a time.

A student's days differ in which trip they catch, so the search is over patterns, with the mean running
times and the headway of the hours before the bell.
"""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import spatial

from pipeline.foundation.arrays import Floats, Ints
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.shuttles.school.plane import apart_m
from pipeline.shuttles.school.roads import Tree
from pipeline.shuttles.school.streets import Streets
from pipeline.shuttles.school.ways import WALK_M_PER_S, WayLeg

WINDOW_S = 2 * 3600
LONGEST_WAIT_S = 300  # those who ride a rare bus every day know when it comes
MAX_RIDES = 3
MAX_ACCESS_M = 1500
MAX_EGRESS_M = 3000  # a school that transit serves badly is the one that wants shuttles
MAX_CHANGE_M = 300
CHANGE_S = 120  # what a change must save to be worth making
OFF_STREET_M = 150
STOP_SHIFTS = (-2, -1, 1, 2)  # tried at each end of a journey; more find an odd choice of stop, and take longer
CHANGE_STOPS = 8  # the nearest that a change may walk to; more miss fewer changes, and take longer


class Ride(NamedTuple):
    """One ride on a pattern, between two of its calls."""

    board: int  # the call where it begins
    alight: int  # the call where it ends


Journey = tuple[Ride, ...]


class RideRound(NamedTuple):
    """The quickest way to school with a given number of rides, for a student who boards at each call."""

    to_go_s: Floats  # [call]: the time to school for one who boards there, with the wait; infinite if there is no way
    alight: Ints  # [call]: where one who boards there gets off
    next_board: Ints  # [call]: where one who gets off there boards next, or -1


class Transit:
    """The quickest transit journeys to one school, found in rounds of one more ride each, as in RAPTOR."""

    def __init__(self, network: Network, trips: Timetable, bell_s: int, streets: Streets, to_school: Tree) -> None:
        """Search backward from the school. Every array here is by call, and `node` is the call's walking node.

        Args:
            trips: One date's. Only those that run in the `WINDOW_S` before the bell count.
            to_school: The shortest walks to the school.
        """
        self._first_call = network.first_call
        self.pattern = network.call_pattern
        self.points = streets.plane.points(network.stops["lat"], network.stops["lon"])[network.stop]
        off_street_m, self.node = streets.walking.index.query(np.nan_to_num(self.points, nan=1e9))
        self._is_placed = np.isfinite(self.points.sum(axis=1))

        trips = trips.take((trips.arrival_s >= bell_s - WINDOW_S) & (trips.departure_s <= bell_s))
        call = trips.calls(network.first_call)
        calls = len(network.stop)
        runs = np.bincount(call, minlength=calls)
        self._time_s = np.bincount(call, trips.times_s, minlength=calls) / runs.clip(1)
        self._wait_s = np.minimum(WINDOW_S / runs.clip(1) / 2, LONGEST_WAIT_S)
        is_served = (runs > 0) & (off_street_m <= OFF_STREET_M)
        self._boards = network.boards & is_served
        self._alights = network.alights & is_served

        walk_s = np.where(to_school.cost <= MAX_EGRESS_M, to_school.cost / WALK_M_PER_S, np.inf)[self.node]
        self._rounds = [self._ride(walk_s, np.full(calls, -1))]
        while len(self._rounds) < MAX_RIDES:
            self._rounds.append(self._ride(*self._change(self._rounds[-1].to_go_s)))

    @property
    def reaches_school(self) -> bool:
        """Whether any trip before the bell stops within a walk of the school."""
        return bool(np.isfinite(self._rounds[0].to_go_s).any())

    def journeys(self, from_home: Tree, changes: int) -> list[Journey]:
        """Return the quickest journey with so many changes that starts on each pattern near a home, quickest first.

        One with changes is given only if it beats all with fewer from the same call.
        """
        near = np.flatnonzero(np.isfinite(from_home.cost[self.node]))
        best_changes = np.argmin([ride_round.to_go_s[near] for ride_round in self._rounds[: changes + 1]], axis=0)
        near = near[best_changes == changes]
        total_s = from_home.cost[self.node[near]] / WALK_M_PER_S + self._rounds[changes].to_go_s[near]
        boards = near[np.argsort(total_s, kind="stable")[: np.isfinite(total_s).sum()]]
        firsts = np.sort(np.unique(self.pattern[boards], return_index=True)[1])
        return [self._journey(int(board), changes) for board in boards[firsts]]

    def variations(self, journey: Journey, from_home: Tree) -> Iterator[Journey]:
        """Yield the journeys on the same vehicles that begin or end a stop or two away."""
        first, last = journey[0], journey[-1]
        for shift, at_home in product(STOP_SHIFTS, (True, False)):
            ride = Ride(first.board + shift, first.alight) if at_home else Ride(last.board, last.alight + shift)
            if not 0 <= ride.board < ride.alight < len(self.pattern):
                continue
            if self.pattern[ride.board] != self.pattern[ride.alight]:
                continue
            if at_home and self._boards[ride.board] and np.isfinite(from_home.cost[self.node[ride.board]]):
                yield (ride, *journey[1:])
            elif not at_home and self._alights[ride.alight]:
                yield (*journey[:-1], ride)

    def leg(self, ride: Ride) -> WayLeg:
        """Return a ride as a leg of a way: its stops and their times, with the wait for the bus."""
        calls = ride.board + np.flatnonzero(self._is_placed[ride.board : ride.alight + 1])
        return WayLeg(
            self.points[calls], self._wait_s[ride.board] + self._time_s[calls] - self._time_s[ride.board], False
        )

    def _journey(self, board: int, changes: int) -> Journey:
        """Trace the quickest journey from a call with so many changes, back through the rounds."""
        rides = []
        for ride_round in self._rounds[changes::-1]:
            rides.append(Ride(board, int(ride_round.alight[board])))
            board = int(ride_round.next_board[rides[-1].alight])
        return tuple(rides)

    def _ride(self, onward_s: Floats, next_board: Ints) -> RideRound:
        """Put one more ride in front of the ways onward from each call, and return that round.

        to_go(c) = wait(c) - time(c) + the least of time(d) + onward(d) over the pattern's later calls d.
        """
        via_s = np.where(self._alights, self._time_s + onward_s, np.inf)
        at_school_s = np.full(len(via_s), np.inf)
        alight = np.zeros_like(next_board)
        for first, end in pairwise(self._first_call):
            backward = np.arange(end - 1, first, -1)
            least_s = np.minimum.accumulate(via_s[backward])
            at_school_s[backward - 1] = least_s
            alight[backward - 1] = np.minimum.accumulate(np.where(via_s[backward] == least_s, backward, end - 1))
        return RideRound(np.where(self._boards, self._wait_s + at_school_s - self._time_s, np.inf), alight, next_board)

    def _change(self, to_go_s: Floats) -> tuple[Floats, Ints]:
        """Return, for one who alights at each call, the time to school by changing to a call nearby, and that call."""
        onward_s = np.full(len(to_go_s), np.inf)
        next_board = np.full(len(to_go_s), -1)
        # Of the calls at one walking node, only the quickest to school is worth changing to.
        useful = np.argsort(to_go_s, kind="stable")[: np.isfinite(to_go_s).sum()]
        useful = useful[np.unique(self.node[useful], return_index=True)[1]]
        if len(useful):
            alighting = np.flatnonzero(self._alights)
            nearby = spatial.KDTree(self.points[useful]).query(
                self.points[alighting], range(1, min(len(useful), CHANGE_STOPS) + 1)
            )
            board = useful[nearby[1]]
            walk_m = apart_m(self.points[board], self.points[alighting, None])
            via_s = np.where(walk_m <= MAX_CHANGE_M, CHANGE_S + walk_m / WALK_M_PER_S + to_go_s[board], np.inf)
            onward_s[alighting] = via_s.min(axis=1)
            next_board[alighting] = board[np.arange(len(board)), via_s.argmin(axis=1)]
        return onward_s, next_board
