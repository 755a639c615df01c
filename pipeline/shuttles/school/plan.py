"""Plans a school's shuttles, for the `school` command or for a workspace's `[plans.NAME]`."""

import datetime as dt
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import Field

from pipeline.foundation.errors import InputError, UsageError, check_known
from pipeline.foundation.files import file_digest
from pipeline.foundation.progress import step
from pipeline.inference.stored_model import StoredModel
from pipeline.network.input_feed import read_input_feed
from pipeline.network.patterns import Network, read_network
from pipeline.publish.versions.folder import Draft, Version, check_out_folder
from pipeline.scheduling.objections import Objection
from pipeline.shuttles.school import outputs, report
from pipeline.shuttles.school.baselines import stations
from pipeline.shuttles.school.best import best
from pipeline.shuttles.school.expansion import greedy, tabu
from pipeline.shuttles.school.parameters import SchoolParameters
from pipeline.shuttles.school.problem import SchoolProblem, Solver
from pipeline.shuttles.school.seating import settle
from pipeline.shuttles.school.service import ShuttleService
from pipeline.shuttles.school.sites import Sites, lay_graph
from pipeline.shuttles.school.survey import Survey, take_survey
from pipeline.shuttles.version import Agency, Shuttles, draft_shuttles
from pipeline.workspace.folder import Workspace

SOLVERS: dict[str, Solver] = {"best": best, "greedy": greedy, "tabu": tabu}
DEFAULT_SOLVER = "best"
MAX_LEFT_OUT_SHARE = 0.5


class PlanParameters(SchoolParameters):
    """The settings of a workspace's school plan, which add its files.

    Paths are relative to the workspace. Students ride the workspace's feed unless `gtfs` names another.
    """

    fixes: Path = Field(exclude=True)
    roads: Path = Field(exclude=True)
    gtfs: Path | None = Field(None, exclude=True)


def draft_plan(
    workspace: Workspace,
    name: str,
    solver: str,
    parameters: PlanParameters,
    dates: Sequence[dt.date],
    stored: StoredModel,
) -> Draft:
    """Draft a workspace's school plan for these dates."""
    fixes, roads = (workspace.root / path.expanduser() for path in (parameters.fixes, parameters.roads))
    other = parameters.gtfs
    network = read_network(read_input_feed(workspace.root / other.expanduser())) if other else stored.network
    agency = Agency.of(workspace.feed)._replace(time_zone=network.feed.time_zone)
    return draft_shuttles(_plan(fixes, roads, network, agency, solver, parameters), name, solver, parameters, dates)


def plan_folder(folder: Path, date: dt.date, solver: str, settings: Mapping[str, Any], out: Path) -> Version:
    """The `school` command: plan from a folder's fixes, map and feed, and write the version to `out`."""
    check_known([solver], SOLVERS, "--solver: unknown solver", UsageError)
    parameters = SchoolParameters.read(settings, "--set", UsageError)
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder.")
    check_out_folder(out)
    network = read_network(read_input_feed(folder / "gtfs.zip"))
    shuttles = _plan(
        folder / "fixes.csv", folder / "roads.osm.pbf", network, Agency(network.feed.time_zone), solver, parameters
    )
    return draft_shuttles(shuttles, "school", solver, parameters, [date]).publish_as(out)


def solve(survey: Survey, sites: Sites, solver: str, parameters: SchoolParameters) -> ShuttleService:
    """Run a solver on the route graph, and seat the students on its routes."""
    routes, seats = parameters.routes_for(survey.students), parameters.seats
    problem = SchoolProblem(sites.graph, routes, seats, parameters.max_route_s, parameters.alpha, parameters.seed)
    return ShuttleService(survey, sites, *settle(sites.graph, SOLVERS[solver](problem), seats))


def _plan(
    fixes: Path, roads: Path, network: Network, agency: Agency, solver: str, parameters: SchoolParameters
) -> Shuttles:
    if solver != "best":
        parameters.warn_if_changed({"seed": f"only best draws at random, and the solver is {solver}"})
    survey = take_survey(fixes, roads, network, parameters)
    with step("Laying the route graph"):
        sites = lay_graph(survey, parameters)
    with step(f"Planning routes with {solver}"):
        service = solve(survey, sites, solver, parameters)
    if not service.routes:
        raise InputError(f"{fixes}: {solver} finds no shuttle that saves any student a minute with these parameters.")
    calls = outputs.calls_table(service).with_columns(
        block_id="route_id",
        trip_id=pl.col("route_id") + "-1",
        time_s=survey.bell_s - parameters.before_bell_s - pl.col("ride_s"),
    )
    name = pl.col("stop_id").str.replace(r"^S", "Stop ").replace("school", "School")
    school = calls.select("lat", "lon").row(-1, named=True)
    return Shuttles(
        kind="school",
        agency=agency,
        stops=calls.select("stop_id", name.alias("stop_name"), "lat", "lon").unique(maintain_order=True),
        calls=calls.select("block_id", "trip_id", "route_id", "stop_id", "time_s", "load"),
        deadheads=pl.DataFrame(),
        scorecard={"baseline": stations(survey, parameters).scores(), "planned": service.scores()},
        objections=_objections(survey),
        write_more=partial(outputs.write_files, service),
        sections=report.sections(service, calls),
        paths=outputs.paths(service),
        facts={
            "school": school | {"bell_s": survey.bell_s},
            "students_left_out": survey.students_left_out,
            "fixes_set_aside": survey.fixes_set_aside,
            "inputs": {"fixes": file_digest(fixes), "roads": file_digest(roads), "feed": network.feed.sha256},
        },
    )


def _objections(survey: Survey) -> list[Objection]:
    if len(survey.left_out) > MAX_LEFT_OUT_SHARE * survey.students:
        text = f"it leaves out {len(survey.left_out):,} of {survey.students:,} students, whose ways were not found"
        return [Objection("coverage", text)]
    return []
