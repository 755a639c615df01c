"""The gate: whether a timetable is fit to be handed on, and whether it should replace the one in force.

`CHECKS` is the whole list of what a timetable must pass. A plan's settings supply numbers for it, and never code.

A gain must be shown beyond the noise. So must the harmlessness of a cut: that is a test of non-inferiority, which a
plan fails if there are too few riders to tell.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from pipeline.scheduling.baseline import Baseline
from pipeline.scheduling.comparison import Change, Comparison
from pipeline.scheduling.duties.checker import broken_duty_rules
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.model import Demand, given_model
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.outcome import Outcome, compare
from pipeline.scheduling.parameters import Aim, Parameters
from pipeline.scheduling.timetables.parameters import MinFleetParameters, PlannerParameters, wait_cost_s
from pipeline.simulation.felt import STRANDED_S

NOTICED_SHARE = 0.0005  # of journeys: a smaller rise in those stranded or left behind is beyond what the model can tell
# The margins of non-inferiority. Journeys are as good if they are surely within these of today's.
FELT_MARGIN = 0.01  # of the felt time
MISHAP_MARGIN = 0.005  # of all journeys, for those stranded and for those left behind
LEAST_SAVING = 0.01  # of the bus hours or the pay, for a plan that saves no bus to count as cheaper
CUTTING_NOISE = 0.005  # of the pay: two cuts of the same blocks may differ by this
ENOUGH_REST, REST_MARGIN = 0.1, 0.005  # of the time that drivers drive; another day differs by about the second
NOTICED_PUNCTUALITY = 0.005  # of departures: a loss of this many counts even if unsure, and a gain only if sure
MISHAPS = {"stranded_share": "stranded", "left_behind_share": "left behind by a full bus"}

# Given riders have no felt time with an interval, so on them our solvers' two aims are put in terms of waits.
Goal = Aim | Literal["targets", "less_waiting", "same_waits_on_fewer_buses", "more_punctual", "least_harm"]
GOALS_ON_PAPER: dict[Goal, Goal] = {"better_journeys": "less_waiting", "fewer_buses": "same_waits_on_fewer_buses"}
FELT_GOALS = (
    "better_journeys",
    "fewer_buses",
    "more_punctual",
)  # those under which journeys may feel no longer than today's


class Policy(NamedTuple):
    """What the gate asks of one plan's timetables."""

    goal: Goal
    max_route_loss: float  # the share by which one route's journeys may feel longer
    is_a_papers: bool = False  # a paper's solver is there to compare with: its cost is free, and it has no incumbent
    served_bonus_s: float = 0.0  # what a rider who is not served adds to the waiting, for "less_waiting"
    target_served_share: float = 0.0
    target_mean_wait_s: float = np.inf

    @property
    def whose(self) -> str:
        """A word to put before "riders" or "journeys", if those are only assumed."""
        return "assumed " if self.goal == "more_punctual" else ""


def policy_of(parameters: Parameters, *, is_learned: bool, demand: Demand = "taps") -> Policy:
    """Return the policy that follows from a plan's parameters.

    Args:
        is_learned: Whether the model is learned from past days, and not one of given riders.
        demand: What its riders rest on. No gain for riders who are only assumed counts as one.
    """
    if demand == "assumed":
        return Policy("more_punctual", parameters.max_route_loss)
    if not isinstance(parameters, PlannerParameters):
        return Policy(parameters.aim, parameters.max_route_loss, is_a_papers=True)
    if isinstance(parameters, MinFleetParameters) and parameters.has_targets:
        return Policy(
            "targets",
            parameters.max_route_loss,
            target_served_share=parameters.served_share or 0.0,
            target_mean_wait_s=parameters.mean_wait_s or np.inf,
        )
    goal = parameters.aim if is_learned else GOALS_ON_PAPER[parameters.aim]
    return Policy(goal, parameters.max_route_loss, served_bonus_s=parameters.bonus_s)


def policy_for(baseline: Baseline) -> Policy:
    """Return the policy for a plan's timetables.

    If today's own breaks the plan's rules or its budget, it is no alternative. A plan then need not beat it.
    """
    model = baseline.problem.model
    policy = policy_of(baseline.parameters, is_learned=model.is_learned, demand=model.demand)
    if policy.goal == "better_journeys" and not policy.is_a_papers and baseline.broken_rules(baseline.today):
        return policy._replace(goal="least_harm")
    return policy


def _feed_is_valid(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object to each kind of validator error that the timetable's feed has, and the input feed had not."""
    for code, count in outcome.feed_errors.items():
        yield Objection("validator", f"its feed adds the validator error {code} {count:,} times")


def _rules_and_budget_are_kept(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object to each rule or limit that the checker finds broken."""
    yield from outcome.baseline.broken_rules(outcome.schedule).values()


def _duty_rules_are_kept(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object to each rule that the drivers' duties break, if there are duties."""
    if outcome.crews:
        stops, rules = outcome.problem.network.stops, outcome.baseline.parameters.duty_rules
        yield from broken_duty_rules(outcome.crews.events, outcome.blocks, stops, rules).values()


def _pay_is_within_budget(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object if the drivers are paid more than today's, for as many bus hours."""
    if not policy.is_a_papers and pay_over_budget(outcome.comparison) > 0:
        planned, today = outcome.planned.paid_hours, outcome.current.paid_hours
        yield Objection("limit", f"its drivers are paid for {planned:,.1f} hours, and today's for {today:,.1f}")


def _drivers_have_their_rest(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object if drivers really stand for too little of their day."""
    if not policy.is_a_papers:
        yield from loss_of_rest(outcome.comparison, REST_MARGIN)


def _goal_is_reached(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object if the timetable does no better than today's. A paper's solver must do better on paper too.

    A sparse timetable makes riders plan, which shortens their time at the stop and is no gain by a paper's measure.
    """
    baseline, model = outcome.baseline, outcome.scored_on
    if reason := _shortfall(outcome.comparison, policy):
        yield Objection("no_gain", reason)
    elif policy.is_a_papers and model.is_learned:
        on_paper = given_model(model.network, model.published, model.riders)
        if reason := _shortfall(compare(on_paper, baseline.today, outcome.schedule, baseline), policy):
            yield Objection("no_gain", f"{reason}, if riders just come")


def _riders_are_not_harmed(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object to each way in which riders are surely worse off than today, whatever the goal."""
    yield from harms(outcome.comparison, policy)


def _buses_are_no_less_punctual(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object if real buses, replayed, keep the timetable less well than they keep today's."""
    yield from loss_of_punctuality(outcome.comparison)


def _simulation_is_like_the_street(outcome: Outcome, policy: Policy) -> Iterator[Objection]:
    """Object if today's timetable is not simulated as its buses were seen to run."""
    for figure in outcome.self_check:
        if figure.route_id is None and figure.figure != "peak_load" and not figure.agrees:
            yield Objection("unlike_street", f"today's timetable is not modelled as it ran: {figure.in_words()}")


CHECKS: tuple[Callable[[Outcome, Policy], Iterator[Objection]], ...] = (
    _feed_is_valid,
    _rules_and_budget_are_kept,
    _duty_rules_are_kept,
    _pay_is_within_budget,
    _drivers_have_their_rest,
    _goal_is_reached,
    _riders_are_not_harmed,
    _buses_are_no_less_punctual,
    _simulation_is_like_the_street,
)


def decide(outcome: Outcome, policy: Policy) -> list[Objection]:
    """Return every objection to a schedule. It passes the gate if there are none."""
    return [objection for check in CHECKS for objection in check(outcome, policy)]


def needs_no_change(kinds: Collection[str], policy: Policy) -> bool:
    """Return whether objections of these kinds say only that today's timetable is as good, which is no fault."""
    return set(kinds) == {"no_gain"} and policy.goal in FELT_GOALS


def displaces(comparison: Comparison, policy: Policy) -> bool:
    """Return whether a timetable that passed the gate (`after`) is worth putting in place of the one in force."""
    before, after = comparison.before.scores, comparison.after.scores
    if policy.is_a_papers:
        return True
    if policy.goal in ("better_journeys", "more_punctual", "least_harm"):
        return _is_better(comparison, policy)
    misses_target = before.served_share < policy.target_served_share or before.mean_wait_s > policy.target_mean_wait_s
    return misses_target or _saves_a_bus(comparison) or (after.fleet <= before.fleet and _is_better(comparison, policy))


def harms(comparison: Comparison, policy: Policy) -> Iterator[Objection]:
    """Yield an objection if journeys surely feel longer than the policy allows, and then those of `harms_to_some`.

    Given riders are scored on paper, where there is no interval to be sure by. Then there are none.
    """
    if felt := comparison.changes.get("felt_s"):
        todays_s = comparison.before.scores.felt_s
        allowed = {"more_punctual": FELT_MARGIN}.get(
            policy.goal, 0 if policy.goal in FELT_GOALS else policy.max_route_loss
        )
        if felt.low > allowed * todays_s:
            longer = f"{policy.whose}journeys feel {felt.mean / todays_s:.1%} longer"
            yield Objection("harm", f"it is worse than today's timetable: {longer}")
    yield from harms_to_some(comparison, policy)


def harms_to_some(comparison: Comparison, policy: Policy) -> Iterator[Objection]:
    """Yield an objection if more riders are stranded or left behind, or if one route's surely lose too much."""
    if not comparison.changes:
        return
    for score, mishap in MISHAPS.items():
        rise = comparison.changes[score]
        if rise.mean > (NOTICED_SHARE if rise.low > 0 else MISHAP_MARGIN):
            before, after = getattr(comparison.before.scores, score), getattr(comparison.after.scores, score)
            yield Objection("harm", f"{after:.2%} of {policy.whose}riders are {mishap}, against {before:.2%} today")
    limit = policy.max_route_loss
    for worst in comparison.route_losses.filter(pl.col("least_loss") > limit).head(1).to_dicts():
        route = comparison.network.route_names[worst["route_id"]]
        yield Objection(
            "harm",
            f"{policy.whose}journeys on route {route} feel {worst['loss']:.0%} longer, and max_route_loss is {limit}",
        )


def least_rest_share(today: Evaluation) -> float:
    """Return the least that drivers may stand, as a share of their driving: the less of today's and `ENOUGH_REST`."""
    return min(today.scores.rest_share or 0.0, ENOUGH_REST)


def loss_of_rest(comparison: Comparison, margin: float) -> Iterator[Objection]:
    """Yield an objection if the second timetable's drivers rest less than they may, by more than a margin."""
    rest, least = comparison.after.scores.rest_share, least_rest_share(comparison.before)
    if rest is not None and rest < least - margin:
        yield Objection("limit", f"its drivers stand for {rest:.1%} of their driving time, and need {least:.1%}")


def loss_of_punctuality(comparison: Comparison) -> Iterator[Objection]:
    """Yield an objection if the replay finds the second timetable surely, or noticeably, less often on time."""
    change, before, after = comparison.replay_change, comparison.before.replay, comparison.after.replay
    if change and before and after and (change.high < 0 or change.mean < -NOTICED_PUNCTUALITY):
        shares = f"{after.on_time_share:.1%} of departures on time, against {before.on_time_share:.1%} today"
        yield Objection("less_punctual", f"real buses, replayed, have {shares}")


def pay_over_budget(comparison: Comparison) -> float:
    """Return the share by which drivers' pay is over its budget: today's, and as much more as the bus hours are."""
    before, after = comparison.before.scores, comparison.after.scores
    if not (before.paid_hours and after.paid_hours):
        return 0.0
    return after.paid_hours / (before.paid_hours * max(after.bus_hours / before.bus_hours, 1)) - 1 - CUTTING_NOISE


def felt_in_words(change: Change) -> str:
    """Return a change in felt time as, for example, "a journey feels 0.3 minutes shorter, give or take 0.4"."""
    if not any(change):
        return "journeys are just the same"
    way, reach_s = "longer" if change.mean > 0 else "shorter", change.high - change.mean
    return f"a journey feels {abs(change.mean) / 60:.1f} minutes {way}, give or take {reach_s / 60:.1f}"


def gain_in_words(comparison: Comparison, policy: Policy) -> str:
    """Return the change in what the policy asks for: in felt time, or if riders are assumed in punctuality."""
    if policy.goal != "more_punctual":
        return felt_in_words(comparison.changes["felt_s"])
    change = comparison.replay_change or comparison.changes["on_time_share"]
    if not any(change):
        return "buses are just as punctual"
    points, reach = 100 * change.mean, 100 * (change.high - change.mean)
    return f"the share on time changes by {points:+.1f} points, give or take {reach:.1f}"


def _shortfall(comparison: Comparison, policy: Policy) -> str | None:
    """Return why the second timetable does not reach the policy's goal, or None if it does."""
    today, plan = comparison.before.scores, comparison.after.scores
    match policy.goal:
        case "better_journeys":
            return _no_better(comparison, policy)
        case "least_harm":
            return None
        case "more_punctual":
            is_reached = _is_better(comparison, policy)
            reason = f"it does no better than today's timetable: {gain_in_words(comparison, policy)}"
        case "fewer_buses":
            return _no_bus_saved(comparison) or _no_better(comparison, policy)
        case "targets":
            return _missed_target(comparison.after, policy.target_served_share, policy.target_mean_wait_s)
        case "same_waits_on_fewer_buses":
            return _missed_target(comparison.after, today.served_share, today.mean_wait_s) or _no_bus_saved(comparison)
        case "less_waiting":
            before_s, after_s = (
                wait_cost_s(side.mean_wait_s, side.served_share, policy.served_bonus_s) for side in (today, plan)
            )
            is_reached = after_s < before_s
            reason = (
                f"it does no better for riders than today's timetable: {plan.served_share:.1%} served and a mean "
                f"wait of {plan.mean_wait_s:.0f} s, against {today.served_share:.1%} and {today.mean_wait_s:.0f} s"
            )
        case "mean_wait":
            is_reached = plan.mean_wait_s < today.mean_wait_s
            reason = f"its mean wait, {plan.mean_wait_s:.0f} s, is no shorter than today's {today.mean_wait_s:.0f} s"
        case "served_share":
            is_reached = plan.served_share > today.served_share
            reason = (
                f"it serves {plan.served_share:.1%} of riders, which is no more than today's {today.served_share:.1%}"
            )
        case "served_an_hour":
            is_reached = plan.served_share * today.service_hours > today.served_share * plan.service_hours
            reason = "it serves no more riders for each service hour than today's timetable"
    return None if is_reached else reason


def _no_better(comparison: Comparison, policy: Policy) -> str | None:
    """Return why the second timetable is not `_is_better`, or None if it is."""
    felt = comparison.changes["felt_s"]
    if _is_better(comparison, policy):
        return None
    if _is_cheaper(comparison) and felt.low <= 0:
        journeys = len(comparison.counted_call)
        return f"it costs less, but {journeys:,} journeys do not show that riders do as well: {felt_in_words(felt)}"
    return f"it does no better for riders than today's timetable: {felt_in_words(felt)}"


def _no_bus_saved(comparison: Comparison) -> str | None:
    """Return why the second timetable saves no bus, or None if it does."""
    before, after = comparison.before, comparison.after
    if after.scores.fleet >= before.scores.fleet:
        return f"it needs {after.scores.fleet:,} buses, which is no fewer than today's {before.scores.fleet:,}"
    if after.as_driven.buses >= before.as_driven.buses:
        return f"its buses get back later than it says, so it needs {after.as_driven.buses:,}, no fewer than today"
    return None


def _missed_target(plan: Evaluation, served_share: float, mean_wait_s: float) -> str | None:
    """Return which of two targets a timetable misses, or None if it meets both."""
    if plan.scores.served_share < served_share:
        return f"it serves {plan.scores.served_share:.2%} of riders, and the target is {served_share:.2%}"
    if plan.scores.mean_wait_s > mean_wait_s:
        return f"its mean wait is {plan.scores.mean_wait_s:.1f} s, and the target is {mean_wait_s:.1f} s"
    return None


def _is_better(comparison: Comparison, policy: Policy) -> bool:
    """Return whether journeys surely feel shorter; or are as good, and buses are surely more punctual or cost less.

    Riders who are only assumed cannot show a gain. They are checked for harm, and no more.
    """
    is_more_punctual = _is_more_punctual(comparison)
    if policy.goal == "more_punctual":
        return is_more_punctual or _is_cheaper(comparison)
    felt = comparison.changes["felt_s"]
    if felt.high < 0 or (is_more_punctual and felt.mean <= 0):
        return True
    return (is_more_punctual or _is_cheaper(comparison)) and _is_as_good(comparison, policy)


def _is_more_punctual(comparison: Comparison) -> bool:
    """Return whether real buses are noticeably more often on time, and either they or the simulation surely are."""
    replayed = comparison.replay_change
    if not replayed or replayed.mean < NOTICED_PUNCTUALITY:
        return False
    return replayed.low > 0 or comparison.changes["on_time_share"].low > 0


def _is_as_good(comparison: Comparison, policy: Policy) -> bool:
    """Return whether the whole interval of each change lies within its margin, and that of felt time reaches 0.

    A sample in which nobody is harmed has no spread, however small it is. So one more rider is taken to be stranded.
    """
    changes, one_more = comparison.changes, 1 / len(comparison.counted_call)
    felt_margin_s = FELT_MARGIN * comparison.before.scores.felt_s
    return (
        changes["felt_s"].low <= 0
        and changes["felt_s"].high + one_more * STRANDED_S <= felt_margin_s
        and all(changes[score].high + one_more <= MISHAP_MARGIN for score in MISHAPS)
        and bool((comparison.route_losses["most_loss"] <= policy.max_route_loss).all())
    )


def _saves_a_bus(comparison: Comparison) -> bool:
    return _no_bus_saved(comparison) is None


def _is_cheaper(comparison: Comparison) -> bool:
    """Return whether a timetable takes fewer buses, or noticeably fewer bus hours or paid hours, and no more of any.

    A saving must show both as published and as driven, since publishing an earlier arrival brings no bus back sooner.
    """
    before, after = comparison.before, comparison.after
    saves_hours = (np.array(_hours(after)) < (1 - LEAST_SAVING) * np.array(_hours(before))).all(axis=1).any()
    costs_no_more = after.scores.fleet <= before.scores.fleet and after.scores.bus_hours <= before.scores.bus_hours
    return bool(_saves_a_bus(comparison) or saves_hours) and costs_no_more and pay_over_budget(comparison) <= 0


def _hours(timetable: Evaluation) -> list[tuple[float, float]]:
    """Return the bus hours, and the paid hours if there are duties, each as published and as driven."""
    published, driven, paid = timetable.blocks.bus_hours, timetable.as_driven.bus_hours, timetable.scores.paid_hours
    return [(published, driven), *([(paid, paid + driven - published)] if paid else [])]
