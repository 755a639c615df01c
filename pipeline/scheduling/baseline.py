"""What every timetable of one plan is measured against: today's timetable, the rules and the budget."""

from dataclasses import dataclass, replace

import polars as pl

from pipeline.network.service import Service
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.blocks.table import block_table
from pipeline.scheduling.blocks.today import PublishedBlocks, cost_today, published_blocks
from pipeline.scheduling.checker import broken_rules
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.rules import Rules

WAIVED_AT_OWN_TURNS = {"share_buses", "deadhead_m", "pad_layover"}


@dataclass(frozen=True, eq=False)
class Baseline:
    """Today's schedule, the way that blocks are costed, and the rules. No solver has a say in any of them."""

    problem: Problem
    parameters: Parameters
    rules: Rules  # with every default and limit worked out
    cost_model: BlockCostModel
    today: Schedule
    todays_blocks: PublishedBlocks

    def cost(self, schedule: Schedule) -> CostedBlocks:
        """Return how a schedule's blocks are driven, and what they cost."""
        return self.cost_model.cost(spans_of(schedule.service), schedule.block)

    def as_published(self, service: Service, name: str) -> Schedule:
        """Return a timetable on the blocks that it states, filled out as today's are. `name` goes into its notes."""
        blocks = published_blocks(self.problem, self.cost_model, self.rules, service)
        return Schedule(service, blocks.costed.block, {"chosen": name})

    def block_table(self, schedule: Schedule) -> pl.DataFrame:
        """Return a row for every trip and empty drive of a schedule's buses."""
        return block_table(self.problem.network, self.cost_model, spans_of(schedule.service), self.cost(schedule))

    def broken_rules(self, schedule: Schedule) -> dict[str, Objection]:
        """Return an objection for each rule or limit that a schedule breaks, by its name."""
        blocks, cost = self.block_table(schedule), self.cost(schedule)
        return broken_rules(self.problem, self.cost_model, self.rules, schedule.service, blocks, cost)

    def waived_rules(self, schedule: Schedule) -> list[Objection]:
        """Return a warning for each stated rule that a schedule breaks only at turns that the agency makes today."""
        if not (stated := WAIVED_AT_OWN_TURNS & self.parameters.changed().keys()):
            return []
        strictly = replace(self, rules=replace(self.rules, own_turns=False)).broken_rules(schedule)
        return [
            strictly[rule]._replace(reason=f"{strictly[rule].reason}, at the agency's own turns, which may stay")
            for rule in sorted(stated & strictly.keys() - self.broken_rules(schedule).keys())
        ]


def baseline_of(problem: Problem, parameters: Parameters) -> Baseline:
    """Cost today's timetable, and work out a plan's rules and budget from its parameters."""
    rules = parameters.rules_for(problem)
    cost_model, blocks = cost_today(problem, rules, parameters.depot_s, parameters.longest_stand_s)
    today = Schedule(problem.published, blocks.costed.block, {"chosen": "today"})
    budgeted = parameters.with_budget(rules, blocks.costed, problem.published.trips.hours)
    return Baseline(problem, parameters, budgeted, cost_model, today, blocks)
