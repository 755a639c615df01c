"""Chooses among candidate timetables, by simulating each on the days that are learned from."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pipeline.foundation.arrays import Ints
from pipeline.network.service import Service
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.costs import CostedBlocks
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.blocks.table import block_table
from pipeline.scheduling.blocks.today import as_blocked
from pipeline.scheduling.checker import broken_rules
from pipeline.scheduling.gate import Comparison
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.problem import Problem, Solution
from pipeline.scheduling.rules import Rules
from pipeline.scheduling.scored import Scored, together
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.parameters import PlannerParameters
from pipeline.simulation.road import enough_draws

FIRST_DRAW = 100  # the scorecard's days come before this, so that the choice is not fitted to them
LEAST_GAIN = 0.005  # of felt time: a smaller gain is not worth replacing the starting plan
MOSTLY_UNTIMED = 0.4  # where a smaller share of riders go by the timetable, the service counts as frequent


class Candidate(NamedTuple):
    """A timetable with its blocks."""

    name: str
    service: Service
    block: Ints


def with_budget(rules: Rules, today: CostedBlocks, service_hours: float, parameters: PlannerParameters) -> Rules:
    """Buses and bus hours are today's unless they are stated. More service hours than today's need more bus hours."""
    is_grown = (parameters.service_hours or 0) > service_hours
    return replace(
        rules,
        fleet=getattr(parameters, "fleet", None) or today.buses,
        bus_hours=parameters.bus_hours or (np.inf if is_grown else today.bus_hours),
        service_hours=parameters.service_hours,
    )


class Evaluator:
    """Knows one problem's budget and rules, and how today's timetable does."""

    def __init__(self, problem: Problem, parameters: PlannerParameters) -> None:
        parameters.check_ids(problem)
        self.effort = Effort(parameters.sweeps, parameters.time_limit_s)
        self.problem, self.parameters, self.baseline = problem, parameters, baseline_of(problem, parameters)
        costed_blocks = self.baseline.today.costed_blocks
        self.rules = with_budget(
            parameters.rules_for(problem), costed_blocks, problem.published.trips.hours, parameters
        )
        self.today = Candidate("today", problem.published, costed_blocks.block)
        self._scored: dict[int, tuple[Candidate, list[Scored]]] = {}

    @cached_property
    def earlier(self) -> Candidate | None:
        """The starting plan, if it still keeps the rules and the budget."""
        if self.problem.earlier is None:
            return None
        found = self.as_published("the starting plan", self.problem.earlier)
        return None if self.broken(found) else found

    def as_published(self, name: str, service: Service) -> Candidate:
        """A timetable on its own blocks, by the same rule as today's."""
        return Candidate(
            name, service, as_blocked(self.problem, self.baseline.cost_model, self.rules, service).costed_blocks.block
        )

    @cached_property
    def is_frequent(self) -> bool:
        """Whether most riders just come."""
        driven = self.days(self.today)[0].driven
        return driven is None or bool(driven.intentions.plans.mean() < MOSTLY_UNTIMED)

    def costed_blocks(self, candidate: Candidate) -> CostedBlocks:
        """How a candidate's blocks are driven, and what they cost."""
        return self.baseline.cost_model.cost(spans_of(candidate.service), candidate.block)

    def broken(self, candidate: Candidate) -> dict[str, Objection]:
        """The rules and limits that a candidate breaks."""
        cost_model, costed_blocks = self.baseline.cost_model, self.costed_blocks(candidate)
        blocks = block_table(self.problem.network, cost_model, spans_of(candidate.service), costed_blocks)
        return broken_rules(self.problem, cost_model, self.rules, blocks, costed_blocks)

    def days(self, candidate: Candidate) -> list[Scored]:
        """A candidate's scores on each day that is learned from."""
        if id(candidate) not in self._scored:
            days, costed_blocks = self.problem.journeys, self.costed_blocks(candidate)
            draws = -(-enough_draws(sum(day.total for day in days)) // 2)
            scored = [
                self.baseline.score(
                    candidate.service, costed_blocks, day, range(start := FIRST_DRAW + draws * number, start + draws)
                )
                for number, day in enumerate(days)
            ]
            self._scored[id(candidate)] = (
                candidate,
                scored or [self.baseline.score(candidate.service, costed_blocks, self.problem.riders)],
            )
        return self._scored[id(candidate)][1]

    def on_time_share(self, candidate: Candidate) -> float:
        """Over those days."""
        return float(np.mean([day.scores.on_time_share or 0 for day in self.days(candidate)]))

    def against_today(self, candidate: Candidate) -> Comparison:
        """Over all those days."""
        return Comparison(self.problem.network, together(self.days(self.today)), together(self.days(candidate)))

    def cost_s(self, candidate: Candidate, bus_second: float = 0.0) -> float:
        """The objective, in seconds a journey. `bus_second` is what saving a bus's time is worth, over all journeys."""
        scored, parameters = together(self.days(candidate)), self.parameters
        if scored.driven is None:
            return parameters.cost_s(scored.scores.mean_wait_s, scored.scores.served_share)
        bonus_s = parameters.bonus_s if self.is_frequent else parameters.served_bonus_s or 0
        just_come = np.concatenate([~day.driven.intentions.plans for day in self.days(candidate) if day.driven])
        unserved = float(((1 - scored.samples["served_share"]) * just_come).mean())
        journeys = len(just_come) / sum(day.days for day in self.problem.journeys)
        return scored.scores.felt_s + bonus_s * unserved + bus_second * scored.costed_blocks.bus_s / journeys

    def best(self, candidates: Sequence[Candidate], bus_second: float = 0.0) -> Candidate:
        """The best that keeps the rules and harms nobody. If none keeps them, the one that breaks the fewest."""
        broken = [len(self.broken(candidate)) for candidate in candidates]
        kept = [candidate for candidate, count in zip(candidates, broken, strict=True) if count == min(broken)]
        if len(kept) == 1:
            return kept[0]

        def rank(candidate: Candidate) -> tuple[bool, float]:
            comparison, cost_s = self.against_today(candidate), self.cost_s(candidate, bus_second)
            harms = comparison.changes and any(comparison.harms(self.parameters.max_route_loss))
            is_start = candidate is self.earlier and self.parameters.move_charge
            return bool(harms), cost_s - (LEAST_GAIN * comparison.before.scores.felt_s if is_start else 0)

        return min(kept, key=rank)

    def solution(self, chosen: Candidate, **notes: Any) -> Solution:
        """The chosen timetable, which promises to keep the rules and the budget."""
        blocker = Blocker(self.problem, self.baseline.cost_model, self.rules)
        notes |= {
            "chosen": chosen.name,
            "sweeps": self.effort.swept,
            "time_limit_hit": self.effort.ran_out,
            "todays_blocks": len(np.unique(self.today.block)),
            "least_bus_hours": round(blocker.least_bus_s(spans_of(chosen.service)) / 3600, 2),
        }
        return Solution(chosen.service.trips, chosen.block, self.rules, notes, chosen.service)
