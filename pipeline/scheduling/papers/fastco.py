"""Mo et al.'s FASTCO (section 6): buses start at terminals, and the best departure that one can make goes next."""

from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from pipeline.foundation.arrays import Floats, Ints, firsts_of, kernel
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import PaperParameters, choose
from pipeline.scheduling.papers.days import Moves
from pipeline.scheduling.papers.fleet import Fleet
from pipeline.scheduling.problem import Problem, Solution

BUSES_PER_TERMINAL = 60  # unless that or a fleet is stated


class TerminalParameters(PaperParameters):
    """The buses to start with: so many at each terminal, or a `fleet` that is shared out by demand."""

    deadhead_m: float = Field(0, ge=0, le=0)
    buses_per_terminal: PositiveInt | None = None
    fleet: PositiveInt | None = None

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if self.buses_per_terminal and self.fleet:
            raise ValueError("give buses_per_terminal or fleet, and not both")
        return self


class ScoreParameters(TerminalParameters):
    """Adds `idle_weight`: how much a bus's idle time counts against the riders that a departure gains."""

    idle_weight: float = Field(0.2, ge=0, le=1)


class Parked(NamedTuple):
    """Each bus: where it is, the minute since when, and the minutes in which it may leave."""

    place: Ints
    since: Ints
    earliest: Ints
    latest: Ints


def greedy_sel(problem: Problem, parameters: TerminalParameters) -> Solution:
    """GreedySel: again and again, run the departure that serves the most new riders and has a bus for it."""
    return _solve(problem, parameters, idle_weight=0.0)


def score_sel(problem: Problem, parameters: ScoreParameters) -> Solution:
    """ScoreSel: as `greedy_sel`, with a penalty on the time that the bus stands idle before it leaves."""
    return _solve(problem, parameters, parameters.idle_weight)


def _solve(problem: Problem, parameters: TerminalParameters, idle_weight: float) -> Solution:
    fleet = Fleet(problem, parameters)
    moves, gain = fleet.moves, np.maximum(fleet.coverage.gain.reshape(problem.patterns, -1), 0)
    places = len(moves.first_near) - 1
    if parameters.fleet:
        demand = np.bincount(moves.start[moves.patterns], gain.sum(axis=1)[moves.patterns] + 1e-9, places)
        stock = _in_proportion(demand * 1.0, fleet.buses_left(parameters.fleet))
    else:
        stock = (parameters.buses_per_terminal or BUSES_PER_TERMINAL) * np.isin(
            np.arange(places), moves.start[moves.patterns]
        )
    dispatch(fleet, stock, idle_weight)
    return fleet.solution(int(stock.sum()), keep_start=True)


def dispatch(fleet: Fleet, stock: Ints, idle_weight: float) -> None:
    """Fill `fleet.days` with a day of trips for each bus, given how many buses start at each place."""
    problem, moves, places = fleet.problem, fleet.moves, len(stock)
    place = np.repeat(np.arange(places), stock)
    parked = Parked(place, *(np.full(len(place), minute) for minute in (moves.first, moves.first, moves.last)))
    leaving = moves.patterns[np.argsort(moves.start[moves.patterns], kind="stable")]
    # Definition 6.1, with idle time over the length of the day and gain over the greatest gain.
    weights = idle_weight / (moves.last - moves.first + 1), (1 - idle_weight) / max(int(fleet.coverage.gain.max()), 1)
    bus, departure = _choose_trips(
        moves,
        fleet.coverage,
        parked,
        firsts_of(moves.start[leaving], places),
        leaving,
        problem.arrival_s // 60,
        weights,
    )
    order = np.argsort(bus, kind="stable")
    fleet.days = np.split(departure[order], firsts_of(bus, len(place))[1:-1])


def _in_proportion(demand: Floats, buses: int) -> Ints:
    """Brahmanage et al.'s way to place a fleet, by largest remainders."""
    share = buses * demand / max(demand.sum(), 1e-12)
    stock = share.astype(np.int64)
    stock[np.argsort(stock - share, kind="stable")[: buses - stock.sum() if demand.any() else 0]] += 1
    return stock


@kernel
def _best_at(
    moves: Moves, gain: Ints, parked: Parked, place: int, patterns: Ints, weights: tuple[float, float]
) -> tuple[float, int, int]:
    """The best score of a departure from a place, the departure, and its bus: the first to have come."""
    slots = len(moves.weight)
    available = np.full(slots, -1)
    for bus in range(len(parked.place)):
        if parked.place[bus] == place:
            for slot in range(parked.earliest[bus], min(parked.latest[bus], moves.last) + 1):
                if available[slot] < 0 or parked.since[bus] < parked.since[available[slot]]:
                    available[slot] = bus
                elif parked.latest[available[slot]] >= parked.latest[bus]:
                    break
    most, best = -np.inf, -1
    for slot in range(moves.first, moves.last + 1):
        if available[slot] >= 0:
            idle = weights[0] * (slot - parked.since[available[slot]])
            for pattern in patterns:
                score = weights[1] * gain[pattern * slots + slot] - idle
                if gain[pattern * slots + slot] >= 0 and score > most:
                    most, best = score, pattern * slots + slot
    return most, best, available[best % slots]


@kernel
def _choose_trips(
    moves: Moves,
    coverage: Coverage,
    parked: Parked,
    first: Ints,
    leaving: Ints,
    arrival: Ints,
    weights: tuple[float, float],
) -> tuple[Ints, Ints]:
    """Algorithm 4. A place's best score can rise only when a bus comes or goes, so the last one bounds it."""
    slots = len(moves.weight)
    buses, departures, count = np.empty(len(coverage.gain), np.int64), np.empty(len(coverage.gain), np.int64), 0
    bound = np.full(len(first) - 1, np.inf)
    while bound.max() > -np.inf:
        place = int(np.argmax(bound))
        score, departure, bus = _best_at(
            moves, coverage.gain, parked, place, leaving[first[place] : first[place + 1]], weights
        )
        bound[place] = score
        if departure >= 0 and score >= bound.max():
            choose(coverage, departure)
            pattern, slot = divmod(departure, slots)
            parked.place[bus], parked.since[bus] = moves.end[pattern], arrival[pattern, slot]
            parked.earliest[bus], parked.latest[bus] = moves.earliest[slot, pattern], moves.latest[slot, pattern]
            bound[place] = bound[moves.end[pattern]] = np.inf
            buses[count], departures[count] = bus, departure
            count += 1
    return buses[:count], departures[:count]
