"""The stages of the main job. The command line and the DAGs both call these, and `plan_stage` for each plan.

Each stage may be run again, or beside another on a different day or plan. It re-does only what is stale.
"""

import datetime as dt
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from pipeline.foundation.errors import InputError, first_few
from pipeline.foundation.files import derive, digest
from pipeline.foundation.progress import log, step
from pipeline.inference import day as day_inference
from pipeline.inference.history import Basis, find_basis, misdated_days, newest_data
from pipeline.inference.stored_model import StoredModel, store_model
from pipeline.inference.window import fit_window, model_folder
from pipeline.ingest.empty_running import read_empty_running
from pipeline.ingest.ledger import Ledger
from pipeline.ingest.recording.hour_files import held_still
from pipeline.ingest.service_days import warn_if_days_overlap
from pipeline.ingest.taps import days
from pipeline.ingest.taps.day_start import warn_of_night_trips
from pipeline.ingest.taps.staging import tap_ledger
from pipeline.ingest.vehicles.staging import vehicle_ledger
from pipeline.jobs import retention
from pipeline.jobs.models import learned_model
from pipeline.jobs.plan_settings import workspace_plan
from pipeline.jobs.plan_stage import plan_failed
from pipeline.jobs.services import services_table
from pipeline.matching import day as matching
from pipeline.publish.feeds.handed_on import hand_on
from pipeline.publish.warehouse import sources
from pipeline.quality import verdicts
from pipeline.quality.checks import limits_in_force
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS


class Failed(NamedTuple):
    """A sentence for each day that failed its checks, and for each lesser fault that people should hear of."""

    days: list[str]
    warnings: list[str]


def fetch_feed(workspace: Workspace) -> str | None:
    """Download the input feed, if it is at an address and has changed. Call this before the feed is first read.

    Returns:
        The warning that was logged, if the download was bad and the last good feed stays.
    """
    if not workspace.downloaded_feed:
        return None
    with step("Asking for the feed"):
        warning = workspace.downloaded_feed.fetch()
    if warning:
        log.warning("%s", warning)
    return warning


def check_settings(workspace: Workspace, date: dt.date | None = None) -> None:
    """Raise an `InputError` for any setting or input that can be known to be wrong before anything is written."""
    limits_in_force(workspace.settings.quality)
    _ = workspace.taps_folder, workspace.vehicles_folder, workspace.network, workspace.secret
    read_empty_running(workspace)
    warn_of_night_trips(workspace.network, workspace.settings.taps.day_start_s, only_if_mendable=True)
    if date:
        workspace.network.service_on(date)


def ledgers(workspace: Workspace) -> dict[str, Ledger]:
    """Return the ledger of each folder of inputs, by its name under `[sources]`."""
    return {"taps": tap_ledger(workspace), "vehicles": vehicle_ledger(workspace)}


def waiting_files(workspace: Workspace) -> list[tuple[str, str]]:
    """Return the source and the name of each file that is new or changed."""
    return [(source, name) for source, ledger in ledgers(workspace).items() for name in ledger.waiting()]


def expects_taps(workspace: Workspace) -> Callable[[dt.date], bool]:
    """Return a test of whether a date should have taps or, in a workspace without any, vehicles' records.

    It should if buses run on it, and a day of its type has passed the checks. Until any day has, all types count.
    """
    calendar = workspace.calendar
    known = {calendar.day_type(day) for day in verdicts.days_to_learn_from(workspace)}
    return lambda date: bool(calendar.services_on(date)) and (calendar.day_type(date) in known or not known)


def goes_without_taps(workspace: Workspace) -> bool:
    """Return whether a workspace lives on vehicles' records: they are all that has come, or all that can."""
    return verdicts.has_only_vehicles(workspace) or not (workspace.taps_folder or verdicts.days_with_rows(workspace))


def has_taps(workspace: Workspace, date: dt.date) -> bool:
    """Return whether a date's taps have come, or none are due. Where only positions have ever come, those count."""
    if verdicts.has_only_vehicles(workspace):
        return date in verdicts.days_with_positions(workspace) or not expects_taps(workspace)(date)
    came = date in verdicts.days_with_rows(workspace) and not verdicts.is_stray(workspace, date)
    return came or not expects_taps(workspace)(date)


def stage_files(workspace: Workspace, files: Sequence[tuple[str, str]]) -> list[str]:
    """Read input files, given by source and name, into the store. Return a sentence for each that was refused."""
    alone = [file for file in files if file[0] != "vehicles"]
    if names := [name for source, name in files if source == "vehicles"]:
        with step("Reading GTFS-Realtime snapshots"):
            workspace.upgrade()
            alone += [("vehicles", name) for name in vehicle_ledger(workspace).stage_together(names)]
    return [refusal for source, name in alone if (refusal := _stage_file(workspace, source, name))]


def warn_of_unread_files(workspace: Workspace) -> None:
    """Log the files in the vehicles folder that are not taken for data, if there are any."""
    if names := vehicle_ledger(workspace).passed_over():
        why = "as notes, unfinished copies, or JSON that is not GTFS-Realtime"
        log.warning("Passed over %s of the vehicles folder's files, %s: %s.", f"{len(names):,}", why, first_few(names))


def _stage_file(workspace: Workspace, source: str, name: str) -> str | None:
    """Read one input file into the store. Return why it was refused, or None if it was not.

    Args:
        source: "taps" or "vehicles".
        name: The file's, within that folder.
    """
    try:
        with step(f"Reading {name}"):
            workspace.upgrade()
            ledger = ledgers(workspace)[source]
            with held_still(ledger.source / name):
                ledger.stage(name)
    except InputError as refusal:
        log.warning("Refused %s", refusal)
        return str(refusal)
    return None


def stale_days(workspace: Workspace) -> list[dt.date]:
    """Return the dates that must be built. Each new date is first tied to the feed that it ran on."""
    workspace.upgrade()
    for ledger in ledgers(workspace).values():
        ledger.tidy()
    if dates := days.files_by_date(workspace).keys() | matching.vehicle_files(workspace).keys():
        workspace.archive.keep_input(workspace.calendar, dates)
    return sorted({*days.stale_days(workspace), *matching.stale_days(workspace)})


def build_day(workspace: Workspace, date: dt.date) -> None:
    """Build one date's rides from its staged rows, and match them and its vehicles to the timetable."""
    warn_if_days_overlap(workspace, date)
    if date in days.files_by_date(workspace):
        with step(f"Building the rides of {date}"):
            days.build_day(workspace, date)
    if matching.needs_matching(workspace, date):
        with step(f"Matching {date} to the timetable"):
            matching.match_day(workspace, date)


def check_days(workspace: Workspace) -> Failed:
    """Run the quality checks on the days that have changed, and log and return what fails."""
    with step("Checking the days"):
        judged = verdicts.judge_days(workspace)
    failed = Failed([], [])
    for date in judged:
        if causes := verdicts.failures(workspace, date):
            failed.days.append(f"{date} failed its checks, and is not learned from: {'; '.join(causes)}.")
        elif routes := verdicts.failed_routes(workspace, date):
            failed.warnings.append(
                f"{date}: these routes failed their checks, and are not learned from: {', '.join(routes)}."
            )
    misdated = [day for day in misdated_days(workspace) if day in judged]
    failed.warnings.extend(
        f"{day} has taps, and has not come yet; taptable forget takes a misdated file out." for day in misdated
    )
    for finding in [*failed.days, *failed.warnings]:
        log.warning("%s", finding)
    return failed


def refresh_warehouse(workspace: Workspace) -> None:
    """Bring the warehouse up to date. Rides past their retention go out of it first, and only then off the disk."""
    if workspace.dates_with("rides") or workspace.dates_with("matched") or workspace.schedules.exists():
        retention.expire(workspace)
        with step("Refreshing the warehouse"):
            sources.refresh_warehouse(workspace)
        retention.delete_expired(workspace)


def basis_for(workspace: Workspace, date: dt.date, plans: Sequence[str]) -> Basis:
    """Return the days to plan a date from, or raise an `InputError` if it cannot be planned.

    Args:
        plans: The names of those that are then recorded as having failed.
    """
    try:
        return find_basis(workspace, date)
    except InputError as error:
        causes = [plan_failed(workspace, name, date, error) for name in plans] or [str(error)]
        raise InputError("\n".join(dict.fromkeys(causes))) from None


def days_to_infer(workspace: Workspace, basis: Basis) -> list[tuple[dt.date, dt.date]]:
    """Return the days that the basis needs and that are not inferred yet, each with the day kept back of its type."""
    wanted = sorted((day, history.scored_on) for history in basis.histories.values() for day in history.days)
    return [(day, kept_back) for day, kept_back in wanted if day_inference.is_stale(workspace, day, kept_back)]


def infer_day(workspace: Workspace, date: dt.date, kept_back: dt.date) -> None:
    """Recover one day's buses and journeys.

    Args:
        kept_back: The day that plans are scored on. Nothing is borrowed from it, or from any later day.
    """
    with step(f"Recovering the buses of {date}"):
        day_inference.infer_day(workspace, date, kept_back)


def build_model(workspace: Workspace, basis: Basis, folder: Path, *, show: bool) -> StoredModel:
    """Fit each day type's link times and waits, and store the model that a run's plans are made from.

    Days that are not inferred yet, as after a late file, are inferred first.

    Args:
        folder: Where to store it.
        show: Whether the warehouse is to show these fits, and this date's `services`. It never shows a what-if's.
    """
    for day, kept_back in days_to_infer(workspace, basis):
        infer_day(workspace, day, kept_back)
    for history in basis.histories.values():
        with step(f"Fitting {history.day_type} link times and waits"):
            fit_window(workspace, history)
    stored = store_model(workspace, basis, folder)
    if show and "inference" not in workspace.changes:
        if basis.history.has_taps:
            _count_services(workspace, stored)
        fits = basis.histories.items()
        sources.show_models(workspace, {day_type: model_folder(workspace, history) for day_type, history in fits})
    return stored


def _count_services(workspace: Workspace, stored: StoredModel) -> None:
    """Store the warehouse's `services` for the model's date, by the default plan's parameters."""
    parameters, date = workspace_plan(workspace.as_stated, "default").timetable_parameters, stored.index.date

    def build(draft: Path) -> None:
        problem = parameters.problem(learned_model(stored, date))
        services_table(problem, date, parameters.threshold_s).write_parquet(draft / "services.parquet")

    inputs = stored.index.fingerprint, date, parameters.threshold_s, parameters.keep_routes
    with step("Counting the riders of each candidate service"):
        derive(workspace.store / "services", digest(REVISIONS["services"], inputs), build)


def first_coming_date(workspace: Workspace) -> dt.date:
    """Return the first date that may not be over. A day's taps come while it is driven, and it runs past midnight."""
    return min(newest_data(workspace) or dt.date.min, workspace.local_date() - dt.timedelta(1))


def publish(workspace: Workspace) -> list[str]:
    """Swap in each plan's own feed, and then the warehouse. Return a sentence for each feed that failed its check."""
    first, newest, faults = first_coming_date(workspace), newest_data(workspace) or dt.date.min, []
    for plan_folder in sorted(file.parent for file in workspace.schedules.glob("*/decisions.json")):
        with step(f"Handing on the feed of {plan_folder.name}"):
            record = hand_on(workspace, plan_folder, first, newest)
        if plan_folder.name not in workspace.settings.plans:
            log.warning(
                "Plan %s is no longer in the settings. What it had promoted is still handed on, until %s is deleted.",
                plan_folder.name,
                plan_folder,
            )
        for warning in record.warnings:
            log.warning("Plan %s: %s", plan_folder.name, warning)
        faults += [f"Plan {plan_folder.name}: {record.fault}"] if record.fault else []
    refresh_warehouse(workspace)
    return faults
