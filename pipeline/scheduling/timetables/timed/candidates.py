"""The timetables that the timed search puts before the judge."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pipeline.foundation.arrays import Floats
from pipeline.scheduling.timetables.choice import Candidate, Judge
from pipeline.scheduling.timetables.timed.desk import Desk
from pipeline.scheduling.timetables.timed.draft import Draft
from pipeline.scheduling.timetables.timed.polisher import Polisher
from pipeline.scheduling.timetables.timed.rounds import Round
from pipeline.scheduling.timetables.timed.tuning import Tuning


class TimedSearch:
    """Its `sheet` is the latest draft, which each step improves, and `latest` is the timetable of that."""

    def __init__(self, judge: Judge, start: Candidate, tuning: Tuning | None = None) -> None:
        self.judge, self.tuning, today = judge, tuning or Tuning(), judge.days(judge.today)
        self.desk = Desk(judge.baseline, judge.rules, today, self.tuning)
        self.polisher = Polisher(self.desk, judge.parameters, today, judge.effort)
        self.sheet = self.polisher.sheet(
            self.desk.draft_of(start.service, start.block, is_starting_plan=start is judge.earlier)
        )
        self.latest, self.doublings, self.has_been_planned = start, 0, start is judge.earlier

    def retimed(self, price_share: float) -> Candidate:
        """New times on the same blocks."""
        return self._polished("new times", self.sheet.draft, self.tuning.first_sweeps, price_share)

    def reblocked(self) -> Candidate:
        """New blocks, and new times to suit them."""
        step = Round(self.polisher, self.sheet)
        step.fit()
        return self._polished("new blocks", step.result(), self.tuning.later_sweeps)

    def replanned(self) -> Candidate:
        """New headways too. The price of a bus's time moves halfway to the one at which they use up the budget."""
        may_lose = self._may_lose()
        self.polisher.heed_more(np.flatnonzero(may_lose < 0))
        step, prices = Round(self.polisher, self.sheet), self.polisher.prices
        price = step.change_headways(may_lose.clip(0))
        self.polisher.prices = prices._replace(bus_second=(price * prices.bus_second) ** 0.5)
        return self._polished("new headways", step.result(), self.tuning.later_sweeps)

    def _may_lose(self) -> Floats:
        """How much more of a day's felt time each route's riders may lose, by the simulation of the latest draft."""
        problem, comparison = self.judge.problem, self.judge.against_today(self.latest)
        before_s, after_s = (side.by_journey("felt_s", 0) for side in (comparison.before, comparison.after))
        left_s = (1 + self.judge.parameters.max_route_loss * self.tuning.loss_share) * before_s - after_s
        route, call = self.desk.lines.route, comparison.call
        by_route_s = np.bincount(route[problem.network.call_pattern[call]], left_s * (call >= 0), route.max() + 1)
        return np.asarray(by_route_s / sum(day.days for day in problem.journeys))

    def _polished(self, name: str, draft: Draft, sweeps: int, price_share: float = 1.0) -> Candidate:
        """While the simulation finds it too little on time, the price of that rises, and it is polished again."""
        judge, polisher, tuning = self.judge, self.polisher, self.tuning
        todays = judge.on_time_share(judge.today)
        wanted = max(
            min(todays + tuning.punctuality_margin, tuning.punctual_enough), todays - tuning.punctuality_margin / 5
        )
        while True:
            self.sheet = polisher.polish(draft, sweeps, price_share)
            found = self.latest = Candidate(name, self.sheet.service(), self.sheet.draft.block)
            if self.doublings >= tuning.most_doublings or judge.effort.ran_out or judge.on_time_share(found) >= wanted:
                return found
            polisher.prices = polisher.prices._replace(off_time=2 * polisher.prices.off_time)
            draft, sweeps, self.doublings = self.sheet.draft, tuning.later_sweeps, self.doublings + 1

    def rounds(self) -> Iterator[Candidate]:
        """`replanned`, again and again while there is time and it gains. From today's, the first round may only cut."""
        for number in range(self.tuning.rounds):
            if self.judge.effort.time_used() >= 1:
                self.judge.effort.ran_out = True
                return
            before_s = self.judge.cost_s(self.latest)
            yield (found := self.replanned())
            is_sound = not self.judge.broken(found) and self._may_lose().min() >= 0
            has_stalled = self.judge.cost_s(found) > (1 - self.tuning.least_gain) * before_s
            if (number or self.has_been_planned) and is_sound and has_stalled:
                return

    def limit_fleet(self, fleet: int) -> None:
        """Search on within another number of buses."""
        self.desk.rules = replace(self.desk.rules, fleet=fleet)
        self.polisher.prices = self.polisher.prices._replace(fleet=float(fleet))
