"""`accept`: today's timetable with only some of a version's changes, blocked, scored and published as a what-if."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools
from pipeline.foundation.errors import InputError, check_known, first_few
from pipeline.foundation.progress import log, step
from pipeline.inference.stored_model import StoredModel
from pipeline.jobs import daily, stages
from pipeline.jobs.drafts import draft_of, history_facts, version_dates
from pipeline.jobs.models import kept_back_model, learned_model
from pipeline.jobs.plan_settings import Plan, read_plan
from pipeline.jobs.plan_stage import publish_what_if
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.publish.feeds.replacement import Replacement, keyed_trips
from pipeline.publish.reports.changes import with_their_change
from pipeline.publish.versions.folder import CHANGES_FILE, MANIFEST, Draft, Version
from pipeline.publish.versions.promotions import version_in_force
from pipeline.publish.versions.reading import version_service
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.blocks.mending import mended_blocks
from pipeline.scheduling.outcome import assess
from pipeline.scheduling.problem import Schedule
from pipeline.scheduling.rules import check_route_ids
from pipeline.scheduling.swaps import Swap, whole_swap
from pipeline.scheduling.timetables.effort import Effort
from pipeline.scheduling.timetables.evaluator import with_notes
from pipeline.scheduling.timetables.parameters import ReplanParameters
from pipeline.workspace.folder import Workspace

SOLVER = "accept"  # what such a version has in place of a solver's name
CHOSEN_SCHEMA = {"change_id": pl.String, "route_id": pl.String, "from_s": pl.Int64, "to_s": pl.Int64}
ALL_DAY_S = 0, 2**31


def accept_changes(
    workspace: Workspace, name: str, route_ids: Sequence[str] | None, change_ids: Sequence[str] | None
) -> daily.Run:
    """Publish a what-if that has only some of a version's changes. With no list of either kind, it has them all.

    Args:
        name: The version's, or a date for the one that is promoted for it.
        route_ids: Routes, all of whose changes are taken.
        change_ids: Other changes to take, as in its changes.csv.
    """
    if not route_ids and not change_ids and (route_ids, change_ids) != (None, None):
        raise InputError("no route or change is named, so there is nothing to accept.")
    route_ids, change_ids = route_ids or [], change_ids or []
    origin = version_in_force(workspace, name, None)
    if (kind := origin.manifest["kind"]) != "timetable":
        raise InputError(f"{origin.path}: this is a {kind} plan, and only a timetable has changes to accept.")
    check_route_ids(route_ids, workspace.network, "accept")
    chosen, plan, date = _chosen_changes(origin, route_ids, change_ids), _plan_of(origin), origin.dates[0]
    with daily.planning(workspace, date) as stored:
        _check_feed(origin, stored.network, chosen["route_id"].unique().to_list())
        published = publish_what_if(workspace, plan.name, _draft(plan, stored, origin, chosen))
        return daily.Run(date, [published], stages.publish(workspace))


def _chosen_changes(origin: Version, route_ids: Sequence[str], change_ids: Sequence[str]) -> pl.DataFrame:
    """Return the changes that are asked for, as `CHOSEN_SCHEMA`.

    Args:
        origin: If it is older than changes.csv, each route is taken as one change with no id.
        route_ids: As for `accept_changes`, and so are `change_ids`.
    """
    path = origin.path / CHANGES_FILE
    if not path.exists():
        if change_ids or not route_ids:
            raise InputError(
                f"{origin.path}: this version has no {CHANGES_FILE}, which earlier releases did not write. "
                "Name whole routes with --routes instead."
            )
        return pl.DataFrame([(None, route_id, *ALL_DAY_S) for route_id in set(route_ids)], CHOSEN_SCHEMA, orient="row")
    try:
        changes = pl.read_csv(path, infer_schema=False, glob=False)
        changes = changes.select(pl.col(name).cast(kind) for name, kind in CHOSEN_SCHEMA.items())
    except pl.exceptions.PolarsError:
        raise InputError(f"{path}: this has been edited or damaged since it was written.") from None
    if changes.is_empty():
        raise InputError(f"{origin.path}: this version changes no trip's times, so there is nothing to accept.")
    check_known(change_ids, changes["change_id"].to_list(), f"{path}: there is no change")
    if not route_ids and not change_ids:
        return changes
    chosen = changes.filter(pl.col("route_id").is_in(list(route_ids)) | pl.col("change_id").is_in(list(change_ids)))
    if unchanged := sorted(set(route_ids) - set(changes["route_id"])):
        message = f"{path}: there is no change on route {first_few(unchanged)}"
        if chosen.is_empty():
            raise InputError(
                f"{message}. It has changes on {first_few(changes['route_id'].unique().sort().to_list())}."
            )
        log.warning("%s.", message)
    return chosen


def _plan_of(origin: Version) -> Plan:
    """Return the plan that a what-if is held to: `replan`, with the rules, the budget and the dates of its origin."""
    settings = {
        key: value for key, value in origin.manifest["settings"].items() if key in ReplanParameters.model_fields
    }
    plan = read_plan(origin.plan, settings | {"solver": "replan"}, str(origin.path / MANIFEST))
    return replace(plan, solver=SOLVER, until=origin.dates[-1])


def _check_feed(origin: Version, network: Network, route_ids: Sequence[str]) -> None:
    """Raise an `InputError` if one of some routes no longer runs just the trips that a version was planned on.

    Args:
        network: The input feed's, as it is now.
    """
    if origin.manifest["inputs"]["gtfs"] == network.feed.sha256:
        return
    running = network.calendar.trip_ids(network.calendar.services_on(origin.dates[0]))
    then, now = (
        set(trips.select("route_id", "key").rows())
        for trips in (Replacement(origin, network).before, keyed_trips(network, running))
    )
    if changed := sorted({route_id for route_id, _ in then ^ now} & set(route_ids)):
        raise InputError(
            f"{network.feed.path}: the trips of route {first_few(changed)} have changed since {origin.name} was "
            f"planned, so its changes there no longer apply. Plan {origin.dates[0]} again, or leave them out."
        )


def _draft(plan: Plan, stored: StoredModel, origin: Version, chosen: pl.DataFrame) -> Draft:
    """Make, block and score the timetable that has some of a version's changes, and return its own version.

    Args:
        origin: The version.
        chosen: Its changes, as `CHOSEN_SCHEMA`.
    """
    parameters, date, network = plan.timetable_parameters, stored.index.date, stored.network
    with step(f"Reading {origin.name}"):
        problem = parameters.problem(learned_model(stored, date))
        today, planned = problem.published, version_service(origin, problem)
        whole = whole_swap(today, planned)
        swap = Swap(whole.goes & _is_in(chosen, network, today), whole.comes & _is_in(chosen, network, planned))
    changed = np.append(today.trips.pattern[swap.goes], planned.trips.pattern[swap.comes])
    if not len(changed):
        raise InputError(f"{origin.path}: this version changes no trip of those routes, so there is nothing to accept.")
    with step("Blocking and scoring the changes"):
        # The origin may be a person's timetable, which changes a route that a solver leaves alone.
        is_changed = np.isin(np.arange(problem.patterns), changed) & ~network.on_routes(parameters.keep_routes)
        baseline = baseline_of(replace(problem, plannable=problem.plannable | is_changed), parameters)
        if all(map(np.array_equal, swap, whole)):  # the version's own blocks were made for just these trips
            schedule = baseline.as_published(planned, origin.name)
        else:
            service, blocker = (
                swap.applied(today, planned),
                Blocker(baseline.problem, baseline.cost_model, baseline.rules),
            )
            blocks = mended_blocks(blocker, baseline.todays_blocks.costed, service)
            schedule = Schedule(service, blocks.block, {"chosen": origin.name})
        schedule = with_notes(schedule, baseline, Effort(sweeps=0, time_limit_s=None))
        outcome = assess(baseline, schedule, kept_back_model(stored, date))
    accepted = {
        "changes": chosen["change_id"].drop_nulls().to_list(),
        "routes": network.patterns["route_id"].gather(changed).unique().sort().to_list(),
    }
    facts = history_facts(stored, plan) | {"accepted": accepted}
    return draft_of(outcome, plan, version_dates(plan, stored, date), facts, origin=origin)


def _is_in(changes: pl.DataFrame, network: Network, service: Service) -> Bools:
    """Return, by trip of a service, whether it is on the route of one of some changes, and starts within its hours.

    Args:
        changes: As `CHOSEN_SCHEMA`.
    """
    route_id = network.patterns["route_id"].gather(service.trips.pattern)
    trips = pl.DataFrame({"route_id": route_id, "departure_s": service.trips.departure_s}).with_row_index("trip")
    return np.isin(np.arange(trips.height), with_their_change(trips, "departure_s", changes)["trip"].to_numpy())
