"""Plans that give each bus of a fleet its day, and a step past the papers: re-solving one bus at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import PositiveInt, model_validator

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.errors import InputError
from pipeline.scheduling.blocks.fewest import chain, count_blocks
from pipeline.scheduling.papers.candidates import (
    PaperParameters,
    as_departures,
    choose,
    open_candidates,
    release,
    riders_served,
)
from pipeline.scheduling.papers.days import best_day, find_moves
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.scoring import Scores

MOST_TOLLS, LEAST_RISE = 3, 0.01  # rounds of COST after the first, and the rise in its ratio that is worth another
NEARBY_M = 2000  # how far a bus may drive empty under sharing = "nearby", unless deadhead_m is stated


class SharingParameters(PaperParameters):
    """Brahmanage's choices: how routes share buses, and the aim: riders ("pass") or riders an hour ("cost")."""

    objective: Literal["pass", "cost"] = "pass"
    sharing: Literal["route", "terminal", "nearby"] = "terminal"

    @model_validator(mode="before")
    @classmethod
    def _only_nearby_drives_empty(cls, values: dict[str, Any]) -> dict[str, Any]:
        return {"deadhead_m": NEARBY_M if values.get("sharing") == "nearby" else 0} | values

    def rules(self) -> Rules:
        """The papers' rules, with each bus kept to one route if `sharing` is "route"."""
        return replace(super().rules(), share_buses=self.sharing != "route")

    def shortfall(self, current: Scores, planned: Scores) -> str | None:
        """Why the plan falls short, if it does not beat today's timetable on the chosen objective."""
        if self.objective == "pass":
            return super().shortfall(current, planned)
        if planned.served_share * current.service_hours > current.served_share * planned.service_hours:
            return None
        return "it serves no more riders for each service hour than today's timetable"


class FleetParameters(SharingParameters):
    """Adds the fleet."""

    fleet: PositiveInt = 3000


class Fleet:
    """A plan that is being built bus by bus. Each of `days` is one bus's departures, in order."""

    def __init__(self, problem: Problem, parameters: PaperParameters, riders_a_second: float = 0.0) -> None:
        self.problem, self.parameters, self.riders_a_second = problem, parameters, riders_a_second
        self.coverage = open_candidates(problem, parameters)
        self.moves = find_moves(problem, parameters, riders_a_second)
        kept = problem.today.take(~problem.plannable[problem.today.pattern])
        self.kept_block = chain(problem, replace(parameters.rules(), max_layover_s=None), kept)
        self.days: list[Ints] = []

    def buses_left(self, fleet: int) -> int:
        """The buses that remain to be planned, once the kept trips have theirs."""
        kept = count_blocks(self.kept_block)
        if kept >= fleet:
            raise InputError(f"fleet = {fleet} leaves no bus to plan: the trips that are kept as they are need {kept}.")
        return fleet - kept

    def take(self, day: Ints) -> int:
        """Choose a day's departures in the index, and return how many more riders are served."""
        return sum(choose(self.coverage, departure) for departure in day)

    def give_up(self, day: Ints) -> int:
        """Undo `take`, and return how many fewer riders are served."""
        return sum(release(self.coverage, departure) for departure in day)

    def _trimmed(self, day: Ints, keep_start: bool) -> Ints:
        """Without the trips at either end that serve nobody whom another does not."""
        for end in (-1,) if keep_start else (-1, 0):
            while len(day) > keep_start:
                if release(self.coverage, day[end]):
                    choose(self.coverage, day[end])
                    break
                day = np.delete(day, end)
        return day

    def _polished(self, day: Ints, keep_start: bool) -> Ints:
        def worth(trips: Ints, riders: int) -> float:
            running_s = (self.problem.arrival_s.ravel()[trips] - self.problem.departure_s.ravel()[trips]).sum()
            return float(riders - self.riders_a_second * running_s)

        before = worth(day, self.give_up(day))
        better = best_day(
            self.moves, self.coverage.gain, self.moves.start[day[0] // self.problem.slots] if keep_start else -1
        )
        if worth(better, self.take(better)) > before:
            return better
        self.give_up(better)
        self.take(day)
        return day

    def solution(self, buses: int, keep_start: bool = False, trim: bool = True) -> Solution:
        """Polish the days, trim useless trips from their ends, and make each a block.

        `days` must be chosen in the index already. With `keep_start`, each bus starts where it was put.
        """
        days = [day for day in self.days if len(day)]
        for _ in range(self.parameters.polish):
            days = [self._polished(day, keep_start) for day in days]
        days = [self._trimmed(day, keep_start) for day in days] if trim else days
        departures = as_departures(self.problem, np.concatenate([[], *days]))
        block = np.repeat(np.arange(len(days)), integers([len(day) for day in days]))
        return Solution(
            self.problem.timetable(departures, self.problem.plannable),
            np.concatenate([block, len(days) + self.kept_block]),
            replace(self.parameters.rules(), fleet=buses + count_blocks(self.kept_block)),
            {"riders_served": riders_served(self.coverage)},
        )


def on_objective(problem: Problem, parameters: SharingParameters, plan: Callable[[Fleet], Solution]) -> Solution:
    """Run a method for PASS or for COST, which is the whole plan's riders served over its hours driven.

    COST is solved by Dinkelbach's method: each round tolls every second driven at the last round's ratio.
    """

    def ratio(found: Solution) -> float:
        return float(found.notes["riders_served"] / max(3600 * found.timetable.hours, 1))

    best = plan(Fleet(problem, parameters))
    for _ in range(MOST_TOLLS if parameters.objective == "cost" else 0):
        before, best = ratio(best), max(best, plan(Fleet(problem, parameters, ratio(best))), key=ratio)
        if ratio(best) <= before * (1 + LEAST_RISE):
            break
    return best
