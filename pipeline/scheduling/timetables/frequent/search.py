"""The search for departures: sweeps that re-solve each pattern in turn, given all the others.

The limits on hours and buses are Lagrangian penalties, which rise each sweep until the plan meets them. That phase
is called annealing here, though no worse move is ever taken. Polishing follows, with both limits held hard.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints
from pipeline.foundation.cores import as_ready
from pipeline.foundation.errors import InputError
from pipeline.scheduling.blocks.fewest import bus_needs_of
from pipeline.scheduling.problem import Departures, Problem, departures_of
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.frequent.buses import TerminalDeficits
from pipeline.scheduling.timetables.frequent.gains import PatternSlots
from pipeline.scheduling.timetables.frequent.headways import (
    bar_gaps_over,
    barred_gaps,
    conflict_message,
    headway_rules_of,
    required_slots,
)
from pipeline.scheduling.timetables.frequent.respacing import respace, trace_slots
from pipeline.scheduling.timetables.frequent.tuning import SearchTuning
from pipeline.scheduling.timetables.frequent.value import RiderCost

LEAST_IMPROVEMENT = 1e-9  # of a pattern's cost; less may be an error of rounding
NEGLIGIBLE_STIFFNESS = 1e-9  # stands for no penalty on buses; it cannot be 0, as multipliers are divided by it


class FeasibleDepartures(NamedTuple):
    """Departures that keep every pattern's rules, with the buses and the service time that they need."""

    slots: dict[int, Ints]  # by planned pattern: the slots in which it leaves, ascending
    fleet: int  # the number of blocks, with the trips that are not planned
    service_s: int  # the running time of all trips, planned or not


class DepartureSearch:
    """The present departures of every pattern, the penalties on hours and buses, and the moves that change them.

    Attributes:
        patterns: The patterns that are planned. The others keep today's trips.
        barred: By planned pattern, its table from `barred_gaps`.
        running_s: [pattern, slot]: how long that trip takes.
        service_s: The running time of all the present trips.
        service_price: The Lagrangian price of a second of service, in the units of `RiderCost`.
    """

    def __init__(
        self,
        problem: Problem,
        rules: Rules,
        value: RiderCost,
        effort: Effort,
        tuning: SearchTuning,
        rng: np.random.Generator,
    ) -> None:
        """Set up the search on today's departures. Call `start_from` before any other method."""
        self.problem = problem
        self.value = value
        self.effort = effort
        self.tuning = tuning
        self.rng = rng
        self.patterns: list[int] = np.flatnonzero(problem.ridden).tolist()
        self.headway_rules = headway_rules_of(problem, rules, self.patterns)
        self.barred = {pattern: barred_gaps(self.headway_rules[pattern]) for pattern in self.patterns}
        for pattern, slots in required_slots(problem, rules).items():
            if pattern in self.barred:
                bar_gaps_over(self.barred[pattern], slots - self.headway_rules[pattern].first_slot)
        self.running_s = problem.arrival_s - problem.departure_s

        fixed = problem.today.take(~problem.ridden[problem.today.pattern])
        fixed_needs = bus_needs_of(problem, rules, fixed.pattern, fixed.departure_s, fixed.arrival_s)
        self.buses = TerminalDeficits(problem, rules, fixed_needs)
        self.fixed_service_s = int((fixed.arrival_s - fixed.departure_s).sum())

        self.service_s = 0
        self.service_price = value.worth_of_a_second
        self.slots = PatternSlots(
            trips=np.zeros(problem.patterns, np.int64), slot=np.zeros((problem.patterns, problem.slots), np.int64)
        )
        for pattern in np.unique(problem.today.pattern):
            self._set_slots(pattern, np.unique(problem.todays_slots(pattern)))

    def _slots_of(self, pattern: int) -> Ints:
        """Return a copy of a pattern's present slots."""
        return self.slots.slot[pattern, : self.slots.trips[pattern]].copy()

    def _set_slots(self, pattern: int, slots: Ints) -> None:
        """Replace a pattern's slots. The caller must update the deficits and the service time."""
        self.slots.trips[pattern] = len(slots)
        self.slots.slot[pattern, : len(slots)] = slots

    def departures(self) -> Departures:
        """Return the present departures of all the planned patterns."""
        return departures_of({pattern: self._slots_of(pattern) for pattern in self.patterns})

    def start_from(self, slots: dict[int, Ints]) -> FeasibleDepartures:
        """Take these departures, repaired where they break a pattern's rules, and reset the multipliers on buses.

        Args:
            slots: By pattern, the slots in which it leaves. A pattern that is left out keeps its present ones.

        Raises:
            InputError: If no departures can keep some pattern's rules.
        """
        for pattern in self.patterns:
            self._set_slots(pattern, self._repaired(pattern, slots.get(pattern, self._slots_of(pattern))))
        self.buses.reset()
        return self.recount()

    def restart(self, slots: dict[int, Ints]) -> FeasibleDepartures:
        """Reset the price of service, and then take these departures as `start_from` does.

        Args:
            slots: By pattern, the slots in which it leaves.
        """
        self.service_price = self.value.worth_of_a_second
        return self.start_from(slots)

    def recount(self) -> FeasibleDepartures:
        """Count the hours and buses of the present departures exactly, and return them as a plan."""
        slots = {pattern: self._slots_of(pattern) for pattern in self.patterns}
        departures = departures_of(slots)
        self.service_s = self.fixed_service_s + int(self.running_s[departures.pattern, departures.slot].sum())
        return FeasibleDepartures(slots, fleet=self.buses.recount(departures), service_s=self.service_s)

    def _repaired(self, pattern: int, slots: Ints) -> Ints:
        """Return these slots if they keep the pattern's rules, and otherwise the nearest that do."""
        rules, barred = self.headway_rules[pattern], self.barred[pattern]
        slots = np.unique(np.clip(slots, rules.first_slot, rules.last_slot))
        keeps_span = slots[0] == rules.first_slot and slots[-1] == rules.last_slot
        if keeps_span and np.isfinite(_cost_of_gaps(barred, slots - rules.first_slot)):
            return slots
        minutes_away = np.abs(np.arange(self.problem.slots)[:, None] - slots).min(axis=1)
        trip_cost = np.minimum(minutes_away, self.tuning.repair_reach_minutes) - self.tuning.repair_reward
        turnaround = self.buses.terminal_penalties(pattern).without_penalties()
        total_cost, best_gap = respace(
            slots, rules.first_slot, barred.astype(np.float64), trip_cost, turnaround, band=len(barred)
        )
        if np.isinf(total_cost.min()):
            raise InputError(conflict_message(self.problem.network.patterns["route_id"][pattern], rules))
        return trace_slots(best_gap, rules.first_slot, int(total_cost.argmin()))

    def sweep(self, budget_s: float, heed_riders: bool = True, within_budget: bool = False) -> int:
        """Re-solve each pattern once, and return how many changed.

        Args:
            budget_s: The service time to aim at. Service is dearer while the plan is over it, and cheaper while under.
            heed_riders: If false, only hours and buses count.
            within_budget: If true, no move may leave the plan over `budget_s`.
        """

        def pair_costs_of(pattern: int) -> Floats:
            if not heed_riders:
                return self.barred[pattern].astype(np.float64)
            return self.value.pair_costs(pattern, self.slots, self.headway_rules[pattern], self.barred[pattern])

        changed = 0
        for batch_number in self.rng.permutation(len(self.value.batches)):
            batch = self.value.batches[batch_number]
            for pattern, pair_cost in zip(batch, as_ready(pair_costs_of, batch), strict=True):
                trip_cost = self._adjusted_price(budget_s) * self.running_s[pattern]
                if heed_riders:
                    trip_cost -= self.value.keeping_reward(pattern)
                changed += self._improve(pattern, pair_cost, trip_cost, budget_s if within_budget else np.inf)
        self.effort.swept += 1
        return changed

    def _adjusted_price(self, budget_s: float) -> float:
        """Return the price of a second of service, raised or lowered by how far the plan is from the budget."""
        log_step = self.tuning.hours_gain * (self.service_s / budget_s - 1)
        widest = self.tuning.widest_price_step
        return float(self.service_price * np.exp(np.clip(log_step, -widest, widest)))

    def _improve(self, pattern: int, pair_cost: Floats, trip_cost: Floats, most_service_s: float) -> bool:
        """Give a pattern its cheapest departures within a limit on all service, and return whether they changed.

        `pair_cost` is by [slot - first_slot, gap] and `trip_cost` by slot, as `respace` takes them.
        """
        present = self._slots_of(pattern)
        first_slot = self.headway_rules[pattern].first_slot
        running_s = self.running_s[pattern]
        band = self.tuning.band

        def cost_of(slots: Ints) -> float:
            """Return the cost of these slots, which must be the ones that the deficits now count."""
            gap_cost = _cost_of_gaps(pair_cost, slots - first_slot)
            return gap_cost + float(trip_cost[slots].sum()) + self.buses.penalty(pattern)

        present_cost = cost_of(present)
        total_cost, best_gap = respace(
            present, first_slot, pair_cost, trip_cost, self.buses.terminal_penalties(pattern), band
        )
        tries = min(np.isfinite(total_cost).sum(), band + 1)
        for trips in np.argsort(total_cost, kind="stable")[:tries]:
            slots = trace_slots(best_gap, first_slot, trips)
            added_s = int(running_s[slots].sum() - running_s[present].sum())
            if self.service_s + added_s > most_service_s:
                continue
            # A loop's two terminals are one, which `respace` prices only roughly, so the move is checked.
            self.buses.move(pattern, present, slots)
            if cost_of(slots) < present_cost - LEAST_IMPROVEMENT * abs(present_cost):
                self._set_slots(pattern, slots)
                self.service_s += added_s
                return True
            self.buses.move(pattern, slots, present)
            break
        return False

    def plan(self, fleet: int, budget_s: float, softest: float | None = None) -> FeasibleDepartures | None:
        """Anneal from the present departures until they fit the limits, and then polish them.

        Args:
            fleet: The most blocks that the plan may have.
            budget_s: The most service time that it may have.
            softest: The first penalty on buses, in place of the tuning's.

        Returns:
            The plan, or None if it does not fit even after the extra sweeps.
        """
        effort, tuning = self.effort, self.tuning
        annealing_sweeps = effort.sweeps - effort.polishing
        softest = softest or tuning.softest
        counted = self.recount()
        for sweep in range(annealing_sweeps + tuning.extra_sweeps):
            progress = sweep / (annealing_sweeps - 1)  # 1 at the last sweep of annealing
            if progress < min(effort.time_used(), 1):
                progress = min(effort.time_used(), 1)
                effort.ran_out = True

            is_recount_due = sweep % tuning.recount_every == 0
            if is_recount_due or progress >= 1:
                counted = self.recount()
                total_stock = _stock_for(fleet, self.buses.needed, counted.fleet)
            if is_recount_due and 0 < progress < 1:
                self.value.review(self.departures())

            has_annealed = progress > 1 or effort.time_used() >= 1
            if has_annealed and counted.fleet <= fleet and counted.service_s <= budget_s:
                return self.polish(counted, fleet, budget_s, effort.polishing)
            extra_sweeps = max(sweep + 1 - annealing_sweeps, 0) if effort.time_used() < 1 else sweep
            if extra_sweeps > tuning.stalled_after and counted.fleet > tuning.stalled_fleet_ratio * fleet + 1:
                break

            self.buses.stiffness = self._stiffness(softest, progress, extra_sweeps)
            self._anneal_once(total_stock, budget_s, extra_sweeps)
        return None

    def _stiffness(self, softest: float, progress: float, extra_sweeps: int) -> float:
        """Return the weight of the penalty on buses. It rises geometrically in annealing, and in each extra sweep."""
        tuning = self.tuning
        annealed = softest * (tuning.stiffest / softest) ** min(progress, 1)
        worth_of_a_minute = 60 * self.value.worth_of_a_second
        return float(worth_of_a_minute * min(annealed * tuning.extra_penalty_growth**extra_sweeps, tuning.wall))

    def _anneal_once(self, total_stock: int, budget_s: float, extra_sweeps: int) -> None:
        """Share out the buses, sweep once, and then update the multipliers on buses and the price of service."""
        tuning = self.tuning
        self.buses.share_out(total_stock, self.rng)
        aim_s = budget_s * (1 - tuning.hours_margin * (1 + extra_sweeps))
        self.sweep(aim_s)
        self.buses.update_multipliers()
        if extra_sweeps and extra_sweeps % tuning.yield_every == 0:
            self.buses.raise_least_stocks()
        growth = tuning.extra_price_growth if extra_sweeps and self.service_s > budget_s else 1
        least_price = self.value.worth_of_a_second / tuning.greatest_discount
        self.service_price = max(self._adjusted_price(aim_s) * growth, least_price)

    def polish(self, state: FeasibleDepartures, fleet: int, budget_s: float, sweeps: int) -> FeasibleDepartures:
        """Improve a plan that fits its limits, by moves that keep it fitting.

        Args:
            state: The present departures, as `recount` gave them.
            fleet: The most blocks that the plan may have. A sweep that needs more is undone.
            budget_s: The most service time that it may have.
            sweeps: How many sweeps to make, if time allows.
        """
        buses = self.buses
        buses.reset()
        buses.stiffness = self.tuning.wall * 60 * self.value.worth_of_a_second
        for _ in range(sweeps):
            if self.effort.time_used() >= 1:
                self.effort.ran_out = True
                break
            buses.share_out(max(_stock_for(fleet, buses.needed, state.fleet), buses.needed), self.rng)
            self.sweep(budget_s, within_budget=True)
            # No move may pass the budget now, so what is left of it may as well be spent.
            self.service_price *= self.tuning.polishing_price_decay
            swept = self.recount()
            state = swept if swept.fleet <= fleet else self.start_from(state.slots)
        return state

    def leanest(self) -> FeasibleDepartures:
        """Return a plan with about the fewest hours that the rules allow, on as few buses as can be found for it."""
        buses, tuning = self.buses, self.tuning
        self.restart({pattern: np.array([rules.first_slot]) for pattern, rules in self.headway_rules.items()})
        buses.stiffness = NEGLIGIBLE_STIFFNESS
        while self.sweep(self.service_s, heed_riders=False):
            pass

        best = self.recount()
        misses = 0  # sweeps since the last one that saved a bus
        while misses < tuning.leanest_patience:
            buses.stiffness = 60 * self.service_price * tuning.leanest_penalty_growth**misses
            total_stock = _stock_for(best.fleet, buses.needed, self.recount().fleet)
            buses.share_out(max(total_stock * tuning.leanest_aim_percent // 100, 0), self.rng)
            self.sweep(self.service_s, heed_riders=False)
            buses.update_multipliers()
            if misses >= tuning.leanest_yield_after:
                buses.raise_least_stocks()
            swept = self.recount()
            if swept.fleet < best.fleet:
                best = swept
                misses = 0
            else:
                misses += 1
        return best


def _stock_for(fleet: int, needed: int, blocks: int) -> int:
    """Return how many buses to share among the terminals, so that the trips chain into about `fleet` blocks.

    Deficits know neither the longest block nor the finer turns. So the fleet is scaled by the buses that the deficits
    now say are `needed`, over the `blocks` that the same trips really take.
    """
    return fleet * needed // max(blocks, 1)


def _cost_of_gaps(pair_cost: Floats, rows: Ints) -> float:
    """Return the sum of `pair_cost[row, gap]` over departures in these rows. A gap beyond the table costs infinity."""
    gaps = np.diff(rows)
    if gaps.max(initial=0) >= pair_cost.shape[1]:
        return np.inf
    return float(pair_cost[rows[1:], gaps].sum())
