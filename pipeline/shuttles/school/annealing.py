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
KINDS = 10
ADD_ANYWHERE, DROP, SWAP_ANYWHERE = 0, 4, 5


class OneBusProblem(NamedTuple):
    """The problem of routing one bus while the others stay as they are."""

    hop_s: Ints  # [from vertex, to vertex]: as `RouteGraph.hop_s`
    nearby: Ints  # [vertex, rank]: a few vertices close to each
    demand: VertexDemand
    held_s: Ints  # [student]: what they save without this bus
    seats: int
    max_route_s: int
    price: float  # of a second's driving, in seconds saved


class Tally(NamedTuple):
    """Scratch arrays for `_worth`, which resets them after use."""

    gain_s: Ints  # [student]: their best gain from the route so far
    gainers: Ints  # a list of the students who gain, with room for all
    in_bin: Ints  # [bin]: how many students' gains fall in it
    bin_total_s: Ints  # [bin]: the sum of those gains


def anneal(bus: OneBusProblem, start: Route, heat_s: float, moves: int, random: np.random.Generator) -> Route:
    """Return the best route that simulated annealing finds.

    Args:
        start: The route to begin from, which may be empty.
        heat_s: The first temperature: the mean loss that a move may make and be accepted. It falls linearly to 0.
        moves: How many to try.
    """
    tolerance_s = np.linspace(heat_s, 0, moves) * random.exponential(size=moves)
    stops = np.zeros((3, MAX_STOPS + 2), np.int64)
    stops[:, : len(start)] = start[::-1]
    now, trial, best = stops
    students = len(bus.held_s)
    tally = Tally(*(np.zeros(size, np.int64) for size in (students, students, BINS, BINS)))
    draws = integers(random.integers(2**30, size=(moves, 3)))
    _anneal(bus, tally, now, trial, best, draws, tolerance_s)
    size = best.argmin()  # the first `SCHOOL` ends the route
    return tuple(int(stop) for stop in best[:size][::-1])


@kernel
def _anneal(
    bus: OneBusProblem, tally: Tally, now: Ints, trial: Ints, best: Ints, draws: Ints, tolerance_s: Floats
) -> None:
    """Try each move on the route `now`, and leave the best route seen in `best`.

    A move takes a stop out, or puts one in where it lengthens the route least, or does both.

    Args:
        now, trial, best: Copies of the first route. Here a route runs from the school outward, and ends at `SCHOOL`.
        draws: [move, 3]: random numbers for its kind, its old stop and its new stop.
        tolerance_s: [move]: the loss that it may make and be accepted.
    """
    worth = best_worth = _worth(bus, tally, now)
    for move in range(len(draws)):
        kind = draws[move, 0] % KINDS
        size = 0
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
                outer = trial[index]
                detour_s = bus.hop_s[vertex, inner]
                if outer != SCHOOL:
                    detour_s += bus.hop_s[outer, vertex] - bus.hop_s[outer, inner]
                if detour_s < least_s:
                    slot, least_s = index, detour_s
                inner = outer
            for index in range(kept, slot - 1, -1):
                trial[index + 1] = trial[index]
            trial[slot] = vertex
        trial_worth = _worth(bus, tally, trial)
        if trial_worth > worth - tolerance_s[move]:
            worth = trial_worth
            now, trial = trial, now
            if worth > best_worth:
                best_worth = worth
                for index in range(len(now)):
                    best[index] = now[index]


@kernel
def _worth(bus: OneBusProblem, tally: Tally, stops: Ints) -> float:
    """Return the seconds gained by the busload who gain most, less the price of the drive; -inf if it is too long.

    A histogram of the gains finds that busload without sorting.
    """
    ride_s, inner, gainers = 0, 0, 0
    for stop in stops:
        if stop == SCHOOL or ride_s > bus.max_route_s:
            break
        ride_s += bus.hop_s[stop, inner]
        inner = stop
        for pickup in range(bus.demand.first[stop], bus.demand.first[stop + 1]):
            student = bus.demand.student[pickup]
            saving_s = bus.demand.to_beat_s[pickup] - ride_s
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
