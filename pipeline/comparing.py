"""Solvers side by side, over a range of fleets or thresholds, on one day that none of them saw."""

import datetime as dt
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline import jobs, stages
from pipeline.errors import InputError, UsageError, nearest
from pipeline.files import digest, locked, replacing
from pipeline.inference.history import history_for
from pipeline.planning import learned_problem, solve_problem, unseen_riders
from pipeline.plans import Plan, changed_plan, workspace_plan
from pipeline.publish.comparison_page import write_comparison
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.scoring import Scores
from pipeline.scheduling.solvers import SOLVERS
from pipeline.workspace import Workspace

TODAY = "today"
SCHEMA = pl.Schema(
    {"solver": pl.String, "threshold_s": pl.Int64, "fleet_limit": pl.Int64}
    | {name: pl.Int64 if kind is int else pl.Float64 for name, kind in Scores.__annotations__.items()}
    | {"note": pl.String}
)


class Comparison(NamedTuple):
    table: pl.DataFrame  # as the warehouse's `comparisons` has it
    chart: Path


def compare(
    workspace: Workspace,
    solvers: Sequence[str],
    fleets: Sequence[int],
    thresholds_s: Sequence[int],
    date: dt.date | None,
) -> Comparison:
    """Each starts from the default plan's parameters. A solver that takes no fleet runs once for each threshold."""
    trials = _trials(workspace, solvers, fleets, thresholds_s)
    stages.check_settings(workspace, date)
    with locked(workspace.store):
        date = jobs.prepare(workspace, date)
        history = history_for(workspace, date)
        unseen, by_kind = (
            unseen_riders(workspace, history, date),
            {p.timetable_parameters.on_the_minute: p for p in trials},
        )

        @cache
        def problem(on_the_minute: bool) -> Problem:
            return learned_problem(workspace, history, date, by_kind[on_the_minute].timetable_parameters)

        today: dict[int, dict[str, Any]] = {}
        rows = []
        for plan in trials:
            parameters = plan.timetable_parameters
            row = {
                "solver": plan.solver,
                "threshold_s": parameters.threshold_s,
                "fleet_limit": getattr(parameters, "fleet", None),
            }
            try:
                outcome = solve_problem(problem(parameters.on_the_minute), plan, unseen)
            except InputError as error:
                rows.append(row | {"note": str(error)})
                continue
            rows.append(row | outcome.planned._asdict())
            today[parameters.threshold_s] = row | {"solver": TODAY, "fleet_limit": None} | outcome.current._asdict()
        name = f"{date}-{digest(rows, [plan.parameters.model_dump(mode='json') for plan in trials])[:10]}"
        table = pl.DataFrame([*today.values(), *rows], SCHEMA).with_columns(
            comparison=pl.lit(name), service_date=date, day_scored_on=history.scored_on
        )
        with replacing(workspace.store / "comparisons" / f"{name}.parquet") as draft:
            table.write_parquet(draft)
        with replacing(chart := workspace.root / "comparisons" / f"{name}.html") as draft:
            write_comparison(draft, table, TODAY)
        stages.refresh_warehouse(workspace)
    return Comparison(table, chart)


def _trials(
    workspace: Workspace, solvers: Sequence[str], fleets: Sequence[int], thresholds_s: Sequence[int]
) -> list[Plan]:
    base, trials = workspace_plan(Workspace(workspace.root, workspace.config), "default"), []
    for solver in solvers:
        if solver not in SOLVERS:
            raise UsageError(f"--solver: unknown solver {solver!r}{nearest(solver, SOLVERS)}.")
    keys = {solver: SOLVERS[solver].parameters.model_fields for solver in solvers}
    known = {key for own in keys.values() for key in own} | {"inference"}
    for key in workspace.changes.keys() - known:
        raise UsageError(f"--set: none of these solvers takes {key!r}{nearest(key, known)}.")
    unvaried: list[int | None] = [None]
    for solver, own in keys.items():
        for threshold_s, fleet in product(
            [*thresholds_s] or unvaried, [*fleets] if fleets and "fleet" in own else unvaried
        ):
            varied: Mapping[str, Any] = {**workspace.changes, "threshold_s": threshold_s, "fleet": fleet}
            changes = {key: workspace.changes.get(key) if value is None else value for key, value in varied.items()}
            changes = {key: value for key, value in changes.items() if key in own and value is not None}
            trials.append(changed_plan(base, workspace.config.plans["default"], changes | {"solver": solver}))
    return trials


def buses_for(table: pl.DataFrame, served_share: float) -> list[str]:
    """For each solver and threshold, the buses that serve this share, read off the line between two trials."""
    answers = []
    trials = table.filter(pl.col("solver") != TODAY).drop_nulls("fleet").sort("fleet")
    for (solver, threshold_s), own in sorted(trials.partition_by("solver", "threshold_s", as_dict=True).items()):
        fleet, served = own["fleet"].to_numpy(), own["served_share"].to_numpy()
        if (served < served_share).all():
            answer = f"not reached; {fleet[served.argmax()]:,} buses serve {served.max():.1%}"
        elif place := int((served >= served_share).argmax()):
            between = slice(place - 1, place + 1)
            answer = f"about {int(np.ceil(np.interp(served_share, served[between], fleet[between]))):,} buses"
        else:
            answer = f"{fleet[0]:,} buses or fewer"
        answers.append(f"{served_share:.0%} served within {threshold_s} s by {solver}: {answer}.")
    return answers
