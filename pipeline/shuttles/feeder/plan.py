"""From orders to a version: solve, check, score beside a fixed-interval service, and draft."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from pipeline.foundation.errors import InputError, UsageError, check_known
from pipeline.foundation.progress import log, step
from pipeline.inference.stored_model import StoredModel
from pipeline.publish.versions.folder import Draft, Version, check_out_folder
from pipeline.scheduling.objections import Objection
from pipeline.shuttles.feeder import adpt, best, tigar
from pipeline.shuttles.feeder.bookings import ride
from pipeline.shuttles.feeder.catchment import hub_demand
from pipeline.shuttles.feeder.checker import Evidence, broken_rules
from pipeline.shuttles.feeder.demand import FeederDemand, OrderDay, folder_demand
from pipeline.shuttles.feeder.fixed_interval import fixed_timetable
from pipeline.shuttles.feeder.folder import FolderReading
from pipeline.shuttles.feeder.parameters import FeederParameters, PlanParameters
from pipeline.shuttles.feeder.problem import FeederProblem, FeederSolution
from pipeline.shuttles.feeder.scorecard import score, sections
from pipeline.shuttles.feeder.slack import fitted_to_likely_days, spare_seats
from pipeline.shuttles.feeder.tables import Tables, tables_of
from pipeline.shuttles.version import Agency, Shuttles, draft_shuttles
from pipeline.workspace.folder import Workspace

__all__ = ["DEFAULT_SOLVER", "SOLVERS", "PlanParameters", "draft_plan", "plan_folder"]

SOLVERS: dict[str, Callable[[FeederProblem], FeederSolution]] = {
    "best": best.solve,
    "tigar": tigar.solve,
    "adpt": adpt.solve,
}
DEFAULT_SOLVER = "best"
MOST_SHORTFALL = 0.02  # of the unseen day's orders, against the baseline
STOP_TIMES = ["trip_id", "bus_id", "station_id", "time_s"]


def plan_folder(
    folder: Path, solver: str, settings: Mapping[str, Any], out: Path, unseen: Path | None = None
) -> Version:
    """The `feeder` command: plan from a folder of orders, and write the version to `out`.

    One day's orders are planned for that day, and several days' for the day after the last.
    """
    check_known([solver], SOLVERS, "--solver: unknown solver", UsageError)
    parameters = FeederParameters.read(settings, "--set", UsageError)
    check_out_folder(out)
    with step("Reading the stations, travel times and orders"):
        demand = folder_demand(folder, parameters, unseen=unseen)
    days = [day.date for day in (*demand.learned_from, None if unseen else demand.unseen) if day]
    draft = _draft(demand, "feeder", solver, parameters, [days[-1] + dt.timedelta(len(days) > 1)])
    with step(f"Writing version {draft.name}"):
        return draft.publish_as(out)


def draft_plan(
    workspace: Workspace,
    name: str,
    solver: str,
    parameters: PlanParameters,
    dates: Sequence[dt.date],
    stored: StoredModel,
) -> Draft:
    """Draft a workspace's feeder plan, from the riders to a hub or from a folder of orders.

    A folder's orders for the service date itself are planned as they are. Otherwise it learns from earlier days of
    the same day type.
    """
    date, day_type = dates[0], workspace.calendar.day_type
    if not parameters.orders:
        parameters.warn_if_changed(dict.fromkeys(FolderReading.model_fields, "a plan for a hub reads no orders"))
        with step(f"Gathering the riders for {name}"):
            demand = hub_demand(workspace, stored, parameters)
        return _draft(demand, name, solver, parameters, dates)
    folder = workspace.root / parameters.orders.expanduser()

    def choose(days: list[OrderDay]) -> list[OrderDay]:
        booked = [day for day in days if day.date == date]
        if chosen := booked or [day for day in days if day.date < date and day_type(day.date) == day_type(date)]:
            return chosen
        raise InputError(f"{folder}: there are no orders for {date}, nor for an earlier {day_type(date)}.")

    local = parameters.model_copy(update={"time_zone": parameters.time_zone or workspace.feed.time_zone})
    demand = folder_demand(folder, local, choose)
    agency = Agency.of(workspace.feed)._replace(time_zone=demand.agency.time_zone)
    return _draft(demand._replace(agency=agency), name, solver, parameters, dates)


def _draft(
    demand: FeederDemand, name: str, solver: str, parameters: FeederParameters, dates: Sequence[dt.date]
) -> Draft:
    area, limits, newest = demand.area, parameters.limits, demand.learned_from[-1]
    if solver != "best":
        parameters.warn_if_changed({"iterations": f"it is the effort of best, and the solver is {solver}"})
    is_forecast = newest.date not in dates or len(demand.learned_from) > 1
    if (spare := parameters.spare_seats) is None:
        spare = spare_seats(demand.learned_from, limits.seats) if is_forecast else 0
    problem = _pooled(demand, parameters, spare)
    with step(f"Solving {name} with {solver}"):
        solution = SOLVERS[solver](problem)
    if not solution.trips:
        raise InputError(
            f"{demand.source}: no order can be served, as {solution.refused[problem.orders[0]].explanation}."
        )
    fixed = fixed_timetable(problem)
    if is_forecast:
        with step(f"Making room in {name} for another day"):
            trips = fitted_to_likely_days(replace(problem, limits=limits), solution.trips, fixed, demand.learned_from)
        solution = ride(trips, newest.orders, limits)
    elif solution.refused:
        log.warning("%s of the orders have no trip; unserved.csv says why.", f"{len(solution.refused):,}")

    with step(f"Scoring {name}"):
        solutions = {"planned": solution, "baseline": ride(fixed, newest.orders, limits)}
        tables = {side: tables_of(area, found) for side, found in solutions.items()}
        scorecard = {side: score(found, limits.seats) for side, found in tables.items()}
        objections = list(broken_rules(_evidence(demand, tables["planned"]), *limits).values())
        if solution.buses > (parameters.fleet or solution.buses):
            objections.append(Objection("limit", f"it needs {solution.buses} buses, and fleet is {parameters.fleet}"))
        if unseen := demand.unseen:
            for side, found in solutions.items():
                missed = len(ride(found.trips, unseen.orders, limits).refused)
                scorecard[side]["unseen_in_time_share"] = round(1 - missed / len(unseen.orders), 6)
            objections += _shortfall(scorecard) if is_forecast else []
    return draft_shuttles(_shuttles(demand, tables, scorecard, objections, spare), name, solver, parameters, dates)


def _shortfall(scorecard: Mapping[str, Mapping[str, float]]) -> list[Objection]:
    planned, baseline = (scorecard[side]["unseen_in_time_share"] for side in ("planned", "baseline"))
    reason = f"it serves {planned:.1%} of the unseen day's orders in time, against {baseline:.1%} at fixed intervals"
    return [Objection("coverage", reason)] if planned < baseline - MOST_SHORTFALL else []


def _pooled(demand: FeederDemand, parameters: FeederParameters, spare: int) -> FeederProblem:
    """Several days are planned as one, on a bus with the seats of them all.

    Each station then has a bus whenever any of the days had a rider, and each trip has room for its mean load.
    """
    seats = (parameters.seats - spare) * len(demand.learned_from)
    orders = sorted(order for day in demand.learned_from for order in day.orders)
    limits = parameters.limits._replace(seats=seats)
    return FeederProblem(demand.area, orders, limits, parameters.seed, parameters.iterations, parameters.fleet)


def _evidence(demand: FeederDemand, plan: Tables) -> Evidence:
    area = demand.area
    rows = [(order.order_id, area.ids[order.station], order.arrival_s) for order in demand.learned_from[-1].orders]
    orders = pl.DataFrame(rows, ["order_id", "station_id", "arrival_s"], orient="row")
    return Evidence(area.stations, area.travel_times, orders, plan.calls[STOP_TIMES], plan.assignments, plan.unserved)


def _shuttles(
    demand: FeederDemand,
    tables: Mapping[str, Tables],
    scorecard: Mapping[str, Mapping[str, float]],
    objections: Sequence[Objection],
    spare: int,
) -> Shuttles:
    plan = tables["planned"]

    def write_more(folder: Path) -> None:
        plan.calls[STOP_TIMES].write_csv(folder / "stop_times.csv")
        plan.assignments.select("order_id", "trip_id").write_csv(folder / "assignments.csv")
        plan.unserved.write_csv(folder / "unserved.csv")

    return Shuttles(
        kind="feeder",
        agency=demand.agency,
        stops=demand.area.stations.select(stop_id="station_id", stop_name="name", lat="lat", lon="lon"),
        calls=plan.calls.drop("meters").rename({"bus_id": "block_id", "station_id": "stop_id"}),
        deadheads=plan.deadheads.drop("meters").rename(
            {"bus_id": "block_id", "from_id": "from_stop_id", "to_id": "to_stop_id"}
        ),
        scorecard=scorecard,
        objections=objections,
        write_more=write_more,
        sections=sections(plan, tables["baseline"]),
        facts={
            "days_learned_from": [day.date for day in demand.learned_from],
            "day_scored_on": demand.unseen and demand.unseen.date,
            "spare_seats": spare,
            "inputs": demand.inputs,
        },
    )
