"""The gate: whether a timetable is fit to be handed on, and whether it should replace the one in force.

`CHECKS` is the whole list of what a timetable must pass. A plan's settings supply numbers for it, and never code.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from pipeline.scheduling.baseline import Baseline
from pipeline.scheduling.comparison import Change, Comparison
from pipeline.scheduling.duties.checker import broken_duty_rules
from pipeline.scheduling.model import given_model
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.outcome import Outcome, compare
from pipeline.scheduling.parameters import Aim
from pipeline.scheduling.timetables.parameters import MinFleetParameters, PlannerParameters, wait_cost_s

NOTICED_SHARE = 0.0005  # of journeys: a smaller rise in those stranded or left behind is beyond what the model can tell
LEAST_SAVING = 0.01  # of the bus hours or the pay, for a plan that saves no bus to count as cheaper
CUTTING_NOISE = 0.005  # of the pay: two cuts of the same blocks may differ by this

# Given riders have no felt time with an interval, so on them our solvers' two aims are put in terms of waits.
Goal = Aim | Literal["targets", "less_waiting", "same_waits_on_fewer_buses"]
GOALS_ON_PAPER: dict[Goal, Goal] = {"better_journeys": "less_waiting", "fewer_buses": "same_waits_on_fewer_buses"}


class Policy(NamedTuple):
    """What the gate asks of one plan's timetables."""

    goal: Goal
    max_route_loss: float | None = None  # None if harm is not checked
    limits_pay: bool = False
    served_bonus_s: float = 0.0  # what a rider who is not served adds to the waiting, for "less_waiting"
    target_served_share: float = 0.0
    target_mean_wait_s: float = np.inf


def policy_of(baseline: Baseline) -> Policy:
    """Return the policy that follows from a plan's parameters."""
    parameters, is_learned = baseline.parameters, baseline.problem.model.is_learned
    if not isinstance(parameters, PlannerParameters):
        return Policy(parameters.aim)
    if isinstance(parameters, MinFleetParameters) and parameters.has_targets:
        served_share, mean_wait_s = parameters.served_share or 0.0, parameters.mean_wait_s or np.inf
        return Policy("targets", target_served_share=served_share, target_mean_wait_s=mean_wait_s)
    if is_learned:
        return Policy(parameters.aim, parameters.max_route_loss, limits_pay=True)
    return Policy(GOALS_ON_PAPER[parameters.aim], None, parameters.aim == "better_journeys", parameters.bonus_s)


def _feed_is_valid(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    for code, count in outcome.feed_errors.items():
        yield Objection("validator", f"its feed adds the validator error {code} {count:,} times")


def _rules_and_budget_are_kept(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    yield from outcome.baseline.broken_rules(outcome.schedule).values()


def _duty_rules_are_kept(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    if outcome.crews:
        stops, rules = outcome.problem.network.stops, outcome.baseline.parameters.duty_rules
        yield from broken_duty_rules(outcome.crews.events, outcome.blocks, stops, rules).values()


def _pay_is_within_budget(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    if policy.limits_pay and pay_over_budget(outcome.comparison) > 0:
        planned, today = outcome.planned.paid_hours, outcome.current.paid_hours
        yield Objection("limit", f"its drivers are paid for {planned:,.1f} hours, and today's for {today:,.1f}")


def _goal_is_reached(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object if the plan does no better than today's. A paper's solver must do better on paper too.

    A sparse timetable makes riders plan, which shortens their time at the stop and is no gain by a paper's measure.
    """
    baseline, model = outcome.baseline, outcome.scored_on
    if reason := shortfall(outcome.comparison, policy):
        yield Objection("no_gain", reason)
    elif model.is_learned and not isinstance(baseline.parameters, PlannerParameters):
        on_paper = given_model(model.network, model.published, model.riders)
        if reason := shortfall(compare(on_paper, baseline.today, outcome.schedule, baseline), policy):
            yield Objection("no_gain", f"{reason}, if riders just come")


def _nobody_is_harmed(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    yield from harms(outcome.comparison, policy)


CHECKS: tuple[Callable[[Outcome, Policy], Iterator[Objection]], ...] = (
    _feed_is_valid,
    _rules_and_budget_are_kept,
    _duty_rules_are_kept,
    _pay_is_within_budget,
    _goal_is_reached,
    _nobody_is_harmed,
)


def decide(outcome: Outcome, policy: Policy) -> list[Objection]:
    """Return every objection to a schedule. It passes the gate if there are none."""
    return [objection for check in CHECKS for objection in check(outcome, policy)]


def displaces(comparison: Comparison, policy: Policy) -> bool:
    """Return whether a timetable that passed the gate (`after`) is worth putting in place of the one in force."""
    before, after = comparison.before.scores, comparison.after.scores
    if policy.goal == "better_journeys":
        return is_better(comparison)
    misses_target = before.served_share < policy.target_served_share or before.mean_wait_s > policy.target_mean_wait_s
    return misses_target or after.fleet < before.fleet or (after.fleet == before.fleet and is_better(comparison))


def shortfall(comparison: Comparison, policy: Policy) -> str | None:
    """Return why the second timetable does not reach the policy's goal, or None if it does."""
    today, plan, goal = comparison.before.scores, comparison.after.scores, policy.goal
    served_share, mean_wait_s = policy.target_served_share, policy.target_mean_wait_s
    if goal == "same_waits_on_fewer_buses":
        served_share, mean_wait_s = today.served_share, today.mean_wait_s
    if plan.served_share < served_share:
        return f"it serves {plan.served_share:.2%} of riders, and the target is {served_share:.2%}"
    if plan.mean_wait_s > mean_wait_s:
        return f"its mean wait is {plan.mean_wait_s:.1f} s, and the target is {mean_wait_s:.1f} s"
    if goal in ("fewer_buses", "same_waits_on_fewer_buses") and plan.fleet >= today.fleet:
        return f"it needs {plan.fleet:,} buses, which is no fewer than today's {today.fleet:,}"
    if goal in ("better_journeys", "fewer_buses") and not is_better(comparison):
        return f"it does no better for riders than today's timetable: {felt_in_words(comparison.changes['felt_s'])}"
    before_s, after_s = (
        wait_cost_s(side.mean_wait_s, side.served_share, policy.served_bonus_s) for side in (today, plan)
    )
    if goal == "less_waiting" and after_s >= before_s:
        return (
            f"it does no better for riders than today's timetable: {plan.served_share:.1%} served and a mean "
            f"wait of {plan.mean_wait_s:.0f} s, against {today.served_share:.1%} and {today.mean_wait_s:.0f} s"
        )
    if goal == "mean_wait" and plan.mean_wait_s >= today.mean_wait_s:
        return f"its mean wait, {plan.mean_wait_s:.0f} s, is no shorter than today's {today.mean_wait_s:.0f} s"
    if goal == "served_share" and plan.served_share <= today.served_share:
        return f"it serves {plan.served_share:.1%} of riders, which is no more than today's {today.served_share:.1%}"
    if goal == "served_an_hour" and plan.served_share * today.service_hours <= today.served_share * plan.service_hours:
        return "it serves no more riders for each service hour than today's timetable"
    return None


def is_better(comparison: Comparison) -> bool:
    """Return whether journeys feel shorter by more than the noise, or are as good for less."""
    felt = comparison.changes["felt_s"]
    return felt.high < 0 or (_is_cheaper(comparison) and felt.low <= 0)


def _is_cheaper(comparison: Comparison) -> bool:
    """Return whether a plan takes fewer buses, or noticeably fewer bus hours or paid hours, and no more of any."""
    before, after = comparison.before.scores, comparison.after.scores
    hours = [(after.bus_hours, before.bus_hours), (after.paid_hours or 0, before.paid_hours or 0)]
    saves = after.fleet < before.fleet or any(new < old * (1 - LEAST_SAVING) for new, old in hours)
    costs_no_more = after.fleet <= before.fleet and after.bus_hours <= before.bus_hours
    return saves and costs_no_more and pay_over_budget(comparison) <= 0


def pay_over_budget(comparison: Comparison) -> float:
    """Return the share by which drivers' pay is over its budget: today's, and as much more as the bus hours are."""
    before, after = comparison.before.scores, comparison.after.scores
    if not (before.paid_hours and after.paid_hours):
        return 0.0
    return after.paid_hours / (before.paid_hours * max(after.bus_hours / before.bus_hours, 1)) - 1 - CUTTING_NOISE


def harms(comparison: Comparison, policy: Policy) -> Iterator[Objection]:
    """Yield an objection if more riders are stranded or left behind, or if a route's riders lose too much."""
    if policy.max_route_loss is None:
        return
    for score, fate in (("stranded_share", "stranded"), ("left_behind_share", "left behind by a full bus")):
        if comparison.changes[score].low > 0 and comparison.changes[score].mean > NOTICED_SHARE:
            before, after = getattr(comparison.before.scores, score), getattr(comparison.after.scores, score)
            yield Objection("harm", f"{after:.2%} of riders are {fate}, against {before:.2%} today")
    for worst in comparison.route_losses.filter(pl.col("least_loss") > policy.max_route_loss).head(1).to_dicts():
        route, limit = comparison.network.route_names[worst["route_id"]], policy.max_route_loss
        yield Objection(
            "harm", f"journeys on route {route} feel {worst['loss']:.0%} longer, and max_route_loss is {limit}"
        )


def felt_in_words(change: Change) -> str:
    """Return a change in felt time as, for example, "a journey feels 0.3 minutes shorter, give or take 0.4"."""
    if not any(change):
        return "journeys are just the same"
    way = "longer" if change.mean > 0 else "shorter"
    reach_s = change.high - change.mean
    return f"a journey feels {abs(change.mean) / 60:.1f} minutes {way}, give or take {reach_s / 60:.1f}"
