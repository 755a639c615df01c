"""Solvers side by side, over a range of fleets or thresholds, on one day that none of them saw."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from pipeline.foundation.errors import InputError, UsageError, check_known
from pipeline.foundation.files import digest, replacing
from pipeline.foundation.progress import log
from pipeline.inference.stored_model import StoredModel
from pipeline.jobs import daily, stages
from pipeline.jobs.drafts import solve_problem
from pipeline.jobs.models import kept_back_model, learned_model
from pipeline.jobs.plan_settings import Plan, changed_plan, workspace_plan
from pipeline.publish.reports.comparison_page import write_comparison
from pipeline.publish.reports.figures import replay_shares
from pipeline.publish.versions.timetable import claimed
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.evaluation import Evaluation, Scores
from pipeline.scheduling.outcome import Outcome
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.solvers import SOLVERS
from pipeline.workspace.folder import Workspace

TODAY = "today"
COSTS = ("fleet", "bus_hours", "stranded_share")
SCHEMA = pl.Schema(
    {"solver": pl.String, "threshold_s": pl.Int64, "fleet_limit": pl.Int64}
    | {name: pl.Int64 if kind in (int, int | None) else pl.Float64 for name, kind in Scores.__annotations__.items()}
    | {"note": pl.String, "budget_share": pl.Float64}
    | dict.fromkeys(replay_shares(None), pl.Float64)
    | {"demand": pl.String}
)


class SolverComparison(NamedTuple):
    """The results of `compare`, and the page that draws them."""

    table: pl.DataFrame  # as the warehouse's `comparisons` has it
    chart: Path


def compare_solvers(
    workspace: Workspace,
    solvers: Sequence[str],
    fleets: Sequence[int],
    thresholds_s: Sequence[int],
    date: dt.date | None,
    budget_shares: Sequence[float] = (),
) -> SolverComparison:
    """Run some solvers from the default plan's parameters, score them on the day kept back, and store the results.

    Args:
        fleets: Each is tried with every solver that takes a fleet.
        thresholds_s: Each is tried with every solver.
        date: The date to plan, or None for the next.
        budget_shares: `replan` is tried on each of these shares of today's buses and bus hours. The other solvers
            then get today's buses, unless a fleet is stated. With no taps they are not tried.
    """
    trials = _trials(workspace, solvers, fleets, thresholds_s)
    with daily.planning(workspace, date) as stored:
        if budget_shares and not stored.index.history.has_taps:
            log.warning("No other budget is tried: with no taps, no service is moved, so none would buy anything.")
            budget_shares = ()
        rows = _scored(stored, trials, budget_shares)
        name = f"{stored.index.date}-{digest(rows, [plan.parameters.model_dump(mode='json') for plan in trials])[:10]}"
        table = pl.DataFrame(rows, SCHEMA).with_columns(
            comparison=pl.lit(name), service_date=stored.index.date, day_scored_on=stored.index.history.scored_on
        )
        with replacing(workspace.store / "comparisons" / f"{name}.parquet") as draft:
            table.write_parquet(draft)
        with replacing(chart := workspace.root / "comparisons" / f"{name}.html") as draft:
            write_comparison(draft, table, TODAY, workspace.is_simulated)
        stages.refresh_warehouse(workspace)
    return SolverComparison(table, chart)


def _trials(
    workspace: Workspace, solvers: Sequence[str], fleets: Sequence[int], thresholds_s: Sequence[int]
) -> list[Plan]:
    """Return a plan for each solver, threshold and fleet, with those of the what-if's changes that its solver takes."""
    check_known(solvers, SOLVERS, "--solver: unknown solver", UsageError)
    keys_by_solver = {solver: SOLVERS[solver].parameters.model_fields for solver in solvers}
    any_solvers_keys = {"inference"}.union(*keys_by_solver.values())
    check_known(workspace.changes, any_solvers_keys, "--set: none of these solvers takes", UsageError)
    default, stated, trials = workspace_plan(workspace.as_stated, "default"), workspace.settings.plans["default"], []
    for solver, keys in keys_by_solver.items():
        changes = {key: value for key, value in workspace.changes.items() if key in keys} | {"solver": solver}
        ranges = {
            key: tried for key, tried in {"threshold_s": thresholds_s, "fleet": fleets}.items() if tried and key in keys
        }
        for values in product(*ranges.values()):
            trials.append(changed_plan(default, stated, changes | dict(zip(ranges, values, strict=True))))
    return trials


def _scored(stored: StoredModel, trials: Sequence[Plan], budget_shares: Sequence[float]) -> list[dict[str, Any]]:
    """Return a row for today's timetable at each threshold, by the first trial's rules, and then one for each trial."""
    learned, kept_back = learned_model(stored, stored.index.date), kept_back_model(stored, stored.index.date)
    problems: dict[bool, Problem] = {}  # the trials' problems differ only in whether slots are on the minute
    today: dict[int, dict[str, Any]] = {}
    rows = []
    for plan in trials:
        stated = plan.timetable_parameters
        if stated.on_the_minute not in problems:
            problems[stated.on_the_minute] = stated.problem(learned)
        problem = problems[stated.on_the_minute]
        for share, parameters in _budgets(problem, plan, budget_shares):
            threshold_s, fleet = parameters.threshold_s, getattr(parameters, "fleet", None)
            row = {"solver": plan.solver, "threshold_s": threshold_s, "fleet_limit": fleet, "budget_share": share}
            try:
                outcome = solve_problem(problem, replace(plan, parameters=parameters), kept_back)
            except InputError as error:
                rows.append(row | {"note": str(error)})
            else:
                rows.append(row | _figures(outcome, outcome.comparison.after))
                todays = _figures(outcome, outcome.comparison.before)
                today.setdefault(threshold_s, {"solver": TODAY, "threshold_s": threshold_s} | todays)
    return [row | {"demand": kept_back.demand} for row in [*today.values(), *rows]]


def _figures(outcome: Outcome, side: Evaluation) -> dict[str, Any]:
    """Return what a version would claim for one of an outcome's two timetables, with its replay."""
    return claimed(outcome, side.scores) | replay_shares(side.replay._asdict() if side.replay else None)


def _budgets(problem: Problem, plan: Plan, shares: Sequence[float]) -> Sequence[tuple[float | None, Parameters]]:
    """Return the parameters to try a plan with, each with the share of today's budget that it has, if it has one."""
    parameters = plan.timetable_parameters
    if not shares:
        return [(None, parameters)]
    today = baseline_of(problem, parameters).todays_blocks.costed
    if plan.solver == "replan":
        budgets = [{"fleet": round(share * today.buses), "bus_hours": share * today.bus_hours} for share in shares]
        return [(share, parameters.model_copy(update=budget)) for share, budget in zip(shares, budgets, strict=True)]
    has_papers_fleet = getattr(parameters, "fleet", None) and "fleet" not in parameters.model_fields_set  # a big city's
    return [(None, parameters.model_copy(update={"fleet": today.buses}) if has_papers_fleet else parameters)]


def buses_for(table: pl.DataFrame, served_share: float) -> list[str]:
    """Return a sentence for each solver and threshold on what it takes to serve a share of riders, and one on today.

    The answer is read off the straight line between the two trials on either side of that share.
    """
    if "assumed" in table["demand"]:
        return ["With no taps, only punctuality and cost are compared."]
    today, answers = table.filter(solver=TODAY), []
    trials = table.filter(pl.col("solver") != TODAY).drop_nulls("fleet").sort("fleet")
    for (solver, threshold_s), rows in sorted(trials.partition_by("solver", "threshold_s", as_dict=True).items()):
        served, costs = rows["served_share"].to_numpy(), rows.select(COSTS).to_numpy()
        enough = int((served >= served_share).argmax())  # the first trial that is
        if (served < served_share).all():
            answer = f"not reached; the most is {served.max():.1%}, on {_in_words(*costs[served.argmax()])}"
        elif enough:
            part = (served_share - served[enough - 1]) / (served[enough] - served[enough - 1])
            answer = f"about {_in_words(*costs[enough - 1] + part * (costs[enough] - costs[enough - 1]))}"
        else:
            answer = f"at most {_in_words(*costs[0])}"
        answers.append(f"{served_share:.0%} served within {threshold_s} s by {solver}: {answer}.")
    if today.height:
        answers.append(f"Today's timetable takes {_in_words(*today.select(COSTS).row(0))}.")
    if "replan" in trials["solver"]:
        answers.append("replan keeps within bus_hours, which are today's unless they are set.")
    return answers


def what_budgets_buy(table: pl.DataFrame) -> list[str]:
    """Return a sentence for each trial of a share of today's budget, on how its journeys compare with today's."""
    trials = table.drop_nulls(["budget_share", "felt_s"]).join(
        table.filter(solver=TODAY), on="threshold_s", suffix="_today"
    )
    rows = trials.sort("budget_share").select(
        "budget_share", "fleet", "bus_hours", pl.col("felt_s") / pl.col("felt_s_today") - 1
    )
    return [
        f"With {share:.0%} of today's budget, replan takes {fleet:,} buses and {hours:,.0f} bus hours, "
        f"and journeys feel {abs(rise):.1%} {'longer' if rise > 0 else 'shorter'} than today."
        for share, fleet, hours, rise in rows.iter_rows()
    ]


def _in_words(fleet: float, bus_hours: float, stranded_share: float) -> str:
    return f"{math.ceil(fleet):,} buses and {bus_hours:,.0f} bus hours, with {stranded_share:.1%} stranded"
