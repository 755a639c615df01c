"""The search: sweeps that re-solve each pattern in turn, given all the others.

The limits on hours and buses are Lagrangian penalties, which rise each sweep until the plan meets them. That phase
is called annealing here, though no worse move is ever taken. Polishing follows, with both limits held hard.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints
from pipeline.foundation.clock import clock_text
from pipeline.foundation.cores import as_ready
from pipeline.foundation.errors import InputError
from pipeline.scheduling.blocks.fewest import turns_of
from pipeline.scheduling.problem import Departures, Problem, departures_of
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.frequent.buses import TerminalDeficits
from pipeline.scheduling.timetables.frequent.gains import Slots
from pipeline.scheduling.timetables.frequent.headways import Headways, allowed_gaps
from pipeline.scheduling.timetables.frequent.respacing import respace, trace
from pipeline.scheduling.timetables.frequent.tuning import SearchTuning
from pipeline.scheduling.timetables.frequent.value import RiderCost


class FeasibleDepartures(NamedTuple):
    """Departures that keep every pattern's rules, with the buses and the service time that they need."""

    slots: dict[int, Ints]
    fleet: int
    service_s: int


class DepartureSearch:
    """The present departures of every pattern, the penalties on hours and buses, and the moves that change them."""

    def __init__(
        self,
        problem: Problem,
        rules: Rules,
        value: RiderCost,
        effort: Effort,
        tuning: SearchTuning,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.value, self.effort, self.tuning, self.rng = problem, value, effort, tuning, rng
        self.patterns: list[int] = np.flatnonzero(problem.ridden).tolist()
        self.headways = _headways(problem, rules, self.patterns)
        self.barred = {pattern: allowed_gaps(self.headways[pattern]) for pattern in self.patterns}
        fixed = problem.today.take(~problem.ridden[problem.today.pattern])
        self.buses = TerminalDeficits(
            problem, rules, turns_of(problem, rules, fixed.pattern, fixed.departure_s, fixed.arrival_s)
        )
        self.running_s = problem.arrival_s - problem.departure_s
        self.fixed_s = int((fixed.arrival_s - fixed.departure_s).sum())
        self.slots = Slots(np.zeros(problem.patterns, np.int64), np.zeros((problem.patterns, problem.slots), np.int64))
        self.service_s, self.hour_price = 0, value.worth_of_a_second
        for pattern in np.unique(problem.today.pattern):
            self._set(pattern, np.unique(problem.todays_slots(pattern)))

    def of(self, pattern: int) -> Ints:
        """A copy of a pattern's present slots."""
        return self.slots.slot[pattern, : self.slots.trips[pattern]].copy()

    def _set(self, pattern: int, slots: Ints) -> None:
        self.slots.trips[pattern] = len(slots)
        self.slots.slot[pattern, : len(slots)] = slots

    def departures(self) -> Departures:
        """The present departures of all the patterns that are being planned."""
        return departures_of({pattern: self.of(pattern) for pattern in self.patterns})

    def start_from(self, slots: dict[int, Ints]) -> FeasibleDepartures:
        """Take these departures, or where they break a pattern's rules the nearest that do not."""
        for pattern in self.patterns:
            self._set(pattern, self._within_rules(pattern, slots.get(pattern, self.of(pattern))))
        self.buses.forget()
        return self.recount()

    def restart(self, slots: dict[int, Ints]) -> FeasibleDepartures:
        """As `start_from`, and reset the price of an hour too."""
        self.hour_price = self.value.worth_of_a_second
        return self.start_from(slots)

    def recount(self) -> FeasibleDepartures:
        """Count the hours and buses of the present departures exactly, and return them as a plan."""
        departures = self.departures()
        self.service_s = self.fixed_s + int(self.running_s[departures.pattern, departures.slot].sum())
        return FeasibleDepartures(
            {pattern: self.of(pattern) for pattern in self.patterns}, self.buses.recount(departures), self.service_s
        )

    def _within_rules(self, pattern: int, slots: Ints) -> Ints:
        rules, barred = self.headways[pattern], self.barred[pattern]
        slots = np.unique(np.clip(slots, rules.first, rules.last))
        if (slots[0], slots[-1]) == (rules.first, rules.last) and np.isfinite(_path_cost(barred, slots - rules.first)):
            return slots
        distance = np.abs(np.arange(self.problem.slots)[:, None] - slots).min(axis=1)
        free = self.buses.turnaround(pattern)
        free = free._replace(start=free.start._replace(stiffness=0.0), end=free.end._replace(stiffness=0.0))
        trip_cost = np.minimum(distance, self.tuning.repair_reach_minutes) - self.tuning.repair_reward
        totals, gaps = respace(slots, rules.first, barred.astype(np.float64), trip_cost, free, len(barred))
        if np.isinf(totals.min()):
            raise InputError(_impossible(self.problem, pattern, rules))
        return trace(gaps, rules.first, int(totals.argmin()))

    def sweep(self, budget_s: float, heed_riders: bool = True, within_budget: bool = False) -> int:
        """Re-solve each pattern once. Returns how many changed."""
        changed = 0
        for number in self.rng.permutation(len(self.value.batches)):
            batch = self.value.batches[number]
            costs = as_ready(
                lambda own: self.value.pair_costs(own, self.slots, self.headways[own], self.barred[own], heed_riders),
                batch,
            )
            for pattern, pair_cost in zip(batch, costs, strict=True):
                changed += self._improve(pattern, pair_cost, budget_s, heed_riders, within_budget)
        self.effort.swept += 1
        return changed

    def _price(self, budget_s: float) -> float:
        step, widest = self.tuning.hours_gain * (self.service_s / budget_s - 1), self.tuning.widest_price_step
        return float(self.hour_price * np.exp(np.clip(step, -widest, widest)))

    def _improve(
        self, pattern: int, pair_cost: Floats, budget_s: float, heed_riders: bool, within_budget: bool
    ) -> bool:
        now, first, running_s = self.of(pattern), self.headways[pattern].first, self.running_s[pattern]
        trip_cost = self._price(budget_s) * running_s - heed_riders * self.value.keeping(pattern)
        totals, gaps = respace(now, first, pair_cost, trip_cost, self.buses.turnaround(pattern), self.tuning.band)

        def cost(slots: Ints) -> float:
            return _path_cost(pair_cost, slots - first) + float(trip_cost[slots].sum()) + self.buses.penalty(pattern)

        before = cost(now)
        for trips in np.argsort(totals, kind="stable")[: min(np.isfinite(totals).sum(), self.tuning.band + 1)]:
            slots = trace(gaps, first, trips)
            more_s = int(running_s[slots].sum() - running_s[now].sum())
            if within_budget and self.service_s + more_s > budget_s:
                continue
            # A loop's two terminals are one, which the path prices only roughly, so the move is checked.
            self.buses.move(pattern, now, slots)
            if cost(slots) < before - 1e-9 * abs(before):
                self._set(pattern, slots)
                self.service_s += more_s
                return True
            self.buses.move(pattern, slots, now)
            break
        return False

    def plan(self, fleet: int, budget_s: float, softest: float | None = None) -> FeasibleDepartures | None:
        """Anneal from the present departures until they fit, then polish them. None if they never fit."""
        buses, effort, minute = self.buses, self.effort, 60 * self.value.worth_of_a_second
        tuning, annealing = self.tuning, effort.sweeps - effort.polishing
        softest = softest or tuning.softest
        state = self.recount()
        for sweep in range(annealing + tuning.extra_sweeps):
            progress = sweep / (annealing - 1)
            if progress < min(effort.time_used(), 1):
                progress, effort.ran_out = min(effort.time_used(), 1), True
            if sweep % tuning.recount_every == 0 or progress >= 1:
                state = self.recount()
                stocks = _stocks(fleet, buses.needed, state.fleet)
            if sweep % tuning.recount_every == 0 and 0 < progress < 1:
                self.value.review(self.departures())
            if (progress > 1 or effort.time_used() >= 1) and state.fleet <= fleet and state.service_s <= budget_s:
                return self.polish(state, fleet, budget_s, effort.polishing)
            overtime = max(sweep + 1 - annealing, 0) if effort.time_used() < 1 else sweep
            if overtime > tuning.stalled_after and state.fleet > tuning.stalled_fleet_ratio * fleet + 1:
                break
            annealed = softest * (tuning.stiffest / softest) ** min(progress, 1)
            buses.stiffness = minute * min(annealed * tuning.extra_penalty_growth**overtime, tuning.wall)
            buses.share_out(stocks, self.rng)
            aim_s = budget_s * (1 - tuning.hours_margin * (1 + overtime))
            self.sweep(aim_s)
            buses.learn()
            if overtime and overtime % tuning.yield_every == 0:
                buses.yield_to_rules()
            growth = tuning.extra_price_growth if overtime and self.service_s > budget_s else 1
            self.hour_price = max(self._price(aim_s) * growth, self.value.worth_of_a_second / tuning.greatest_discount)
        return None

    def polish(self, state: FeasibleDepartures, fleet: int, budget_s: float, sweeps: int) -> FeasibleDepartures:
        """Improve departures that fit, by moves that keep them fitting."""
        buses = self.buses
        buses.forget()
        buses.stiffness = self.tuning.wall * 60 * self.value.worth_of_a_second
        for _ in range(sweeps):
            if self.effort.time_used() >= 1:
                self.effort.ran_out = True
                break
            buses.share_out(max(_stocks(fleet, buses.needed, state.fleet), buses.needed), self.rng)
            self.sweep(budget_s, within_budget=True)
            # No move may pass the budget now, so what is left of it may as well be spent.
            self.hour_price *= self.tuning.polishing_price_decay
            tried = self.recount()
            state = tried if tried.fleet <= fleet else self.start_from(state.slots)
        return state

    def leanest(self) -> FeasibleDepartures:
        """The fewest hours that the rules allow, and then as few buses as can be found for about those hours."""
        buses, tuning = self.buses, self.tuning
        self.restart({pattern: np.array([rules.first]) for pattern, rules in self.headways.items()})
        buses.stiffness = 1e-9  # next to no penalty, as multipliers are divided by it
        while self.sweep(self.service_s, heed_riders=False):
            pass
        best, misses = self.recount(), 0
        while misses < tuning.leanest_patience:
            buses.stiffness = 60 * self.hour_price * tuning.leanest_penalty_growth**misses
            stocks = _stocks(best.fleet, buses.needed, self.recount().fleet)
            buses.share_out(max(stocks * tuning.leanest_aim_percent // 100, 0), self.rng)
            self.sweep(self.service_s, heed_riders=False)
            buses.learn()
            if misses >= tuning.leanest_yield_after:
                buses.yield_to_rules()
            state = self.recount()
            best, misses = (state, 0) if state.fleet < best.fleet else (best, misses + 1)
        return best


def _stocks(fleet: int, needed: int, blocks: int) -> int:
    """The buses to share out. Deficits know neither the longest block nor the finer turns, and a chain does."""
    return fleet * needed // max(blocks, 1)


def _path_cost(pair_cost: Floats, places: Ints) -> float:
    gaps = np.diff(places)
    return float(pair_cost[places[1:], gaps].sum()) if gaps.max(initial=0) < pair_cost.shape[1] else np.inf


def _headways(problem: Problem, rules: Rules, patterns: list[int]) -> dict[int, Headways]:
    table, today_s = rules.by_pattern(problem.network, problem.today), problem.today.departure_s
    found = {}
    for pattern in patterns:
        row = table.row(pattern, named=True)
        if (row["first_bus"] or 0) > (row["last_bus"] or np.inf) or row["last_s"] // 60 >= problem.slots:
            raise InputError(
                f"route {row['route_id']} cannot have its first_bus and last_bus as stated: "
                "the last must follow the first, and be within two hours of today's latest trip."
            )
        found[pattern] = Headways(
            *(row["first_s"] // 60, row["last_s"] // 60, row["min_headway_s"], row["max_headway_s"], row["clock_face"]),
            departure_s=problem.departure_s[pattern],
            todays_s=today_s[problem.first_trip[pattern] : problem.first_trip[pattern + 1]],
        )
    return found


def _impossible(problem: Problem, pattern: int, rules: Headways) -> str:
    named = [f"min_headway_s = {rules.shortest_s}", f"max_headway_s = {rules.longest_s}"]
    if rules.clock_face:
        named.append("clock_face")
    return (
        f"the rules cannot all hold on route {problem.network.patterns['route_id'][pattern]}, with any fleet: no trips "
        f"from its first_bus at {clock_text(rules.first * 60)} to its last_bus at {clock_text(rules.last * 60)} "
        f"keep {' and '.join(named)}."
    )
