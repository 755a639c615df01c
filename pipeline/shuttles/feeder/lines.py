"""Ning's Algorithm 3: the candidate lines.

Buses roam the topology until all riders are picked up, and their routes are the lines. The day is
run again, from the best run's choices, until the mean wait at every call is within the promise.
"""

import heapq
import math
import random
from collections import Counter
from typing import NamedTuple

import numpy as np

from pipeline.shuttles.feeder.area import Line
from pipeline.shuttles.feeder.problem import FeederProblem, Order
from pipeline.shuttles.feeder.queues import Queues
from pipeline.shuttles.feeder.topology import extract_topology

MOST_RUNS = 8  # the paper has no bound, and would never end where a station is out of reach
RANDOM_SHARE = 0.1  # of the choices of a next station; more gives more varied lines, and longer ones
URGENCY_S = 120  # the paper's tau: this much more waiting doubles a station's priority
TICK_S = 60  # the step of the simulation; a shorter one starts buses more promptly, and takes longer

Experience = dict[tuple[int, int], int]
"""The next station that was drawn, by tick and station."""


class _Bus(NamedTuple):
    """A simulated bus, part of the way along its line."""

    time_s: int  # at the last station of its line so far
    line: Line
    departure_s: int
    free_seats: int


def candidate_lines(problem: FeederProblem) -> list[Line]:
    """Return the lines that the buses drove on the best of a few simulated days: that with the least worst wait."""
    successors = [np.flatnonzero(row).tolist() for row in extract_topology(problem)]
    rng = random.Random(problem.seed)
    best = _Run(problem, successors, {}, rng)
    for _ in range(MOST_RUNS - 1):
        if best.worst_wait_s <= problem.limits.max_wait_s:
            break
        best = min(_Run(problem, successors, best.drawn, rng), best, key=lambda run: run.worst_wait_s)
    return sorted(best.lines)


class _Run:
    """One simulated day of the relaxed problem, which is run as it is made. Only the buses' routes are kept."""

    def __init__(
        self, problem: FeederProblem, successors: list[list[int]], pool: Experience, rng: random.Random
    ) -> None:
        self.area, self.limits = problem.area, problem.limits
        self.successors = successors  # [station]: those that the topology lets a bus go on to
        self.pool = pool  # the random choices of the best day so far
        self.rng = rng
        self.start_of = {station: self.area.nearest_start(station) for station in self.area.pickups}
        self.queues = Queues(order for order in problem.orders if order.station != self.area.hub)
        self.running: list[_Bus] = []
        self.expected = Counter[int]()  # buses on their way to each station
        self.lines: set[Line] = set()
        self.drawn: Experience = {}
        self.worst_wait_s = 0.0

        now_s = problem.orders[0].arrival_s - self.limits.max_route_s if problem.orders else 0
        while self.running or self.queues.first():
            self._start_buses(now_s)
            now_s += TICK_S
            while self.running and self.running[0].time_s < now_s:
                bus = heapq.heappop(self.running)
                self.expected[bus.line[-1]] -= 1
                self._go_on(self._pick_up(bus))

    def _start_buses(self, now_s: int) -> None:
        """Send a bus to each station that has none coming, and where a busload or a long wait has built up."""
        seats = self.limits.seats
        for station, start in self.start_of.items():
            if self.expected[station] or not self.queues.at[station]:
                continue
            line = (start,) if start == station else (start, station)
            there_s = self.area.drive(line, now_s)[-1]
            riders = self._waiting(station, there_s, seats)
            if len(riders) == seats or (riders and _mean_wait_s(riders, there_s + TICK_S) > self.limits.max_wait_s):
                self._send(_Bus(there_s, line, now_s, seats))

    def _send(self, bus: _Bus) -> None:
        """Put a bus on its way to the last station of its line."""
        self.expected[bus.line[-1]] += 1
        heapq.heappush(self.running, bus)

    def _waiting(self, station: int, time_s: int, most: int) -> list[Order]:
        """Return the first riders who are waiting at a station at a time."""
        return self.queues.came(station, -math.inf, time_s, most)

    def _pick_up(self, bus: _Bus) -> _Bus:
        """Board the riders who wait at the bus's station, and return the bus with the seats that are left."""
        riders = self._waiting(bus.line[-1], bus.time_s, bus.free_seats)
        if riders:
            self.worst_wait_s = max(self.worst_wait_s, _mean_wait_s(riders, bus.time_s))
            self.queues.remove(riders)
        return bus._replace(free_seats=bus.free_seats - len(riders))

    def _go_on(self, bus: _Bus) -> None:
        """Send a bus to its cheapest next station, or now and then a random one. If it has none, record its line."""
        here = bus.line[-1]
        costs = self._log_costs(bus)
        if not costs:
            self.lines.add((*bus.line, self.area.hub))
            return
        station = min(costs, key=costs.__getitem__)
        if self.rng.random() < RANDOM_SHARE:
            moment = (bus.time_s // TICK_S, here)
            station = self.pool[moment] if self.pool.get(moment) in costs else self.rng.choice(list(costs))
            self.drawn[moment] = station
        self._send(bus._replace(time_s=self.area.legs[here, station].arrive(bus.time_s), line=(*bus.line, station)))

    def _log_costs(self, bus: _Bus) -> dict[int, float]:
        """Return the logarithm of equation 13, for each next station with riders that leaves time to reach the hub."""
        here = bus.line[-1]
        hub, legs = self.area.hub, self.area.legs
        costs = {}
        for station in self.successors[here]:
            if station == hub or station in bus.line or self.expected[station]:
                continue
            there_s = legs[here, station].arrive(bus.time_s)
            riders = self._waiting(station, there_s, bus.free_seats)
            if riders and legs[station, hub].arrive(there_s) - bus.departure_s <= self.limits.max_route_s:
                slack_s = self.limits.max_wait_s - _mean_wait_s(riders, there_s)
                meters = max(legs[here, station].meters(bus.time_s), 1)
                costs[station] = math.log2(meters / len(riders)) + slack_s / URGENCY_S
        return costs


def _mean_wait_s(riders: list[Order], time_s: int) -> float:
    """Return the mean wait of these riders for a bus that comes at this time."""
    return time_s - sum(order.arrival_s for order in riders) / len(riders)
