"""Today's timetable with its blocks and its cost: what every plan is measured against."""

from dataclasses import dataclass

from pipeline.network.service import Service
from pipeline.scheduling.blocks.costs import BlockCostModel, CostedBlocks
from pipeline.scheduling.blocks.today import PublishedBlocks, as_blocked, cost_model_of, keeping_other_modes
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.scored import Measure, Scored, on_paper, on_the_road
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.road import enough_draws


@dataclass(frozen=True, eq=False)
class Baseline:
    """A problem, with the one rule by which its timetables are costed and scored."""

    problem: Problem
    cost_model: BlockCostModel
    today: PublishedBlocks
    measure: Measure

    def score(
        self, service: Service, costed_blocks: CostedBlocks, riders: Riders | Journeys, draws: range | None = None
    ) -> Scored:
        """Journeys are simulated, by default on as many days as make the noise small."""
        if isinstance(riders, Riders):
            return on_paper(self.problem.network, service, costed_blocks, riders, self.measure)
        assert self.problem.road is not None
        draws = draws or range(enough_draws(riders.total))
        return on_the_road(self.problem.road, service, costed_blocks, riders, draws, self.measure)

    def score_today(self, riders: Riders | Journeys, draws: range | None = None) -> Scored:
        """As `score`, for the input feed as it is published."""
        return self.score(self.problem.published, self.today.costed_blocks, riders, draws)


def baseline_of(problem: Problem, parameters: Parameters) -> Baseline:
    """The solver and the scorecard both ask for it, so the problem keeps it."""
    rules = parameters.rules_for(problem)
    measure = Measure(parameters.threshold_s, parameters.capacity, parameters.wait_weight, parameters.leaves_behind)
    key = repr((rules, parameters.depot_s, parameters.longest_stand_s))
    if key not in problem.costed:
        cost_model = cost_model_of(problem, parameters.depot_s, parameters.longest_stand_s)
        today = as_blocked(problem, cost_model, rules, problem.published)
        problem.costed[key] = keeping_other_modes(problem, cost_model, today.costed_blocks), today
    cost_model, today = problem.costed[key]
    return Baseline(problem, cost_model, today, measure)
