"""The files of a timetable's version."""

import datetime as dt
import hashlib
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pipeline.foundation.cores import side_by_side
from pipeline.foundation.files import digest
from pipeline.network.feed import Feed, write_zip
from pipeline.publish.feeds.tods import write_tods
from pipeline.publish.feeds.validation import added_errors
from pipeline.publish.feeds.version_feed import version_feed
from pipeline.publish.reports.cases import listed_cases
from pipeline.publish.reports.changes import changes_for_people, valued_changes
from pipeline.publish.reports.effects import Effects
from pipeline.publish.reports.money import stated_money
from pipeline.publish.reports.self_check import stated_self_check
from pipeline.publish.reports.sheets import timetable_sheets
from pipeline.publish.reports.timetable_page import write_report
from pipeline.publish.reports.workbook import write_workbook
from pipeline.publish.versions.duties import duty_table, named_events
from pipeline.publish.versions.folder import (
    BLOCK_COLUMNS,
    CHANGES_FILE,
    Draft,
    new_manifest,
    version_name,
    write_manifest,
)
from pipeline.publish.versions.kept_trips import is_kept_whole
from pipeline.scheduling.evaluation import SCORES_OF_BUSES, Scores
from pipeline.scheduling.gate import decide, least_rest_share, policy_for
from pipeline.scheduling.model import LearnedModel
from pipeline.scheduling.outcome import Outcome
from pipeline.workspace.settings import Costs


def draft_version(
    outcome: Outcome,
    plan: str,
    solver: str,
    dates: Sequence[dt.date],
    facts: Mapping[str, Any],
    cells: pl.DataFrame | None = None,
    origins: Sequence[str] = (),
) -> Draft:
    """Return the version that an outcome makes, ready to be written.

    Args:
        facts: They go into the manifest as they are, and not into the name.
        cells: [trip]: its sheet and cell, if the timetable was read from a workbook. The version cites them, so they go
            into its name.
        origins: The names of any versions that it is made of, which go into its own too.
    """
    network, timetable_hash = outcome.problem.network, _timetable_hash(outcome)
    parameters = outcome.baseline.parameters
    scorecard = {"current": claimed(outcome, outcome.current), "planned": claimed(outcome, outcome.planned)}
    money = stated_money(Costs(**facts.get("costs", {})), scorecard, network.calendar, dates[0])
    stated = parameters.model_dump(mode="json")
    figures = (scorecard, money) if money else scorecard  # a version never changes, so new rates make another
    made_from = (stated, dates, network.feed.sha256, *origins, *([] if cells is None else [cells.write_csv()]))
    name = version_name(dates[0], timetable_hash, solver, made_from, figures)

    def write(folder: Path, is_simulated: bool) -> None:
        service_id = _unused_id(network.feed, f"{dates[0]:%Y%m%d}-{timetable_hash[:6]}")
        blocks, effects = _with_ids(outcome.blocks, service_id), Effects(outcome)
        blocks.select(BLOCK_COLUMNS).write_csv(folder / "blocks.csv")
        trips = _trip_table(effects, blocks)
        events = named_events(outcome.crews, trips, service_id) if outcome.crews else None
        if events is not None:
            duty_table(events).write_csv(folder / "duties.csv")
        ids = trips.select("trip_id", "block_id", service_id=pl.lit(service_id))
        with ThreadPoolExecutor(1) as beside:  # the workbook keeps one core busy
            feed = beside.submit(_write_checked_feed, folder / "gtfs.zip", outcome, dates, ids)
            trips.drop("block").sort("route_id", "pattern_id", "departure_s").write_csv(folder / "trips.csv")
            write_tods(
                folder / "tods.zip",
                blocks,
                service_id,
                network.feed,
                outcome.problem.model.empty_running.depots,
                events,
            )
            effects.routes.write_csv(folder / "routes.csv")
            (valued := valued_changes(effects)).write_csv(folder / CHANGES_FILE)
            changes = changes_for_people(valued, effects)
            sheets = list(timetable_sheets(network, outcome.schedule.service))
            write_workbook(folder / "timetables.xlsx", network, sheets, blocks, changes, events, dates[0])
            errors, losses = feed.result()
        policy = policy_for(outcome.baseline)
        objections = decide(replace(outcome, feed_errors=errors), policy)
        overloaded = trips.filter("is_overloaded")["trip_id"].sort().to_list()
        manifest = new_manifest(name, plan, solver, dates, objections, is_simulated) | {
            "kind": "timetable",
            "service_id": service_id,
            "replaced_services": sorted(network.calendar.services_on(dates[0])),
            "parameters": stated,
            "settings": parameters.changed(),
            "scorecard": scorecard,
            "money": money,
            "self_check": stated_self_check(outcome.self_check),
            "overloaded_trips": overloaded if effects.knows_riders else None,
            "riders": _rider_counts(outcome) if effects.knows_riders else None,
            "cases": listed_cases([*objections, *outcome.warnings], network, trips, cells),
            "warnings": [warning.reason for warning in outcome.warnings],
            **losses,
            **_findings(outcome),
            **facts,
        }
        write_report(folder / "report.html", manifest, effects, trips, changes)
        write_manifest(folder, manifest)

    return Draft(name, write)


def _is_claimed(outcome: Outcome, score: str) -> bool:
    """Return whether a version states a score. Where riders are assumed, it states only those of the buses."""
    return outcome.scored_on.demand != "assumed" or score in SCORES_OF_BUSES


def claimed(outcome: Outcome, scores: Scores) -> dict[str, Any]:
    """Return one side of the manifest's scorecard, with None for what is not known."""
    return {name: value if _is_claimed(outcome, name) else None for name, value in scores._asdict().items()}


def _replay(outcome: Outcome) -> dict[str, Any] | None:
    """Return the manifest's `replay`: each side's scores, the change in the share on time, and its limits; or None."""
    comparison, model = outcome.comparison, outcome.scored_on
    before, after, change = comparison.before.replay, comparison.after.replay, comparison.replay_change
    if not (before and after and change and isinstance(model, LearnedModel)):
        return None
    limits = {"early_s": round(model.road.early_s), "late_s": round(model.road.late_s)}
    return {"current": before._asdict(), "planned": after._asdict(), "change": change._asdict()} | limits


def _rider_counts(outcome: Outcome) -> dict[str, int]:
    """Return the manifest's `riders`: how many were learned from and scored on, and how many no route can carry."""
    return {
        "learned": outcome.problem.riders.total,
        "scored": outcome.scored_on.riders.total,
        "without_route": outcome.scored_on.without_route,
    }


def _timetable_hash(outcome: Outcome) -> str:
    service = outcome.schedule.service.take(outcome.schedule.service.trips.order())
    times = np.stack([service.trips.times_s, service.leaves_s, service.is_timepoint]).astype("<i4")
    return digest(
        outcome.blocks.drop("trip", "pattern", "source_trip").write_csv(), hashlib.sha256(times.tobytes()).hexdigest()
    )


def _findings(outcome: Outcome) -> dict[str, Any]:
    """The manifest's account of the budget, the noise, and how today's cost was come by."""
    rules, today, model = outcome.baseline.rules, outcome.baseline.todays_blocks, outcome.problem.model
    bus_hours = None if rules.bus_hours in (None, math.inf) else round(rules.bus_hours or 0, 2)
    fleet = outcome.planned.fleet if outcome.baseline.parameters.aim == "fewer_buses" else rules.fleet
    return {
        "limits": {
            "fleet": fleet,
            "bus_hours": bus_hours,
            "service_hours": rules.service_hours,
            "bus_km": rules.bus_km and round(rules.bus_km, 1),
            "route_changes": rules.route_changes,
            "rest_share": least_rest_share(outcome.comparison.before) if rules.own_turns and model.is_learned else None,
        },
        "intervals": {
            name: change._asdict() for name, change in outcome.comparison.changes.items() if _is_claimed(outcome, name)
        },
        "demand": outcome.scored_on.demand,
        "replay": _replay(outcome),
        "routes_not_modelled": dict(model.unknown_routes) if isinstance(model, LearnedModel) else {},
        "todays_cost": {"joined_blocks": today.joined, "trips_without_block": today.estimated},
        "timepoints_a_trip": {
            side: round(len(service.timed_departures) / service.trips.trips, 1)
            for side, service in (("current", outcome.problem.published), ("planned", outcome.schedule.service))
        },
        "duties": outcome.crews
        and {"least_paid_hours": outcome.crews.least_paid_hours, "groups": outcome.crews.groups},
        "search": dict(outcome.schedule.notes),
    }


def _write_checked_feed(
    path: Path, outcome: Outcome, dates: Sequence[dt.date], ids: pl.DataFrame
) -> tuple[dict[str, int], dict[str, Any]]:
    """Write a version's feed. Return the validator's errors that the input did not have, and `MadeFeed.losses`."""
    network, service = outcome.problem.network, outcome.schedule.service
    feed, sources, losses = version_feed(network, service, ~is_kept_whole(outcome), ids, dates)
    _, errors = side_by_side(
        lambda: write_zip(path, feed.files), lambda: added_errors(feed, network.feed, dates[0], sources)
    )
    return dict(errors), losses


def _unused_id(feed: Feed, service_id: str) -> str:
    """The input may itself be a feed that was published earlier."""
    taken = feed.table("trips", "service_id").to_series()
    while (taken == service_id).any():
        service_id += "b"
    return service_id


def _with_ids(blocks: pl.DataFrame, service_id: str) -> pl.DataFrame:
    block_id = f"{service_id}-" + pl.col("block").cast(pl.String)
    number = (pl.col("kind") == "trip").cum_sum().over("block").cast(pl.String)
    return blocks.with_columns(block_id=block_id, trip_id=pl.when(kind="trip").then(block_id + "-" + number))


def _trip_table(effects: Effects, blocks: pl.DataFrame) -> pl.DataFrame:
    """Return the plan's trips in the timetable's order. Their loads are null unless riders are known."""
    outcome, if_known = effects.outcome, pl.when(effects.knows_riders)
    trips = blocks.filter(kind="trip").sort("trip")
    patterns = outcome.problem.network.patterns[trips["pattern"]]
    samples = outcome.comparison.after.samples
    return trips.select(
        *("block", "trip_id", "block_id", "route_id", patterns["direction_id"], patterns["pattern_id"]),
        *("from_stop_id", "to_stop_id", "departure_s", "arrival_s"),
        peak_load=if_known.then(pl.Series(samples.peak_load).round().cast(pl.Int64)),
        is_overloaded=if_known.then(pl.Series(samples.figures["overloaded_trip_share"].mean(axis=0) >= 0.5)),
        source_trip_id=outcome.problem.network.trips["trip_id"].gather(outcome.schedule.service.trips.source_trip),
        is_planned=outcome.problem.plannable[outcome.schedule.service.trips.pattern],
    )
