"""The `solve` job: one solver on a feed and a table of riders, with no workspace."""

import datetime as dt
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from pipeline.foundation.errors import UsageError
from pipeline.foundation.files import file_digest
from pipeline.foundation.progress import log, step
from pipeline.ingest.passenger_file import read_passengers
from pipeline.jobs.drafts import draft_of, solve_problem
from pipeline.jobs.models import model_of_riders
from pipeline.jobs.plan_settings import read_plan
from pipeline.network.input_feed import read_input_feed
from pipeline.network.patterns import read_network
from pipeline.publish.versions.folder import Version, check_out_folder

# These need what only taps can tell.
NEED_TAPS = {"pad_layover": "the spread of running times"}


def solve_given(
    feed: Path, passengers: Path | pl.DataFrame, date: dt.date, settings: Mapping[str, Any], out: Path
) -> Version:
    """Run one solver on given riders and the feed's running times, and write its version, scored on those same riders.

    Args:
        passengers: `origin`, `destination` and `arrival_s` of each rider.
        settings: A plan's keys, the `solver` among them.
        out: The version's folder.
    """
    plan = read_plan("solve", settings, "--set", UsageError)
    check_out_folder(out)
    for name, needs in NEED_TAPS.items():
        if getattr(plan.parameters, name, False):
            log.warning("%s has no effect in solve: it needs %s, which run learns from taps.", name, needs)
    with step("Reading the feed and the riders"):
        network = read_network(read_input_feed(feed))
        riders = read_passengers(passengers, network.feed)
        problem = plan.timetable_parameters.problem(model_of_riders(network, riders, date))
    if lost := problem.riders.without_route:
        log.warning("%s riders go between stops that no route of that date joins, and count as stranded.", f"{lost:,}")
    hashed = file_digest(passengers) if isinstance(passengers, Path) else None
    inputs = {"gtfs": network.feed.sha256, "passengers": hashed}
    facts: dict[str, Any] = {"days_learned_from": [], "day_scored_on": None, "inputs": inputs}
    draft = draft_of(solve_problem(problem, plan, problem.model), plan, plan.dates(date, network.calendar), facts)
    with step(f"Writing version {draft.name}"):
        return draft.publish_as(out)
