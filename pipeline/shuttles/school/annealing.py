"""The best route for one bus, given what the other buses do for each student, by simulated annealing."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, integers, kernel
from pipeline.shuttles.school.graph import MIN_SAVING_S, SCHOOL, Route, VertexDemand

MAX_STOPS = 60  # of one route; more allows longer ones, and makes each copy slower
BIN_S = 8  # of the histogram of gains; narrower ranks the riders of a full bus more truly, and is slower to scan
BINS = 512  # gains beyond the last bin, at over an hour, are ranked alike

# A move's kind is drawn evenly. Kinds below DROP add a stop, and those above it swap one for another. The new stop
# is near an old one, except in two kinds: more of those would explore further, and be refused more often.
KINDS, ADD_ANYWHERE, DROP, SWAP_ANYWHERE = 10, 0, 4, 5


class OneBusProblem(NamedTuple):
    """The problem of routing one bus while the others stay as they are."""

    hop_s: Ints
    nearby: Ints  # a few vertices close to each
    demand: VertexDemand
    held_s: Ints  # what each student saves without this bus
    seats: int
    max_route_s: int
    price: float  # of a second's driving, in seconds saved


class Tally(NamedTuple):
    """Scratch arrays for `_worth`, which resets them after use."""

    gain_s: Ints
    gainers: Ints
    in_bin: Ints
    bin_total_s: Ints


def anneal(bus: OneBusProblem, start: Route, heat_s: float, moves: int, random: np.random.Generator) -> Route:
    """The best route that simulated annealing finds from `start` in this many moves.

    `heat_s` is the first temperature: the mean loss that a move may make and be accepted. It falls linearly to 0.
    """
    tolerance_s = np.linspace(heat_s, 0, moves) * random.exponential(size=moves)
    stops = np.zeros((3, MAX_STOPS + 2), np.int64)
    stops[:, : len(start)] = start[::-1]
    tally = Tally(*(np.zeros(size, np.int64) for size in (len(bus.held_s), len(bus.held_s), BINS, BINS)))
    _anneal(bus, tally, stops[0], stops[1], stops[2], integers(random.integers(2**30, size=(moves, 3))), tolerance_s)
    return tuple(int(stop) for stop in stops[2, : stops[2].argmin()][::-1])


@kernel
def _anneal(
    bus: OneBusProblem, tally: Tally, now: Ints, trial: Ints, best: Ints, draws: Ints, tolerance_s: Floats
) -> None:
    """Routes here run from the school outward, and end at the first 0.

    A move takes a stop out, or puts one in where it lengthens the route least, or does both.
    """
    worth = most = _worth(bus, tally, now)
    for move in range(len(draws)):
        kind, size = draws[move, 0] % KINDS, 0
        while now[size] != SCHOOL:
            size += 1
        place = draws[move, 1] % max(size, 1)
        if kind in (ADD_ANYWHERE, SWAP_ANYWHERE) or size == 0:
            vertex = 1 + draws[move, 2] % (len(bus.hop_s) - 1)
        else:
            vertex = bus.nearby[now[place], draws[move, 2] % bus.nearby.shape[1]]
        kept = 0
        for index in range(size):
            if now[index] != vertex and not (index == place and kind >= DROP):
                trial[kept] = now[index]
                kept += 1
        trial[kept] = SCHOOL
        if kind != DROP and kept < MAX_STOPS:
            slot, least_s, inner = 0, 1 << 60, 0
            for index in range(kept + 1):
                outer, detour_s = trial[index], bus.hop_s[vertex, inner]
                if outer != SCHOOL:
                    detour_s += bus.hop_s[outer, vertex] - bus.hop_s[outer, inner]
                if detour_s < least_s:
                    slot, least_s = index, detour_s
                inner = outer
            for index in range(kept, slot - 1, -1):
                trial[index + 1] = trial[index]
            trial[slot] = vertex
        found = _worth(bus, tally, trial)
        if found > worth - tolerance_s[move]:
            worth, now, trial = found, trial, now
            if worth > most:
                most = worth
                for index in range(len(now)):
                    best[index] = now[index]


@kernel
def _worth(bus: OneBusProblem, tally: Tally, stops: Ints) -> float:
    """What the busload who gain most would gain, less the price of the drive. A histogram finds them unsorted."""
    ride_s, inner, gainers = 0, 0, 0
    for stop in stops:
        if stop == SCHOOL or ride_s > bus.max_route_s:
            break
        ride_s += bus.hop_s[stop, inner]
        inner = stop
        for pickup in range(bus.demand.first[stop], bus.demand.first[stop + 1]):
            student, saving_s = bus.demand.student[pickup], bus.demand.to_beat_s[pickup] - ride_s
            if saving_s >= MIN_SAVING_S and saving_s - bus.held_s[student] > tally.gain_s[student]:
                if tally.gain_s[student] == 0:
                    tally.gainers[gainers] = student
                    gainers += 1
                tally.gain_s[student] = saving_s - bus.held_s[student]
    top = 0
    for index in range(gainers):
        student = tally.gainers[index]
        level = min(tally.gain_s[student] // BIN_S, BINS - 1)
        top = max(top, level)
        tally.in_bin[level] += 1
        tally.bin_total_s[level] += tally.gain_s[student]
        tally.gain_s[student] = 0
    total_s, free = 0.0, bus.seats
    for level in range(top, -1, -1):
        if tally.in_bin[level]:
            seated = min(free, tally.in_bin[level])
            total_s += tally.bin_total_s[level] * seated / tally.in_bin[level]
            free -= seated
            tally.in_bin[level] = tally.bin_total_s[level] = 0
    return total_s - bus.price * ride_s if ride_s <= bus.max_route_s else -math.inf
