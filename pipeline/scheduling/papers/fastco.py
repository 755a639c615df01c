"""Mo et al.'s FASTCO (section 6): buses start at terminals, and the best departure that one can make goes next.

A departure is numbered `pattern * slots + slot`. A place is a berth within one pool of buses.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from pipeline.foundation.arrays import Floats, Ints, firsts_of, integers, kernel
from pipeline.foundation.errors import InputError
from pipeline.scheduling.blocks.fewest import count_blocks
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import choose, concatenated
from pipeline.scheduling.papers.days import TimeSpaceNetwork, drives_between
from pipeline.scheduling.papers.fleet import FleetPlan, SharingParameters, buses_left, kept_blocks, on_objective
from pipeline.scheduling.papers.limits import TerminalLimit, stated_buses
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.rules import Rules, Seconds
from pipeline.scheduling.slots import SLOT_S

BUSES_PER_TERMINAL = 60  # unless that or a fleet is stated
TOKEN_DEMAND = 1e-9  # is added to each pattern's, so that a terminal with no riders still gets its stated buses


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
        """Refuse buses for each terminal together with a fleet."""
        if self.buses_per_terminal and self.fleet:
            raise ValueError("give buses_per_terminal or fleet, and not both")
        return self

    def allotments(self, problem: Problem) -> list[tuple[Ints, int]]:
        """Return each set of berths where buses start the day, with the number that they share."""
        stated = stated_buses(problem, self.terminals)
        others = np.setdiff1d(problem.berths.start[problem.plannable], concatenated(berths for berths, _ in stated))
        if not self.fleet:
            buses_each = BUSES_PER_TERMINAL if self.buses_per_terminal is None else self.buses_per_terminal
            return stated + [(np.array([berth]), buses_each) for berth in others]
        left = buses_left(problem, self, self.fleet) - sum(buses for _, buses in stated)
        if left < 0:
            raise InputError(f"terminals has {-left:,} more buses than fleet = {self.fleet} leaves to plan.")
        return [*stated, (others, left)]

    def rules_for(self, problem: Problem) -> Rules:
        """Return the papers' rules, with a fleet of the terminals' buses and those that the kept trips need."""
        at_terminals = sum(buses for _, buses in self.allotments(problem))
        return replace(self.rules(), fleet=at_terminals + count_blocks(kept_blocks(problem, self)))


class ScoreParameters(TerminalParameters):
    """The parameters of `score_sel`, which add `idle_weight`: how much a bus's idle time counts against a gain."""

    idle_weight: float = Field(0.2, ge=0, le=1)


class _ParkedBuses(NamedTuple):
    """Where each bus stands after its last trip so far, and when it may leave again."""

    place: Ints  # [bus]
    since: Ints  # [bus]: the slot in which it arrived
    earliest: Ints  # [bus]: the first slot in which it may leave its place
    latest: Ints  # [bus]: the last such slot


class _SelectionInputs(NamedTuple):
    """What algorithm 4 reads besides the time-space network, and never changes."""

    first_leaving: Ints  # [place]: where its patterns begin in `leaving`, and lastly where all end
    leaving: Ints  # the plannable patterns, sorted by the place where they begin
    arrival_slot: Ints  # [pattern, slot]: the slot in which that trip ends
    drive_minutes: Ints  # [from place, to place]; -1 if no empty drive is allowed
    score_per_rider: float  # that a departure gains
    penalty_per_minute: float  # that its bus stands idle before it


def greedy_sel(problem: Problem, parameters: TerminalParameters) -> Schedule:
    """Run GreedySel: again and again, take the departure that serves the most new riders and has a bus for it."""
    return _solve(problem, parameters, idle_weight=0.0)


def score_sel(problem: Problem, parameters: ScoreParameters) -> Schedule:
    """Run ScoreSel, which is GreedySel with a penalty on the time that the bus stands idle before it leaves."""
    return _solve(problem, parameters, parameters.idle_weight)


def _solve(problem: Problem, parameters: TerminalParameters, idle_weight: float) -> Schedule:
    """Put the buses at their terminals and dispatch them, for the objective that the parameters name."""

    def place_and_dispatch(plan: FleetPlan) -> Schedule:
        stock = _starting_stock(plan, parameters)
        dispatch(plan, stock, idle_weight)
        return plan.schedule(keep_start=True)

    return on_objective(problem, parameters, place_and_dispatch)


def _starting_stock(plan: FleetPlan, parameters: TerminalParameters) -> Ints:
    """Return how many buses start the day at each place.

    Buses that are given to several places together (a fleet, a station, or a berth with several pools) are shared
    among them in proportion to the demand on the patterns that leave from each.
    """
    problem, graph = plan.problem, plan.graph
    places = len(graph.first_link) - 1
    start_place = graph.start[graph.patterns]
    gain = np.maximum(plan.coverage.gain.reshape(problem.patterns, -1), 0)
    pattern_demand = gain.sum(axis=1)[graph.patterns] + TOKEN_DEMAND
    demand = np.bincount(start_place, weights=pattern_demand, minlength=places).astype(np.float64)
    place_berth = np.full(places, -1)
    place_berth[start_place] = problem.berths.start[graph.patterns]

    stock = np.zeros(places, np.int64)
    for berths, buses in parameters.allotments(problem):
        stock += _in_proportion(demand * np.isin(place_berth, berths), buses)
    return stock


def _in_proportion(demand: Floats, buses: int) -> Ints:
    """Share buses among places in proportion to `demand`, by largest remainders, as Brahmanage et al. do."""
    if not demand.any():
        return np.zeros(len(demand), np.int64)
    share = buses * demand / demand.sum()
    stock = integers(share)
    by_remainder = np.argsort(stock - share, kind="stable")
    stock[by_remainder[: buses - stock.sum()]] += 1
    return stock


def dispatch(plan: FleetPlan, stock: Ints, idle_weight: float) -> None:
    """Give each bus a day of trips, by algorithm 4 with the composite score of definition 6.1.

    Args:
        plan: An empty plan. Its `days` are set, one for each bus, and chosen in its index. A day may be empty.
        stock: [place]: how many buses start the day there.
        idle_weight: The paper's lambda, from 0 (only the gain counts) to 1 (only the idle time does).
    """
    graph = plan.graph
    places = len(stock)
    buses = int(stock.sum())
    parked = _ParkedBuses(
        place=np.repeat(np.arange(places), stock),
        since=np.full(buses, graph.first_slot),
        earliest=np.full(buses, graph.first_slot),
        latest=np.full(buses, graph.last_slot),
    )
    leaving = graph.patterns[np.argsort(graph.start[graph.patterns], kind="stable")]
    # The definition's two thresholds are here the greatest gain and the length of the service window.
    inputs = _SelectionInputs(
        first_leaving=firsts_of(graph.start[leaving], places),
        leaving=leaving,
        arrival_slot=plan.problem.arrival_s // SLOT_S,
        drive_minutes=drives_between(graph),
        score_per_rider=(1 - idle_weight) / max(int(plan.coverage.gain.max()), 1),
        penalty_per_minute=idle_weight / (graph.last_slot - graph.first_slot + 1),
    )
    trip_bus, trip_departure = _select_trips(graph, inputs, plan.coverage, parked)
    by_bus = np.argsort(trip_bus, kind="stable")
    plan.days = np.split(trip_departure[by_bus], firsts_of(trip_bus, buses)[1:-1])


@kernel
def _select_trips(
    graph: TimeSpaceNetwork, inputs: _SelectionInputs, coverage: Coverage, parked: _ParkedBuses
) -> tuple[Ints, Ints]:
    """Choose the best-scoring departure that has a bus, and move that bus, until no bus can leave (algorithm 4).

    The search is lazy: a place's best score can rise only when a bus comes or goes nearby, so its last one bounds it.

    Returns:
        The bus and the departure of each trip, in the order of choice.
    """
    slots = len(graph.toll)
    trip_bus = np.empty(len(coverage.gain), np.int64)
    trip_departure = np.empty(len(coverage.gain), np.int64)
    trips = 0
    bound = np.full(len(inputs.first_leaving) - 1, np.inf)
    while bound.max() > -np.inf:
        place = int(np.argmax(bound))
        score, departure, bus = _best_departure_from(graph, inputs, coverage.gain, parked, place)
        bound[place] = score
        if departure < 0 or score < bound.max():
            continue
        choose(coverage, departure)
        trip_bus[trips] = bus
        trip_departure[trips] = departure
        trips += 1
        pattern, slot = divmod(departure, slots)
        for changed in (parked.place[bus], graph.end[pattern]):
            neighbours = graph.neighbour[graph.first_link[changed] : graph.first_link[changed + 1]]
            bound[neighbours] = np.inf
        parked.place[bus] = graph.end[pattern]
        parked.since[bus] = inputs.arrival_slot[pattern, slot]
        parked.earliest[bus] = graph.earliest[slot, pattern]
        parked.latest[bus] = graph.latest[slot, pattern]
    return trip_bus[:trips], trip_departure[:trips]


@kernel
def _best_departure_from(
    graph: TimeSpaceNetwork, inputs: _SelectionInputs, gain: Ints, parked: _ParkedBuses, place: int
) -> tuple[float, int, int]:
    """Return the best score of a departure from a place, that departure and its bus. With none, the departure is -1."""
    slots = len(graph.toll)
    patterns = inputs.leaving[inputs.first_leaving[place] : inputs.first_leaving[place + 1]]
    bus_at = _longest_parked(graph, inputs.drive_minutes, parked, place)
    best_score, best = -np.inf, -1
    for slot in range(graph.first_slot, graph.last_slot + 1):
        if bus_at[slot] < 0:
            continue
        idle_penalty = inputs.penalty_per_minute * (slot - parked.since[bus_at[slot]])
        for pattern in patterns:
            departure = pattern * slots + slot
            score = inputs.score_per_rider * (gain[departure] - graph.toll[slot, pattern]) - idle_penalty
            is_barred = gain[departure] < 0
            if not is_barred and score > best_score:
                best_score, best = score, departure
    return best_score, best, bus_at[best % slots]


@kernel
def _longest_parked(graph: TimeSpaceNetwork, drive_minutes: Ints, parked: _ParkedBuses, place: int) -> Ints:
    """Return, by [slot], the bus that has stood longest of those that could leave a place then, or -1 if none could."""
    slots = len(graph.toll)
    bus_at = np.full(slots, -1)
    stays_until = np.zeros(slots, np.int64)  # the last slot in which that bus could leave
    for bus in range(len(parked.place)):
        drive = drive_minutes[parked.place[bus], place]
        has_not_run = parked.earliest[bus] == graph.first_slot
        if drive < 0 or (has_not_run and parked.place[bus] != place):
            continue  # a bus's first trip leaves from where it was put
        latest = min(parked.latest[bus] + drive, graph.last_slot)
        for slot in range(parked.earliest[bus] + drive, latest + 1):
            if bus_at[slot] < 0 or parked.since[bus] < parked.since[bus_at[slot]]:
                bus_at[slot] = bus
                stays_until[slot] = latest
            elif stays_until[slot] >= latest:
                break  # a bus that came no later is there for all the rest of this one's slots
    return bus_at
