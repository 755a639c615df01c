"""Plans that give each bus of a fleet its day, and a step past the papers: re-solving one bus at a time.

A day is one bus's departures in time order, each numbered `pattern * slots + slot`.
"""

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
    choose_all,
    concatenated,
    kept_trips,
    open_candidates,
    release,
    release_all,
    riders_served,
)
from pipeline.scheduling.papers.days import ANY_PLACE, best_day, time_space_network
from pipeline.scheduling.parameters import Aim
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.rules import Rules

MOST_TOLLED_ROUNDS = 3  # of COST, after the first; each runs the whole solver again
LEAST_RISE = 0.01  # the share by which COST's ratio must rise for another round to be worth its time
NEARBY_M = 2000  # how far a bus may drive empty under sharing = "nearby", unless deadhead_m is stated


class SharingParameters(PaperParameters):
    """Brahmanage's choices: how routes share buses, and the aim: riders ("pass") or riders an hour ("cost")."""

    objective: Literal["pass", "cost"] = "pass"
    sharing: Literal["route", "terminal", "nearby"] = "terminal"

    @model_validator(mode="before")
    @classmethod
    def _only_nearby_drives_empty(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Default `deadhead_m` to `NEARBY_M` if `sharing` is "nearby", and otherwise to zero."""
        return {"deadhead_m": NEARBY_M if values.get("sharing") == "nearby" else 0} | values

    def rules(self) -> Rules:
        """The papers' rules, with each bus kept to one route if `sharing` is "route"."""
        return replace(super().rules(), share_buses=self.sharing != "route")

    @property
    def aim(self) -> Aim:
        """Riders served, or under COST riders served for each service hour."""
        return "served_share" if self.objective == "pass" else "served_an_hour"


class FleetParameters(SharingParameters):
    """The parameters of Brahmanage's two solvers, which add the number of buses in the `fleet`."""

    fleet: PositiveInt = 3000

    def rules(self) -> Rules:
        """Return the papers' rules, and the fleet."""
        return replace(super().rules(), fleet=self.fleet)


def kept_blocks(problem: Problem, parameters: PaperParameters) -> Ints:
    """Return the block of each trip that is kept as it is today, on the fewest buses."""
    return chain(problem, replace(parameters.rules(), max_layover_s=None), kept_trips(problem))


def buses_left(problem: Problem, parameters: PaperParameters, fleet: int) -> int:
    """Return how many buses remain to be planned, once the kept trips have theirs.

    Args:
        fleet: All the buses. If it leaves none, that is an `InputError`.
    """
    kept = count_blocks(kept_blocks(problem, parameters))
    if kept >= fleet:
        raise InputError(f"fleet = {fleet} leaves no bus to plan: the trips that are kept as they are need {kept}.")
    return fleet - kept


class FleetPlan:
    """A plan that is being built bus by bus.

    Attributes:
        riders_a_second: The toll on each second that a trip runs, which only the objective COST has.
        coverage: The coverage index. Whoever adds a day to `days` chooses its departures here too.
        kept_block: [kept trip]: its block, for the trips of today's timetable that stay as they are.
        days: Each bus's day so far.
    """

    def __init__(self, problem: Problem, parameters: PaperParameters, riders_a_second: float = 0.0) -> None:
        self.problem = problem
        self.parameters = parameters
        self.riders_a_second = riders_a_second
        self.coverage = open_candidates(problem, parameters)
        self.graph = time_space_network(problem, parameters, riders_a_second)
        self.days: list[Ints] = []

    def schedule(self, keep_start: bool = False, trim: bool = True) -> Schedule:
        """Polish the days, trim useless trips from their ends, and make each a block.

        Args:
            keep_start: Whether each bus must begin its day at the place where it does now.
            trim: Whether to drop the trips at a day's ends that serve nobody new.
        """
        days = [day for day in self.days if len(day)]
        for _ in range(self.parameters.polish):
            days = [self._polished(day, keep_start) for day in days]
        if trim:
            days = [self._trimmed(day, keep_start) for day in days]
        departures = as_departures(self.problem, concatenated(days))
        block = np.repeat(np.arange(len(days)), integers([len(day) for day in days]))
        return Schedule(
            self.problem.service(self.problem.timetable(departures, self.problem.plannable)),
            np.concatenate([block, len(days) + kept_blocks(self.problem, self.parameters)]),
            {"riders_served": riders_served(self.coverage)},
        )

    def _polished(self, day: Ints, keep_start: bool) -> Ints:
        """Return the best day for this bus, given all the others, and choose it in the index in place of `day`."""
        worth_before = self._worth(day, riders=release_all(self.coverage, day))
        from_place = self.graph.start[day[0] // self.problem.slots] if keep_start else ANY_PLACE
        new_day = best_day(self.graph, self.coverage.gain, from_place)
        # The longest path may count a rider twice, so the new day must prove better on a true count.
        if self._worth(new_day, riders=choose_all(self.coverage, new_day)) > worth_before:
            return new_day
        release_all(self.coverage, new_day)
        choose_all(self.coverage, day)
        return day

    def _worth(self, day: Ints, riders: int) -> float:
        """Return the riders whom only this day serves, less the toll on its running time."""
        running_s = (self.problem.arrival_s.ravel()[day] - self.problem.departure_s.ravel()[day]).sum()
        return float(riders - self.riders_a_second * running_s)

    def _trimmed(self, day: Ints, keep_start: bool) -> Ints:
        """Return a day without the trips at its ends that serve nobody new, and release those in the index.

        With `keep_start`, only its last trips may go, and the first always stays.
        """
        ends = (-1,) if keep_start else (-1, 0)
        fewest_trips = 1 if keep_start else 0
        for end in ends:
            while len(day) > fewest_trips:
                riders_lost = release(self.coverage, day[end])
                if riders_lost:
                    choose(self.coverage, day[end])
                    break
                day = np.delete(day, end)
        return day


def on_objective(problem: Problem, parameters: SharingParameters, method: Callable[[FleetPlan], Schedule]) -> Schedule:
    """Run a method for the objective PASS (riders served) or COST (riders served over the time driven).

    COST is solved by Dinkelbach's method: each round tolls every second driven at the best ratio so far.

    Args:
        method: Fills an empty plan with days, and returns its schedule. It is run once for each round.

    Returns:
        The schedule for PASS, or for COST the one with the highest ratio.
    """
    best = method(FleetPlan(problem, parameters))
    if parameters.objective == "pass":
        return best
    for _ in range(MOST_TOLLED_ROUNDS):
        toll = _riders_a_second(best)
        tolled = method(FleetPlan(problem, parameters, toll))
        best = max(best, tolled, key=_riders_a_second)
        if _riders_a_second(best) <= toll * (1 + LEAST_RISE):
            break
    return best


def _riders_a_second(schedule: Schedule) -> float:
    """Return COST's ratio: the riders that a schedule serves for each second that its trips run."""
    return float(schedule.notes["riders_served"] / max(3600 * schedule.service.trips.hours, 1))
