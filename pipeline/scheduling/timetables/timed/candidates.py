"""The steps of the timed search, each of which gives a candidate schedule."""

from collections.abc import Iterator

import numpy as np

from pipeline.foundation.arrays import Floats
from pipeline.scheduling.gate import loss_of_punctuality, loss_of_rest
from pipeline.scheduling.problem import Schedule
from pipeline.scheduling.swaps import whole_swap
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import Evaluator
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable
from pipeline.scheduling.timetables.timed.inputs import SearchInputs
from pipeline.scheduling.timetables.timed.local_search import LocalSearch
from pipeline.scheduling.timetables.timed.pruning import as_today, gains_little, has_todays_trips
from pipeline.scheduling.timetables.timed.rounds import HeadwayRound
from pipeline.scheduling.timetables.timed.timekeeping import WORTH_A_RAISE, Timekeeping

# The search keeps these rules, but cannot mend a schedule that breaks one.
DEPARTURE_RULES = {"first_bus", "last_bus", "max_headway_s", "min_headway_s", "clock_face"}
NEW_TIMES = "new times"  # the name of a schedule that keeps the blocks that the search began with


class TimedSearch:
    """Improves one schedule step by step. `state` holds the latest draft, and `latest` is its schedule."""

    def __init__(self, evaluator: Evaluator, effort: Effort, start: Schedule) -> None:
        self.evaluator, self.effort, self.inputs = evaluator, effort, SearchInputs(evaluator.baseline, evaluator.today)
        self.tuning, self.local_search = self.inputs.tuning, LocalSearch(self.inputs, evaluator.parameters, effort)
        self.start, self._drafts = start, dict[Schedule, PeriodTimetable]()
        self.more_rest = 0.0  # than drivers need; it rises with each round that leaves buses too little recovery
        self.is_from_starting_plan = start is evaluator.earlier
        draft = self.inputs.draft_of(start.service, start.block, is_starting_plan=self.is_from_starting_plan)
        self.state, self.latest = self.local_search.lay_out(draft), start
        self.timekeeping = Timekeeping(evaluator.today, self.tuning, is_the_aim=self.inputs.model.demand == "assumed")

    def retimed(self) -> Schedule:
        """Return the latest schedule with new times, on the same blocks."""
        return self._improved(NEW_TIMES, self.state.draft, self.tuning.first_sweeps, self.tuning.idle_price_share)

    def reblocked(self) -> Schedule:
        """Return the latest schedule on new blocks, with new times to suit them."""
        new_blocks = HeadwayRound(self.local_search, self.state)
        new_blocks.fit_budget()
        return self._improved("new blocks", new_blocks.result(), self.tuning.later_sweeps)

    def replanned(self) -> Schedule:
        """Return the latest schedule with new headways, blocks and times.

        The price of a bus's time then moves halfway to the one at which the headways used up the budget.
        """
        may_lose_s, search = self._may_lose_s(), self.local_search
        search.raise_rider_weights(np.flatnonzero(may_lose_s < 0))
        new_headways = HeadwayRound(search, self.state, self.more_rest)
        price = new_headways.change_headways(may_lose_s.clip(0))
        search.prices = search.prices._replace(bus_second=(price * search.prices.bus_second) ** 0.5)
        return self._improved("new headways", new_headways.result(), self.tuning.later_sweeps)

    def rounds(self) -> Iterator[Schedule]:
        """Yield `replanned` again and again, while there is time and it gains or has a fault to mend.

        From today's timetable there are two rounds at least, as the first may only cut. While no round has kept
        the rules and the budget, there may be twice the usual number.
        """
        evaluator, was_sound = self.evaluator, False
        for number in range(2 * self.tuning.rounds):
            if self.effort.time_used() >= 1:
                self.effort.ran_out = True
                return
            before_s = evaluator.cost_s(self.latest)
            yield self.replanned()
            is_sound = not evaluator.baseline.broken_rules(self.latest) and self._may_lose_s().min() >= 0
            comparison = evaluator.against_today(self.latest)
            if any(loss_of_rest(comparison, 0.0)) or any(loss_of_punctuality(comparison)):
                self.more_rest, is_sound = self.more_rest + self.tuning.rest_step, False
            has_stalled = evaluator.cost_s(self.latest) > (1 - self.tuning.least_gain) * before_s
            if is_sound and has_stalled and (number or self.is_from_starting_plan):
                return
            was_sound |= is_sound
            if was_sound and number + 1 >= self.tuning.rounds:
                return

    def pruned(self, schedule: Schedule) -> Schedule:
        """Return one of this search's schedules, with today's times back on each route that gains too little.

        A route whose service has changed stays so, as does one that the starting plan had changed already.
        """
        inputs, draft, today = self.inputs, self._drafts[schedule], self.inputs.problem.published
        routes = gains_little(inputs, self.evaluator.against_today(schedule)) & has_todays_trips(inputs, draft)
        routes[inputs.lines.route[today.trips.pattern[whole_swap(today, self.start.service).goes]]] = False
        if not (routes[inputs.lines.route[draft.pattern]] & ~draft.is_fixed).any():
            return schedule
        name, draft = schedule.notes["chosen"], as_today(inputs, draft, routes)
        if name != NEW_TIMES:
            new_blocks = HeadwayRound(self.local_search, self.local_search.lay_out(draft))
            new_blocks.fit_budget()
            draft = new_blocks.result()
        elif inputs.rules.keep_starts:  # no other route depends on those, so the balance that was found stands
            state = self.local_search.improve(draft, sweeps=0)
            return Schedule(state.service(), state.draft.block, {"chosen": name})
        return self._improved(name, draft, self.tuning.later_sweeps)

    def limit_fleet(self, fleet: int) -> None:
        """Search on within another number of buses."""
        self.local_search.prices = self.local_search.prices._replace(fleet=float(fleet))

    def _may_lose_s(self) -> Floats:
        """Return, by route, how much more felt time its riders may lose in a day, by the latest schedule's scores."""
        comparison, route = self.evaluator.against_today(self.latest), self.inputs.lines.route
        allowed_ratio = 1 + self.evaluator.parameters.max_route_loss * self.tuning.loss_share
        left_s = allowed_ratio * comparison.before.felt_by_journey_s - comparison.after.felt_by_journey_s
        journey_route = route[comparison.network.call_pattern[comparison.counted_call]]
        by_route_s = np.bincount(journey_route, left_s * (comparison.counted_call >= 0), route.max() + 1)
        return np.asarray(by_route_s / self.inputs.model.day_count)

    def _improved(self, name: str, draft: PeriodTimetable, sweeps: int, price_share: float = 1.0) -> Schedule:
        """Run the local search on a draft, and make the result the latest schedule, under this name.

        While it is not punctual enough, the prices of being early and late are raised, and the search is run again.
        The try with the best timekeeping stands, unless an earlier one is about as good.
        """
        search, timekeeping, best = self.local_search, self.timekeeping, None
        while True:
            state = search.improve(draft, sweeps, price_share)
            schedule = Schedule(state.service(), state.draft.block, {"chosen": name})
            evaluation = self.evaluator.evaluate(schedule)
            if best is None or timekeeping.merit(evaluation) > best + WORTH_A_RAISE / 2:
                best, prices, self.state, self.latest = timekeeping.merit(evaluation), search.prices, state, schedule
            early, late = timekeeping.raises(evaluation)
            if early == late == 1 or self.effort.ran_out:
                search.prices, self._drafts[self.latest] = prices, self.state.draft
                return self.latest
            search.prices = search.prices._replace(early=early * search.prices.early, late=late * search.prices.late)
            draft, sweeps = state.draft, self.tuning.later_sweeps
