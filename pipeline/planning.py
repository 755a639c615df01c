"""Puts a timetable problem together, from a workspace or from given riders, and solves it into a version."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pipeline.arrays import Bools, Floats, integers
from pipeline.errors import InputError
from pipeline.files import read_json
from pipeline.inference.demand import demand_to_learn, demand_to_score
from pipeline.inference.history import History
from pipeline.inference.window import model_folder, read_traffic
from pipeline.network.patterns import Network
from pipeline.plans import Plan
from pipeline.progress import step
from pipeline.publish.differences import trip_rows
from pipeline.publish.timetable_version import draft_version, read_trips
from pipeline.publish.versions import Draft, Version
from pipeline.quality.gate import findings, missing_days
from pipeline.scheduling.changes import count_changes
from pipeline.scheduling.coverage import candidate_services
from pipeline.scheduling.outcome import Outcome, assess
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import SLOT_S, Departures, Problem, make_problem
from pipeline.scheduling.riders import Riders, index_riders
from pipeline.scheduling.rules import check_route_ids
from pipeline.scheduling.solvers import SOLVERS
from pipeline.workspace import Workspace


def _plannable(network: Network, parameters: Parameters) -> Bools:
    check_route_ids(parameters.keep_routes, network, "keep_routes")
    return (
        network.patterns.select(pl.col("is_bus") & ~pl.col("route_id").is_in(parameters.keep_routes))
        .to_series()
        .to_numpy()
    )


def given_problem(network: Network, passengers: pl.DataFrame, date: dt.date, parameters: Parameters) -> Problem:
    """On the feed's own running times."""
    scheduled = network.service_on(date)
    riders, plannable = index_riders(passengers, network, scheduled), _plannable(network, parameters)
    return make_problem(network, scheduled, riders, plannable, on_the_minute=parameters.on_the_minute)


def learned_problem(workspace: Workspace, history: History, date: dt.date, parameters: Parameters) -> Problem:
    """On the riders and link times of the days learned from. A route with no taps keeps today's trips."""
    network, scheduled = workspace.network, workspace.network.service_on(date)
    demand = demand_to_learn(workspace, history)
    tapped = network.on_routes(demand.riders["route_id"].unique().to_list())
    riders = _riders(workspace, demand.riders, date, demand.days, history.learned_from[-1])
    del demand
    plannable, traffic = _plannable(network, parameters) & tapped, read_traffic(workspace, history)
    problem = make_problem(network, scheduled, riders, plannable, traffic, on_the_minute=parameters.on_the_minute)
    return replace(problem, p85_pace=_p85_pace(network, model_folder(workspace, history)))


def unseen_riders(workspace: Workspace, history: History, date: dt.date) -> Riders:
    demand = demand_to_score(workspace, history)
    return _riders(workspace, demand.riders, date, demand.days, history.scored_on)


def _riders(workspace: Workspace, table: pl.DataFrame, date: dt.date, days: float, source: dt.date) -> Riders:
    if table.is_empty():
        raise InputError(
            f"{workspace.taps_folder}: too few of the rides of {source} fit a route of the feed to plan on."
        )
    return index_riders(table, workspace.network, workspace.network.service_on(date), days)


def _p85_pace(network: Network, model: Path) -> Floats:
    times = pl.read_parquet(model / "running_times.parquet", glob=False).join(network.patterns, on="pattern_id")
    hour = integers(times["start_s"]) // 3600
    pace = np.ones((network.patterns.height, hour.max(initial=0) + 1))
    pace[integers(times["pattern"]), hour] = times["p85_s"] / times["mean_s"].clip(1)
    return pace


def solve_problem(problem: Problem, plan: Plan, riders: Riders) -> Outcome:
    with step(f"Solving {plan.name} with {plan.solver}"):
        solution = SOLVERS[plan.solver].solve(problem, plan.timetable_parameters)
    with step(f"Scoring {plan.name}"):
        return assess(problem, solution, plan.timetable_parameters, riders)


def draft_of(
    outcome: Outcome, plan: Plan, dates: Sequence[dt.date], facts: Mapping[str, Any], before: pl.DataFrame | None = None
) -> Draft:
    """Changes are counted against `before`, or else against today's timetable."""
    network = outcome.problem.network
    today, planned = trip_rows(network, outcome.problem.today), trip_rows(network, outcome.solution.timetable)
    changes = count_changes(today if before is None else before, planned)._asdict()
    return draft_version(
        outcome, plan.name, plan.solver, plan.timetable_parameters, dates, {**facts, "changes": changes}
    )


def draft_from_history(
    workspace: Workspace, plan: Plan, history: History, date: dt.date, start: Version | None
) -> Draft:
    with step(f"Gathering the riders for {plan.name}"):
        problem = learned_problem(workspace, history, date, plan.timetable_parameters)
        unseen = unseen_riders(workspace, history, date)
    before = read_trips(start.path) if start else None
    if before is not None:
        known = before.join(workspace.network.patterns, on="pattern_id").sort("pattern", "departure_s")
        problem = replace(
            problem, start=Departures(integers(known["pattern"]), integers(known["departure_s"]) // SLOT_S)
        )
    files = [file for day in history.days for file in read_json(workspace.day(day, "rides") / "files.json")]
    inference, missing = workspace.config.inference.changed(), missing_days(workspace)
    wanted = [
        day for day in missing if history.days[0] < day < date and workspace.calendar.day_type(day) == history.day_type
    ]
    facts = {
        "days_learned_from": history.learned_from,
        "day_scored_on": history.scored_on,
        "starting_plan": start and start.name,
        "quality_findings": findings(workspace, history.days + wanted),
        "inference": workspace.config.inference.model_dump(),
        "settings": plan.parameters.changed() | ({"inference": inference} if inference else {}),
        "inputs": {"gtfs": workspace.feed.sha256, "taps": {file["name"]: file["sha256"] for file in files}},
    }
    return draft_of(solve_problem(problem, plan, unseen), plan, plan.dates(date, workspace.calendar), facts, before)


def services_table(problem: Problem, date: dt.date, threshold_s: int) -> pl.DataFrame:
    """Each minute from an hour before each pattern's first trip to an hour after its last."""
    riders, slot = candidate_services(problem, threshold_s), np.arange(problem.slots)
    is_candidate = np.zeros(riders.shape, np.bool_)
    for running in np.unique(problem.today.pattern):
        slots = problem.todays_slots(running)
        is_candidate[running] = (slot >= slots[0] - 60) & (slot <= slots[-1] + 60)
    return problem.network.patterns[np.nonzero(is_candidate)[0]].select(
        *("route_id", "direction_id", "pattern_id"),
        service_date=date,
        departure_s=problem.departure_s[is_candidate],
        arrival_s=problem.arrival_s[is_candidate],
        riders=riders[is_candidate],
    )
