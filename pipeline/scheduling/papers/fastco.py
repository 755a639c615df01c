"""Mo et al.'s FASTCO (section 6): buses start at terminals, and the best departure that one can make goes next."""

from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from pipeline.foundation.arrays import Floats, Ints, firsts_of, kernel
from pipeline.foundation.errors import InputError
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import choose
from pipeline.scheduling.papers.days import Moves, drives_between
from pipeline.scheduling.papers.fleet import Fleet, SharingParameters, on_objective
from pipeline.scheduling.papers.limits import TerminalLimit, stated_buses
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.rules import Seconds

BUSES_PER_TERMINAL = 60  # unless that or a fleet is stated


class TerminalParameters(SharingParameters):
    """The buses to start with: so many at each terminal, or a `fleet` that is shared out by demand.

    As in the paper, a bus may stand for any length of time.
    """

    max_layover_s: Seconds | None = None
    buses_per_terminal: NonNegativeInt | None = None
    fleet: PositiveInt | None = None
    terminals: dict[str, TerminalLimit] = Field(default_factory=dict)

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
    drive_minutes: Ints  # [place, place]


def greedy_sel(problem: Problem, parameters: TerminalParameters) -> Solution:
    """GreedySel: again and again, run the departure that serves the most new riders and has a bus for it."""
    return _solve(problem, parameters, idle_weight=0.0)


def score_sel(problem: Problem, parameters: ScoreParameters) -> Solution:
    """ScoreSel: as `greedy_sel`, with a penalty on the time that the bus stands idle before it leaves."""
    return _solve(problem, parameters, parameters.idle_weight)


def _solve(problem: Problem, parameters: TerminalParameters, idle_weight: float) -> Solution:
    def plan(fleet: Fleet) -> Solution:
        dispatch(fleet, stock := _stock(fleet, parameters), idle_weight)
        return fleet.solution(int(stock.sum()), keep_start=True)

    return on_objective(problem, parameters, plan)


def _stock(fleet: Fleet, parameters: TerminalParameters) -> Ints:
    """The buses at each place. Where routes do not share, a terminal's go to them in proportion to their demand."""
    problem, moves, places = fleet.problem, fleet.moves, len(fleet.moves.first_near) - 1
    starts, gain = moves.start[moves.patterns], np.maximum(fleet.coverage.gain.reshape(problem.patterns, -1), 0)
    demand = np.bincount(starts, gain.sum(axis=1)[moves.patterns] + 1e-9, places).astype(np.float64)
    berth, stock = np.full(places, -1), np.zeros(places, np.int64)
    berth[starts] = problem.berths.start[moves.patterns]
    stated = stated_buses(problem, parameters.terminals)
    others = np.setdiff1d(berth[starts], np.concatenate([[], *(berths for berths, _ in stated)]))
    if parameters.fleet:
        left = fleet.buses_left(parameters.fleet) - sum(buses for _, buses in stated)
        if left < 0:
            raise InputError(f"terminals has {-left:,} more buses than fleet = {parameters.fleet} leaves to plan.")
        stated.append((others, left))
    else:
        usual = BUSES_PER_TERMINAL if parameters.buses_per_terminal is None else parameters.buses_per_terminal
        stated += [(own, usual) for own in others[:, None]]
    for berths, buses in stated:
        stock += _in_proportion(demand * np.isin(berth, berths), buses)
    return stock


def dispatch(fleet: Fleet, stock: Ints, idle_weight: float) -> None:
    """Fill `fleet.days` with a day of trips for each bus, given how many buses start at each place."""
    problem, moves, places = fleet.problem, fleet.moves, len(stock)
    place = np.repeat(np.arange(places), stock)
    parked = Parked._make(
        [place, *np.full((len(place), 3), [moves.first, moves.first, moves.last]).T.copy(), drives_between(moves)]
    )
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
    slots = len(moves.toll)
    available, until = np.full(slots, -1), np.zeros(slots, np.int64)
    for bus in range(len(parked.place)):
        drive = parked.drive_minutes[parked.place[bus], place]
        if parked.earliest[bus] == moves.first and parked.place[bus] != place:
            continue  # a bus's first trip leaves from where it was put
        latest = min(parked.latest[bus] + drive, moves.last) if drive >= 0 else -1
        for slot in range(parked.earliest[bus] + drive, latest + 1):
            if available[slot] < 0 or parked.since[bus] < parked.since[available[slot]]:
                available[slot], until[slot] = bus, latest
            elif until[slot] >= latest:
                break
    most, best = -np.inf, -1
    for slot in range(moves.first, moves.last + 1):
        if available[slot] >= 0:
            idle = weights[0] * (slot - parked.since[available[slot]])
            for pattern in patterns:
                score = weights[1] * (gain[pattern * slots + slot] - moves.toll[slot, pattern]) - idle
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
    slots = len(moves.toll)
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
            for changed in (parked.place[bus], moves.end[pattern]):
                bound[moves.near[moves.first_near[changed] : moves.first_near[changed + 1]]] = np.inf
            parked.place[bus], parked.since[bus] = moves.end[pattern], arrival[pattern, slot]
            parked.earliest[bus], parked.latest[bus] = moves.earliest[slot, pattern], moves.latest[slot, pattern]
            buses[count], departures[count] = bus, departure
            count += 1
    return buses[:count], departures[:count]
