"""The timetables that the timed search puts before the judge."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pipeline.foundation.arrays import Floats
from pipeline.scheduling.problem import Schedule
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import Evaluator
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable
from pipeline.scheduling.timetables.timed.inputs import SearchInputs
from pipeline.scheduling.timetables.timed.local_search import LocalSearch
from pipeline.scheduling.timetables.timed.rounds import HeadwayRound
from pipeline.scheduling.timetables.timed.tuning import TimedTuning

DEPARTURE_RULES = {"first_bus", "last_bus", "max_headway_s", "min_headway_s", "clock_face"}


class TimedSearch:
    """Its `sheet` is the latest draft, which each step improves, and `latest` is the timetable of that."""

    def __init__(self, evaluator: Evaluator, effort: Effort, start: Schedule) -> None:
        self.evaluator, self.effort, self.tuning = evaluator, effort, TimedTuning()
        self.inputs = SearchInputs(evaluator.baseline, evaluator.today, self.tuning)
        self.local_search = LocalSearch(self.inputs, evaluator.parameters, evaluator.today, effort)
        self.state = self.local_search.sheet(
            self.inputs.draft_of(start.service, start.block, is_starting_plan=start is evaluator.earlier)
        )
        self.latest, self.doublings, self.has_been_planned = start, 0, start is evaluator.earlier

    def retimed(self) -> Schedule:
        """New times on the same blocks."""
        return self._polished("new times", self.state.draft, self.tuning.first_sweeps, self.tuning.idle_price_share)

    def reblocked(self) -> Schedule:
        """New blocks, and new times to suit them."""
        step = HeadwayRound(self.local_search, self.state)
        step.fit()
        return self._polished("new blocks", step.result(), self.tuning.later_sweeps)

    def replanned(self) -> Schedule:
        """New headways too. The price of a bus's time moves halfway to the one at which they use up the budget."""
        may_lose = self._may_lose()
        self.local_search.heed_more(np.flatnonzero(may_lose < 0))
        step, prices = HeadwayRound(self.local_search, self.state), self.local_search.prices
        price = step.change_headways(may_lose.clip(0))
        self.local_search.prices = prices._replace(bus_second=(price * prices.bus_second) ** 0.5)
        return self._polished("new headways", step.result(), self.tuning.later_sweeps)

    def _may_lose(self) -> Floats:
        """How much more of a day's felt time each route's riders may lose, by the simulation of the latest draft."""
        problem, comparison = self.evaluator.problem, self.evaluator.against_today(self.latest)
        before_s, after_s = (side.felt_by_journey_s for side in (comparison.before, comparison.after))
        left_s = (1 + self.evaluator.parameters.max_route_loss * self.tuning.loss_share) * before_s - after_s
        route, call = self.inputs.lines.route, comparison.call
        by_route_s = np.bincount(route[problem.network.call_pattern[call]], left_s * (call >= 0), route.max() + 1)
        return np.asarray(by_route_s / self.inputs.model.day_count)

    def _polished(self, name: str, draft: PeriodTimetable, sweeps: int, price_share: float = 1.0) -> Schedule:
        """While the simulation finds it too little on time, the price of that rises, and it is polished again."""
        evaluator, local_search, tuning = self.evaluator, self.local_search, self.tuning
        todays = evaluator.today.scores.on_time_share or 0
        wanted = max(
            min(todays + tuning.punctuality_margin, tuning.punctual_enough), todays - tuning.punctuality_margin / 5
        )
        while True:
            self.state = local_search.polish(draft, sweeps, price_share)
            found = self.latest = Schedule(self.state.service(), self.state.draft.block, {"chosen": name})
            if (
                self.doublings >= tuning.most_doublings
                or self.effort.ran_out
                or (evaluator.evaluate(found).scores.on_time_share or 0) >= wanted
            ):
                return found
            local_search.prices = local_search.prices._replace(off_time=2 * local_search.prices.off_time)
            draft, sweeps, self.doublings = self.state.draft, tuning.later_sweeps, self.doublings + 1

    def rounds(self) -> Iterator[Schedule]:
        """`replanned`, again and again while there is time and it gains. From today's, the first round may only cut."""
        for number in range(self.tuning.rounds):
            if self.effort.time_used() >= 1:
                self.effort.ran_out = True
                return
            before_s = self.evaluator.cost_s(self.latest)
            yield (found := self.replanned())
            is_sound = not self.evaluator.baseline.broken_rules(found) and self._may_lose().min() >= 0
            has_stalled = self.evaluator.cost_s(found) > (1 - self.tuning.least_gain) * before_s
            if (number or self.has_been_planned) and is_sound and has_stalled:
                return

    def limit_fleet(self, fleet: int) -> None:
        """Search on within another number of buses."""
        self.inputs.rules = replace(self.inputs.rules, fleet=fleet)
        self.local_search.prices = self.local_search.prices._replace(fleet=float(fleet))
