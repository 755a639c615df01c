"""The buses that the departures need at each terminal, and the penalties that keep them within a fleet.

A terminal's deficit is its departures so far less the buses that have become ready there so far. Its stock is the
buses that it starts the day with, and it needs a stock as large as its greatest deficit.

That limit is enforced by the augmented Lagrangian method (the method of multipliers). Each minute in which a deficit is
over the stock has a quadratic penalty. The penalty's weight, the stiffness, rises each sweep until the plan fits.
"""

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, integers, kernel
from pipeline.network.terminals import TERMINAL_M
from pipeline.scheduling.blocks.fewest import (
    BusNeeds,
    assign_blocks,
    bus_needs_of,
    count_blocks,
    layovers_s,
    next_berths,
)
from pipeline.scheduling.problem import Departures, Problem
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.timetables.frequent.respacing import TerminalPenalty, Turnaround


class TerminalDeficits:
    """Each terminal's deficit and Lagrange multiplier by the minute, and its stock of buses.

    Pools do not share buses, so a terminal here is one pool's part of a physical terminal.

    Attributes:
        start: [pattern]: the terminal that it leaves from.
        end: [pattern]: the terminal that it arrives at.
        ready_minute: [pattern, slot]: when that slot's bus can leave the end terminal. It has one slot to spare.
        deficit: [terminal, minute]: in buses.
        multiplier: [terminal, minute]: the Lagrange multiplier, in cost for each bus.
        stock: [terminal]: its share of the fleet.
        least_stock: [terminal]: the buses that `share_out` must leave it.
        stiffness: The weight of the penalty, which the search sets.
    """

    def __init__(self, problem: Problem, rules: Rules, fixed: BusNeeds) -> None:
        """Set up the terminals with no deficits yet. `fixed` are the trips that the search leaves alone."""
        self.problem = problem
        self.rules = rules
        self.fixed = fixed
        berths = problem.berths
        running_patterns = np.unique(problem.today.pattern)
        deadhead_s = berths.deadhead_s(rules.deadhead_m)

        self._site = berths.terminals(min(rules.deadhead_m, TERMINAL_M))  # [berth]: its physical terminal
        pool = integers(rules.by_pattern(problem.network, problem.today)["pool"])
        end_keys = np.stack([self._key(pool, berths.start), self._key(pool, berths.end)])
        self._keys = np.unique(end_keys[:, running_patterns])  # [terminal]
        terminals = len(self._keys)
        # A pattern with no trips may have no terminal. It gets any, which is never used.
        self.start, self.end = np.minimum(np.searchsorted(self._keys, end_keys), terminals - 1)

        # A bus is ready once it could be at any berth of its terminal that trips leave from.
        has_departures = np.isin(np.arange(len(self._site)), berths.start[running_patterns])
        is_same_site = self._site == self._site[:, None]
        self._shunt_s = (deadhead_s * (is_same_site & has_departures)).max(axis=1)  # [berth]
        self.ready_minute = self._ready_minutes()

        last_ready_minute = max(int(self.ready_minute.max()), int(fixed.ready_s.max(initial=0)) // 60)
        # After that, a bus may still shunt and deadhead. Each is rounded up to a minute.
        minutes = last_ready_minute + 2 * (int(deadhead_s.max()) // 60 + 1)
        self.deficit = np.zeros((terminals, minutes))
        self.multiplier = np.zeros((terminals, minutes))
        self.stock = np.zeros(terminals)
        self.least_stock = np.zeros(terminals)
        self.stiffness = 1.0

    def _key(self, pool: Ints, berth: Ints) -> Ints:
        """Return a number that is the same for berths of one physical terminal, within one pool."""
        return pool * len(self._site) + self._site[berth]

    def _terminal_of(self, pool: Ints, berth: Ints) -> Ints:
        """Return the terminal of each pair of a pool and a berth."""
        return np.searchsorted(self._keys, self._key(pool, berth))

    def _ready_minutes(self) -> Ints:
        """Return `ready_minute`, which is after its slot and never falls from one slot to the next."""
        problem = self.problem
        pattern = np.arange(problem.patterns)[:, None]
        layover_s = layovers_s(problem, self.rules, pattern, problem.departure_s, problem.arrival_s)
        ready = _minutes_up(problem.arrival_s + layover_s + self._shunt_s[problem.berths.end[pattern]])
        ready = np.maximum(ready, np.arange(problem.slots) + 1)
        ready = np.maximum.accumulate(ready, axis=1)
        return np.column_stack([ready, ready[:, -1] + 1])

    def _bus_needs(self, departures: Departures) -> BusNeeds:
        """Return the `BusNeeds` of these departures, followed by those of the fixed trips."""
        pattern, slot = departures
        departure_s = self.problem.departure_s[pattern, slot]
        arrival_s = self.problem.arrival_s[pattern, slot]
        return bus_needs_of(self.problem, self.rules, pattern, departure_s, arrival_s).plus(self.fixed)

    def recount(self, departures: Departures) -> int:
        """Chain the trips into blocks, count the deficits afresh with their deadheads, and return how many blocks."""
        needs = self._bus_needs(departures)
        next_berth = next_berths(needs)
        start = self._terminal_of(needs.pool, needs.start)
        end = self._terminal_of(needs.pool, needs.end)
        ready = _minutes_up(needs.ready_s + self._shunt_s[needs.end])
        ready[: len(departures.slot)] = self.ready_minute[departures.pattern, departures.slot]  # as `move` has them

        change = np.zeros(self.deficit.shape)
        np.add.at(change, (start, needs.departure_s // 60), 1)
        np.add.at(change, (end, ready), -1)

        # A deadhead to another terminal counts as one more trip, which leaves as soon as its bus is ready.
        next_terminal = self._terminal_of(needs.pool, next_berth)
        deadheads = next_terminal != end
        ready_there = _minutes_up(needs.ready_s + needs.deadhead_s[needs.end, next_berth])
        np.add.at(change, (end[deadheads], ready[deadheads]), 1)
        np.add.at(change, (next_terminal[deadheads], ready_there[deadheads]), -1)

        self.deficit = change.cumsum(axis=1)
        return count_blocks(assign_blocks(needs, next_berth, self.rules))

    @property
    def needed(self) -> int:
        """The buses that the deficits call for: the sum of each terminal's greatest deficit."""
        return int(self.deficit.max(axis=1, initial=0).sum())

    def move(self, pattern: int, before: Ints, after: Ints) -> None:
        """Update the deficits for a change in one pattern's departures.

        Args:
            before: [trip]: the slots in which the pattern left until now.
            after: [trip]: the slots in which it leaves from now on.
        """
        ready = self.ready_minute[pattern]
        _add_steps(self.deficit[self.start[pattern]], after, before)
        _add_steps(self.deficit[self.end[pattern]], ready[before], ready[after])

    def _penalty_at(self, terminal: int) -> TerminalPenalty:
        """Return the terms of one terminal's penalty."""
        excess = self.deficit[terminal] - self.stock[terminal] + self.multiplier[terminal] / self.stiffness
        return TerminalPenalty(excess, weight=self.stiffness / 2)

    def terminal_penalties(self, pattern: int) -> Turnaround:
        """Return the penalties at a pattern's two terminals, as `respace` takes them."""
        return Turnaround(
            start=self._penalty_at(self.start[pattern]),
            end=self._penalty_at(self.end[pattern]),
            ready_minute=self.ready_minute[pattern],
        )

    def penalty(self, pattern: int) -> float:
        """Return the present penalty at a pattern's terminals. A loop's one terminal counts once."""
        return sum(
            _whole_day_penalty(self.deficit[terminal], self.stock[terminal], self.multiplier[terminal], self.stiffness)
            for terminal in {self.start[pattern], self.end[pattern]}
        )

    def share_out(self, fleet: int, rng: np.random.Generator) -> None:
        """Divide a fleet into the terminals' stocks.

        Each starts with what it needs. Spare buses go at random, more to the larger terminals. If there are too
        few, they are taken one by one from where that adds the least penalty.
        """
        wanted = self.deficit + self.multiplier / self.stiffness
        self.stock = np.maximum(np.ceil(wanted.max(axis=1, initial=0)), self.least_stock)
        spare = fleet - int(self.stock.sum())
        if spare >= 0:
            self.stock += rng.multinomial(spare, (self.stock + 1) / (self.stock + 1).sum())
        else:
            self._take_away(-spare, wanted)

    def _take_away(self, buses: int, wanted: Floats) -> None:
        """Take up to this many buses from the stocks. `wanted` is the buses that each [terminal, minute] calls for."""

        def cost_of_one_fewer(terminal: int) -> float:
            """Return the rise in the terminal's squared excess if it lost a bus, or infinity if it may not."""
            if self.stock[terminal] <= self.least_stock[terminal]:
                return np.inf
            excess = wanted[terminal] - self.stock[terminal]
            return float((np.maximum(excess + 1, 0) ** 2 - np.maximum(excess, 0) ** 2).sum())

        costs = np.array([cost_of_one_fewer(terminal) for terminal in range(len(self.stock))])
        for _ in range(buses):
            cheapest = int(costs.argmin())
            if np.isinf(costs[cheapest]):
                break
            self.stock[cheapest] -= 1
            costs[cheapest] = cost_of_one_fewer(cheapest)

    def update_multipliers(self) -> None:
        """Raise the Lagrange multipliers where a deficit is over the stock, and lower them where it is under."""
        self.multiplier = np.maximum(self.multiplier + self.stiffness * (self.deficit - self.stock[:, None]), 0)

    def raise_least_stocks(self) -> None:
        """Promise one more bus to each terminal that is still short, so that another terminal gives one up.

        A bus that even a stiff penalty could not save is held by a rule. That is often for just a few minutes before
        a first bus, and so `share_out` would go on taking it for the cheapest to save.
        """
        is_short = self.deficit.max(axis=1) > self.stock
        self.least_stock[is_short] = self.stock[is_short] + 1

    def reset(self) -> None:
        """Set the multipliers and the least stocks back to zero."""
        self.multiplier[:] = 0
        self.least_stock[:] = 0


def _minutes_up(time_s: Ints) -> Ints:
    """Return these times in minutes, rounded up."""
    return -(-time_s // 60)


@kernel
def _add_steps(deficit: Floats, rises: Ints, falls: Ints) -> None:
    """Add one to `deficit` from each minute in `rises` onward, and take one away from each in `falls` onward."""
    steps = np.zeros(len(deficit))
    for minute in rises:
        steps[minute] += 1
    for minute in falls:
        steps[minute] -= 1
    change = 0.0
    for minute, step in enumerate(steps):
        change += step
        deficit[minute] += change


@inner_kernel
def _whole_day_penalty(deficit: Floats, stock: float, multiplier: Floats, stiffness: float) -> float:
    """Return one terminal's augmented Lagrangian penalty, summed over the minutes of `deficit` and `multiplier`."""
    total = 0.0
    for minute in range(len(deficit)):
        total += max(deficit[minute] - stock + multiplier[minute] / stiffness, 0.0) ** 2
    return stiffness / 2 * total
