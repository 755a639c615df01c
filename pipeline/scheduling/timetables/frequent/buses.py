"""The buses that the departures need at each terminal, and the penalties that keep them within a fleet.

It is the augmented Lagrangian method, or method of multipliers. A terminal's deficit is its departures so far less
the buses that have become ready there. Each minute in which that is over the terminal's stock of buses has a
quadratic penalty. Its weight, the stiffness, rises each sweep until the plan fits.
"""

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, integers, kernel
from pipeline.network.terminals import TERMINAL_M
from pipeline.scheduling.blocks.fewest import BusNeeds, chain_turns, count_blocks, layovers_s, next_berths, turns_of
from pipeline.scheduling.problem import Departures, Problem
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.timetables.frequent.respacing import Terminal, Turnaround


class TerminalDeficits:
    """Each terminal's deficit and Lagrange multiplier by the minute, and its stock of buses."""

    def __init__(self, problem: Problem, rules: Rules, fixed: BusNeeds) -> None:
        """`fixed` are the trips that the search leaves alone."""
        self.problem, self.rules, self.fixed = problem, rules, fixed
        berths, running = problem.berths, np.unique(problem.today.pattern)
        self.terminal = berths.terminals(min(rules.deadhead_m, TERMINAL_M))
        pool = integers(rules.by_pattern(problem.network, problem.today)["pool"])
        places = np.stack([self._place(pool, berths.start), self._place(pool, berths.end)])
        self.places = np.unique(places[:, running])
        self.start, self.end = np.minimum(np.searchsorted(self.places, places), len(self.places) - 1)
        # A bus is ready once it could be at any berth of its terminal that trips leave from.
        leaves = np.isin(np.arange(len(self.terminal)), berths.start[running])
        self.shunt_s = (berths.deadhead_s(rules.deadhead_m) * ((self.terminal == self.terminal[:, None]) & leaves)).max(
            axis=1
        )
        pattern = np.arange(problem.patterns)[:, None]
        ready_s = problem.arrival_s + layovers_s(problem, rules, pattern, problem.departure_s, problem.arrival_s)
        ready = np.maximum(-((-ready_s - self.shunt_s[berths.end[pattern]]) // 60), np.arange(problem.slots) + 1)
        ready = np.maximum.accumulate(ready, axis=1)
        self.ready = np.column_stack([ready, ready[:, -1] + 1])
        longest_drive = int(berths.deadhead_s(rules.deadhead_m).max()) // 60
        shape = (
            len(self.places),
            max(int(self.ready.max()), int(fixed.ready_s.max(initial=0)) // 60) + 2 * longest_drive + 2,
        )
        self.deficit, self.multiplier = np.zeros(shape), np.zeros(shape)
        self.stock, self.least_stock, self.stiffness = np.zeros(shape[0]), np.zeros(shape[0]), 1.0

    def _place(self, pool: Ints, berth: Ints) -> Ints:
        return pool * len(self.terminal) + self.terminal[berth]

    def turns(self, departures: Departures) -> BusNeeds:
        """The `BusNeeds` of these departures, followed by those of the fixed trips."""
        times = (
            table[departures.pattern, departures.slot] for table in (self.problem.departure_s, self.problem.arrival_s)
        )
        own = turns_of(self.problem, self.rules, departures.pattern, *times)
        return own.plus(self.fixed)

    def recount(self, departures: Departures) -> int:
        """Chain the trips, and count deficits afresh with that chain's deadheads. Returns its number of blocks."""
        turns = self.turns(departures)
        goes_to = next_berths(turns)
        start, end, then = (
            np.searchsorted(self.places, self._place(turns.pool, berth)) for berth in (turns.start, turns.end, goes_to)
        )
        ready = -((-turns.ready_s - self.shunt_s[turns.end]) // 60)
        ready[: len(departures.slot)] = self.ready[departures.pattern, departures.slot]
        away = then != end
        there = -((-turns.ready_s - turns.deadhead_s[turns.end, goes_to]) // 60)
        change = np.zeros(self.deficit.shape)
        for place, minute, step in (
            (start, turns.departure_s // 60, 1),
            (end, ready, -1),
            (end[away], ready[away], 1),
            (then[away], there[away], -1),
        ):
            np.add.at(change, (place, minute), step)
        self.deficit = change.cumsum(axis=1)
        return count_blocks(chain_turns(turns, goes_to, self.rules))

    @property
    def needed(self) -> int:
        """The buses needed by the deficits: the sum of each terminal's greatest."""
        return int(self.deficit.max(axis=1, initial=0).sum())

    def move(self, pattern: int, before: Ints, after: Ints) -> None:
        """Update the deficits for a pattern whose slots change from `before` to `after`."""
        _add_from(self.deficit[self.start[pattern]], after, before)
        _add_from(self.deficit[self.end[pattern]], self.ready[pattern, before], self.ready[pattern, after])

    def _excess(self, place: int) -> Floats:
        return np.asarray(self.deficit[place] - self.stock[place] + self.multiplier[place] / self.stiffness)

    def turnaround(self, pattern: int) -> Turnaround:
        """The state of a pattern's two terminals, as `respace` takes it."""
        start, end = (
            Terminal(self._excess(place), self.stiffness / 2) for place in (self.start[pattern], self.end[pattern])
        )
        return Turnaround(start, end, self.ready[pattern])

    def penalty(self, pattern: int) -> float:
        """The present penalty at a pattern's two terminals."""
        places = {self.start[pattern], self.end[pattern]}
        return sum(_penalty(self.deficit[at], self.stock[at], self.multiplier[at], self.stiffness) for at in places)

    def share_out(self, fleet: int, rng: np.random.Generator) -> None:
        """Divide a fleet into the terminals' stocks.

        Each starts with what it needs. Spare buses go at random, more to the larger terminals. If there are too
        few, they are taken one by one from where that adds the least penalty.
        """
        wanted = self.deficit + self.multiplier / self.stiffness
        self.stock = np.maximum(np.ceil(wanted.max(axis=1, initial=0)), self.least_stock)

        def worth(place: int) -> float:
            """Of the terminal's last bus."""
            excess = wanted[place] - self.stock[place]
            lifted = np.maximum(excess + 1, 0) ** 2 - np.maximum(excess, 0) ** 2
            return float(lifted.sum()) if self.stock[place] > self.least_stock[place] else np.inf

        spare = fleet - int(self.stock.sum())
        if spare >= 0:
            self.stock += rng.multinomial(spare, (self.stock + 1) / (self.stock + 1).sum())
            return
        worths = np.array([worth(place) for place in range(len(self.stock))])
        for _ in range(-spare):
            place = int(worths.argmin())
            if np.isinf(worths[place]):
                break
            self.stock[place] -= 1
            worths[place] = worth(place)

    def learn(self) -> None:
        """Update the Lagrange multipliers: up where a deficit is over the stock, and down where it is under."""
        self.multiplier = np.maximum(self.multiplier + self.stiffness * (self.deficit - self.stock[:, None]), 0)

    def yield_to_rules(self) -> None:
        """Let a terminal keep a bus that even a stiff penalty could not take from it, so that another gives one up.

        Such a bus is held by a rule, often for just a few minutes before a first bus, and so it looks cheap.
        """
        is_short = self.deficit.max(axis=1) > self.stock
        self.least_stock[is_short] = self.stock[is_short] + 1

    def forget(self) -> None:
        """Reset the multipliers, and the least stocks that `yield_to_rules` set."""
        self.multiplier[:], self.least_stock[:] = 0, 0


@kernel
def _add_from(deficit: Floats, more: Ints, fewer: Ints) -> None:
    """Add one from each of the first minutes on, and take one from each of the second."""
    steps, change = np.zeros(len(deficit)), 0.0
    for minute in more:
        steps[minute] += 1
    for minute in fewer:
        steps[minute] -= 1
    for minute, step in enumerate(steps):
        change += step
        deficit[minute] += change


@inner_kernel
def _penalty(deficit: Floats, stock: float, multiplier: Floats, stiffness: float) -> float:
    total = 0.0
    for minute in range(len(deficit)):
        total += max(deficit[minute] - stock + multiplier[minute] / stiffness, 0.0) ** 2
    return stiffness / 2 * total
