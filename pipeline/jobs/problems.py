"""Puts a timetable problem together, from a workspace or from given riders."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, integers
from pipeline.foundation.errors import InputError
from pipeline.foundation.files import stamp_of
from pipeline.foundation.memory import remembered
from pipeline.inference.demand.samples import day_to_score, days_to_learn, pooled
from pipeline.inference.history import Basis, History
from pipeline.inference.running_times.stored import read_driving
from pipeline.inference.window import model_folder, read_traffic
from pipeline.ingest.empty_running import read_empty_running
from pipeline.network.patterns import Network
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.reading import version_service
from pipeline.scheduling.coverage import candidate_services
from pipeline.scheduling.parameters import Parameters
from pipeline.scheduling.problem import Problem, make_problem
from pipeline.scheduling.riders import Riders, index_riders
from pipeline.scheduling.rules import check_route_ids
from pipeline.simulation.journeys import Journeys, index_journeys
from pipeline.simulation.road import Road
from pipeline.workspace.folder import Workspace

MOST_DAYS, ENOUGH_JOURNEYS = 10, 300_000  # the solvers simulate the newest days, up to either of these


def _plannable(network: Network, parameters: Parameters) -> Bools:
    check_route_ids(parameters.keep_routes, network, "keep_routes")
    return network.is_timetabled_bus & ~network.on_routes(parameters.keep_routes)


def planned_routes(network: Network, parameters: Parameters) -> list[str]:
    """The routes that a plan with these parameters may change."""
    return network.patterns.filter(_plannable(network, parameters))["route_id"].unique().to_list()


def given_problem(network: Network, passengers: pl.DataFrame, date: dt.date, parameters: Parameters) -> Problem:
    """On the feed's own running times."""
    scheduled = network.service_on(date)
    riders, plannable = index_riders(passengers, network, scheduled), _plannable(network, parameters)
    return make_problem(network, scheduled, riders, plannable, on_the_minute=parameters.on_the_minute)


def learned_problem(workspace: Workspace, basis: Basis, parameters: Parameters) -> Problem:
    """On the riders and link times of the days learned from. A route with no taps keeps today's trips."""
    network, scheduled, history = basis.network, basis.scheduled, basis.history
    riders, tapped = _learned_riders(workspace, basis.date, history, stamp_of(model_folder(workspace, history)))
    plannable, traffic = _plannable(network, parameters) & tapped, read_traffic(workspace, history)
    problem = make_problem(network, scheduled, riders, plannable, traffic, on_the_minute=parameters.on_the_minute)
    return replace(problem, p85_pace=_p85_pace(network, model_folder(workspace, history)))


@remembered
def _learned_riders(workspace: Workspace, date: dt.date, history: History, _stamp: str | None) -> tuple[Riders, Bools]:
    """The riders, and whether each pattern's route has any."""
    network, demand = workspace.network, pooled(days_to_learn(workspace, history))
    if demand.riders.is_empty():
        raise _too_few(workspace, history.learned_from[-1])
    tapped = network.on_routes(demand.riders["route_id"].unique().to_list())
    return index_riders(demand.riders, network, network.service_on(date), demand.days), tapped


def road_problem(workspace: Workspace, basis: Basis, parameters: Parameters, earlier: Version | None = None) -> Problem:
    """A learned problem, with all that the simulation needs, and the plan to start from."""
    problem, network, limits = (
        learned_problem(workspace, basis, parameters),
        basis.network,
        workspace.settings.punctuality,
    )
    journeys: list[Journeys] = []
    for day in reversed(days_to_learn(workspace, basis.history)[-MOST_DAYS:]):
        if (
            sum(own.total for own in journeys) < ENOUGH_JOURNEYS
            and (found := index_journeys(day.rides, network, day.share)).total
        ):
            journeys.append(found)
    driving = read_driving(network, model_folder(workspace, basis.history))
    return replace(
        problem,
        earlier=version_service(earlier, problem) if earlier else None,
        road=Road(network, driving, basis.scheduled, limits.early_s, limits.late_s),
        journeys=journeys,
        empty_running=read_empty_running(workspace),
    )


def unseen_journeys(workspace: Workspace, basis: Basis) -> Journeys:
    """The journeys of the day that is kept back to score on."""
    day = day_to_score(workspace, basis.history)
    if not (journeys := index_journeys(day.rides, basis.network, day.share)).total:
        raise _too_few(workspace, basis.history.scored_on)
    return journeys


def _too_few(workspace: Workspace, date: dt.date) -> InputError:
    return InputError(f"{workspace.taps_folder}: too few of the rides of {date} fit a route of the feed to plan on.")


def _p85_pace(network: Network, model: Path) -> Floats:
    times = pl.read_parquet(model / "running_times.parquet", glob=False).join(network.patterns, on="pattern_id")
    hour = integers(times["start_s"]) // 3600
    pace = np.ones((network.patterns.height, hour.max(initial=0) + 1))
    pace[integers(times["pattern"]), hour] = times["p85_s"] / times["mean_s"].clip(1)
    return pace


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
