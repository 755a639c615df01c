"""The files of a timetable's version."""

import datetime as dt
import hashlib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import polars as pl

from pipeline.foundation.files import digest
from pipeline.network.feed import Feed, write_zip
from pipeline.publish.feeds.tods import write_tods
from pipeline.publish.feeds.validation import added_errors
from pipeline.publish.feeds.version_feed import version_feed
from pipeline.publish.reports.effects import rider_effects, route_effects
from pipeline.publish.reports.timetable_page import write_report
from pipeline.publish.reports.workbook import timetable_sheets, write_spreadsheet
from pipeline.publish.versions.folder import BLOCK_COLUMNS, Draft, new_manifest, version_name, write_manifest
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.outcome import Outcome
from pipeline.scheduling.parameters import Parameters


def draft_version(
    outcome: Outcome, plan: str, solver: str, parameters: Parameters, dates: Sequence[dt.date], facts: Mapping[str, Any]
) -> Draft:
    """`facts` go into the manifest as they are, and not into the name."""
    network, timetable, rules = outcome.problem.network, outcome.solution.timetable, outcome.solution.rules
    times_s = timetable.take(timetable.order()).times_s
    content = outcome.blocks.drop("trip", "pattern").write_csv()
    timetable_hash = digest(content, hashlib.sha256(times_s.astype("<i8").tobytes()).hexdigest())
    scorecard = {"current": outcome.current._asdict(), "planned": outcome.planned._asdict()}
    stated = parameters.model_dump(mode="json")
    name = version_name(dates[0], timetable_hash, solver, (stated, dates, network.feed.sha256), scorecard)

    def write(folder: Path) -> None:
        service_id = _unused_id(network.feed, f"{dates[0]:%Y%m%d}-{timetable_hash[:6]}")
        blocks = _with_ids(outcome.blocks, service_id)
        blocks.select(BLOCK_COLUMNS).write_csv(folder / "blocks.csv")
        trips = _trip_table(outcome, blocks, parameters.capacity)
        ids = trips.select("trip_id", "block_id", service_id=pl.lit(service_id))
        with ThreadPoolExecutor(1) as beside:  # the validator takes longer than all the other files together
            feed = beside.submit(_write_checked_feed, folder / "gtfs.zip", outcome, dates, ids)
            trips.drop("block").sort("route_id", "pattern_id", "departure_s").write_csv(folder / "trips.csv")
            write_tods(folder / "tods.zip", blocks, service_id, network.feed)
            effects, sheets = rider_effects(outcome), list(timetable_sheets(network, timetable))
            routes = route_effects(outcome, effects)
            routes.write_csv(folder / "routes.csv")
            write_spreadsheet(folder / "timetables.xlsx", sheets, trips["block_id"].to_list(), dates[0])
            errors = feed.result()
        objections = [
            Objection("validator", f"its feed adds the validator error {code} {count:,} times")
            for code, count in errors.items()
        ]
        manifest = new_manifest(name, plan, solver, dates, objections + outcome.objections) | {
            "kind": "timetable",
            "service_id": service_id,
            "replaced_services": sorted(network.calendar.services_on(dates[0])),
            "parameters": stated,
            "settings": parameters.changed(),
            "limits": {"fleet": rules.fleet, "service_hours": rules.service_hours},
            "scorecard": scorecard,
            "riders": {
                "learned": outcome.problem.riders.total,
                "scored": outcome.riders.total,
                "without_route": outcome.riders.without_route,
            },
            "overloaded_trips": trips.filter("is_overloaded")["trip_id"].sort().to_list(),
            "search": dict(outcome.solution.notes),
            **facts,
        }
        write_report(folder / "report.html", manifest, outcome, trips, sheets, effects, routes)
        write_manifest(folder, manifest)

    return Draft(name, write)


def _write_checked_feed(path: Path, outcome: Outcome, dates: Sequence[dt.date], ids: pl.DataFrame) -> dict[str, int]:
    """Returns the validator's errors that the input did not have."""
    network, timetable = outcome.problem.network, outcome.solution.timetable
    feed, sources = version_feed(network, timetable, outcome.problem.plannable[timetable.pattern], ids, dates)
    write_zip(path, feed.files)
    return added_errors(path, network.feed, dates[0], sources)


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


def _trip_table(outcome: Outcome, blocks: pl.DataFrame, capacity: int) -> pl.DataFrame:
    """In the timetable's order."""
    trips = blocks.filter(kind="trip").sort("trip")
    patterns = outcome.problem.network.patterns[trips["pattern"]]
    peak_load = pl.Series(outcome.riding_plan.peak_load)
    return trips.select(
        *("block", "trip_id", "block_id", "route_id", patterns["direction_id"], patterns["pattern_id"]),
        *("from_stop_id", "to_stop_id", "departure_s", "arrival_s"),
        peak_load=peak_load.round().cast(pl.Int64),
        is_overloaded=peak_load > capacity,
        source_trip_id=outcome.problem.network.trips["trip_id"].gather(outcome.solution.timetable.model),
        is_planned=outcome.problem.plannable[outcome.solution.timetable.pattern],
    )
