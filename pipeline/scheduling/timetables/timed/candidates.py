"""The timetables that the timed search puts before the judge."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pipeline.scheduling.timetables.choice import Candidate, Judge
from pipeline.scheduling.timetables.timed.desk import Desk
from pipeline.scheduling.timetables.timed.polisher import Polisher
from pipeline.scheduling.timetables.timed.rounds import Round
from pipeline.scheduling.timetables.timed.sheet import Sheet
from pipeline.scheduling.timetables.timed.tuning import Tuning


def candidate_of(name: str, sheet: Sheet) -> Candidate:
    """A sheet's timetable and blocks."""
    return Candidate(name, sheet.service(), sheet.draft.block)


class TimedSearch:
    """Its `sheet` is the latest draft, which each step improves."""

    def __init__(self, judge: Judge, start: Candidate, tuning: Tuning | None = None) -> None:
        self.judge, self.tuning, today = judge, tuning or Tuning(), judge.days(judge.today)
        self.desk = Desk(judge.baseline, judge.rules, today, self.tuning)
        self.polisher = Polisher(self.desk, judge.parameters, today, judge.effort)
        self.sheet = self.polisher.sheet(
            self.desk.draft_of(start.service, start.block, is_starting_plan=start is judge.earlier)
        )
        route = self.desk.lines.route[judge.problem.network.call_pattern]
        felt_s = sum(
            np.bincount(route[day.call], day.by_journey("felt_s", 0) * (day.call >= 0), route.max() + 1)
            for day in today
        )
        share = (
            judge.parameters.max_route_loss * self.tuning.loss_share / sum(day.days for day in judge.problem.journeys)
        )
        self.may_lose = dict(enumerate(np.asarray(share * felt_s).tolist()))

    def retimed(self, price_share: float) -> Candidate:
        """New times on the same blocks."""
        self.sheet = self.polisher.polish(self.sheet.draft, self.tuning.first_sweeps, price_share)
        return candidate_of("new times", self.sheet)

    def reblocked(self) -> Candidate:
        """New blocks, and new times to suit them."""
        step = Round(self.polisher, self.sheet)
        step.fit()
        self.sheet = self.polisher.polish(step.result(), self.tuning.later_sweeps)
        return candidate_of("new blocks", self.sheet)

    def replanned(self) -> Candidate:
        """New headways too. The price of a bus's time moves halfway to the one at which they use up the budget."""
        step, prices = Round(self.polisher, self.sheet), self.polisher.prices
        price = step.change_headways(self.may_lose)
        self.polisher.prices = prices._replace(bus_second=(price * prices.bus_second) ** 0.5)
        self.sheet = self.polisher.polish(step.result(), self.tuning.later_sweeps)
        return candidate_of("new headways", self.sheet)

    def rounds(self) -> Iterator[Candidate]:
        """`replanned`, again and again while there is time."""
        for _ in range(self.tuning.rounds):
            if self.judge.effort.time_used() >= 1:
                self.judge.effort.ran_out = True
                return
            yield self.replanned()

    def limit_fleet(self, fleet: int) -> None:
        """Search on within another number of buses."""
        self.desk.rules = replace(self.desk.rules, fleet=fleet)
        self.polisher.prices = self.polisher.prices._replace(fleet=float(fleet))
