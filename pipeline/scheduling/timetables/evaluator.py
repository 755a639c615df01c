"""Chooses among candidate schedules, by scoring each on the days that are learned from."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from pipeline.scheduling.baseline import Baseline, baseline_of
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.fewest import count_blocks
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.comparison import Comparison
from pipeline.scheduling.evaluation import Evaluation, evaluate
from pipeline.scheduling.gate import harms_to_some, loss_of_punctuality, loss_of_rest, policy_of
from pipeline.scheduling.model import LearnedModel
from pipeline.scheduling.problem import Problem, Schedule
from pipeline.scheduling.swaps import whole_swap
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.parameters import ReplanParameters, wait_cost_s

LEAST_GAIN = 0.005  # of felt time: a smaller gain is not worth replacing the starting plan
# A point of punctuality counts as this many percent of felt time. It is all that a plan with no taps claims.
OFF_TIME_WEIGHT = {"taps": 0.25, "assumed": 2.0}
DISRUPTION = 0.01  # of felt time: what a trip's riders must gain for it to be worth changing at all
FREQUENT_SHARE = 0.6  # where more than this share of riders just come, the service counts as frequent


class Evaluator:
    """The objective of our solvers. Each candidate is scored once, and its scores are kept."""

    def __init__(self, problem: Problem, parameters: ReplanParameters) -> None:
        self.problem, self.parameters, self.baseline = problem, parameters, baseline_of(problem, parameters)
        self._evaluations: dict[Schedule, Evaluation] = {}

    @cached_property
    def earlier(self) -> Schedule | None:
        """The starting plan, if there is one and it still keeps the rules and the budget."""
        plan = self.problem.earlier and self.baseline.as_published(self.problem.earlier, "the starting plan")
        return plan if plan and not self.baseline.broken_rules(plan) else None

    @property
    def start(self) -> Schedule:
        """The schedule that a search sets out from: the starting plan, or else today's."""
        return self.earlier or self.baseline.today

    @property
    def today(self) -> Evaluation:
        """Today's timetable, scored."""
        return self.evaluate(self.baseline.today)

    @cached_property
    def is_frequent(self) -> bool:
        """Whether most of today's riders just come, without looking at the timetable."""
        return bool(self.today.samples.just_comes.mean() > FREQUENT_SHARE)

    def evaluate(self, candidate: Schedule) -> Evaluation:
        """Return a candidate's scores over the days that are learned from."""
        if candidate not in self._evaluations:
            self._evaluations[candidate] = evaluate(self.problem.model, candidate, self.baseline)
        return self._evaluations[candidate]

    def against_today(self, candidate: Schedule) -> Comparison:
        """Return a candidate's scores beside today's, over the days that are learned from."""
        return Comparison(self.problem.network, self.today, self.evaluate(candidate))

    def does_harm(self, candidate: Schedule) -> bool:
        """Return whether the gate would find a candidate harmful or less punctual, on the days learned from."""
        policy, comparison = (
            policy_of(self.parameters, is_learned=self.problem.model.is_learned),
            self.against_today(candidate),
        )
        return (
            any(harms_to_some(comparison, policy))
            or any(loss_of_punctuality(comparison))
            or any(loss_of_rest(comparison, 0.0))
        )

    def cost_s(self, candidate: Schedule, bus_second_price: float = 0.0) -> float:
        """Return the objective in seconds a journey: its felt time, plus charges for bad timekeeping and long waits.

        Args:
            bus_second_price: What each second of a bus's time is charged, in seconds of one rider's felt time.
        """
        evaluation, parameters, model = self.evaluate(candidate), self.parameters, self.problem.model
        scores, samples = evaluation.scores, evaluation.samples
        if not isinstance(model, LearnedModel):
            return wait_cost_s(scores.mean_wait_s, scores.served_share, parameters.bonus_s)
        bonus_s = parameters.bonus_s if self.is_frequent else parameters.served_bonus_s or 0
        unserved_share = float(((1 - samples.figures["served_share"]) * samples.just_comes).mean())
        bus_s_a_journey = evaluation.blocks.bus_s / model.journeys_a_day
        off_time_s = OFF_TIME_WEIGHT[model.demand] * self.today.scores.felt_s * (1 - (scores.on_time_share or 0.0))
        return scores.felt_s + off_time_s + bonus_s * unserved_share + bus_second_price * bus_s_a_journey

    def best(self, candidates: Sequence[Schedule], bus_second_price: float = 0.0) -> Schedule:
        """Return the candidate that breaks the fewest rules; of those, one that harms nobody; and then the cheapest.

        Args:
            bus_second_price: As for `cost_s`.
        """
        broken = [len(self.baseline.broken_rules(candidate)) for candidate in candidates]
        finalists = [candidate for candidate, count in zip(candidates, broken, strict=True) if count == min(broken)]

        def rank(candidate: Schedule) -> tuple[bool, float]:
            is_favoured = candidate is self.earlier and self.parameters.move_charge
            head_start_s = LEAST_GAIN * self.today.scores.felt_s if is_favoured else 0
            changed_share = (
                whole_swap(self.start.service, candidate.service).goes.mean() * self.problem.model.is_learned
            )
            disruption_s = DISRUPTION * self.today.scores.felt_s * changed_share
            return self.does_harm(candidate), self.cost_s(candidate, bus_second_price) + disruption_s - head_start_s

        return min(finalists, key=rank) if len(finalists) > 1 else finalists[0]


def with_notes(schedule: Schedule, baseline: Baseline, effort: Effort) -> Schedule:
    """Add what the manifest says of a search: the effort that it used, and a lower bound on the trips' bus hours.

    Args:
        schedule: The one that was chosen.
    """
    blocker = Blocker(baseline.problem, baseline.cost_model, baseline.rules)
    notes = {
        "sweeps": effort.swept,
        "time_limit_hit": effort.ran_out,
        "todays_blocks": count_blocks(baseline.today.block),
        "least_bus_hours": round(blocker.least_bus_s(spans_of(schedule.service)) / 3600, 2),
    }
    return replace(schedule, notes={**schedule.notes, **notes})
