"""Keeps each day's verdict up to date, and says which days and routes may be learned from."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import median_high
from typing import Any, NamedTuple

import polars as pl

from pipeline.foundation.files import derive, digest, read_json, stamp_of, write_json
from pipeline.ingest.taps.days import commonest_fault, unknown_words
from pipeline.ingest.taps.words import WORDS_ADVICE, listed
from pipeline.matching.day import days_with_trips, has_positions, read_summary, rides_stamp
from pipeline.network.calendar import dates_between
from pipeline.quality.checks import CHECKS, MISSING_DAY, limits_in_force
from pipeline.quality.observations import observe
from pipeline.quality.rounding import observe_rounding
from pipeline.quality.suite import statuses
from pipeline.quality.vehicles import observe_vehicles
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS
from pipeline.workspace.settings import Limit

STEP, VEHICLE_STEP = "checks", "vehicle_checks"
LIKE_DAYS = 10  # the most that a day is compared with
ENOUGH_EARLIER_DAYS = 3  # with fewer, later days are compared with too
LEAST_VISITS_SHARE = 0.15  # of the median day's; a Sunday has more than this of a weekday's service
SCHEMA = pl.Schema(
    {"service_date": pl.Date, "check_name": pl.String, "route_id": pl.String, "status": pl.String}
    | {"observed": pl.Float64, "expected": pl.Float64, "finding": pl.String}
)


class _ObservedDay(NamedTuple):
    """One day's measurements of its taps or of its vehicles, which await a verdict."""

    date: dt.date
    step: str  # STEP or VEHICLE_STEP
    fingerprint: str  # of all that the verdict depends on
    observations: pl.DataFrame


def days_with_rows(workspace: Workspace) -> list[dt.date]:
    """Return the dates that some tap file holds, even if all their rows were rejected."""
    return [day for day in workspace.dates_with("rides") if read_json(workspace.day(day, "rides") / "files.json")]


def days_with_positions(workspace: Workspace) -> list[dt.date]:
    """Return the dates that some vehicle file holds."""
    return [day for day in workspace.dates_with("matched") if has_positions(workspace, day)]


def _neighbours(date: dt.date, days: Sequence[dt.date]) -> list[dt.date]:
    """Return the days to compare a date with: only earlier ones if there are enough, so that its verdict stands."""
    earlier = [day for day in days if day < date]
    later = [day for day in days if day > date] if len(earlier) < ENOUGH_EARLIER_DAYS else []
    return (earlier + later[: ENOUGH_EARLIER_DAYS + 1])[-LIKE_DAYS:]


def judge_days(workspace: Workspace) -> list[dt.date]:
    """Judge each day whose rows, like days or limits have changed, and return those whose taps were judged.

    The verdict on a day whose rides have expired stands.
    """
    limits = limits_in_force(workspace.settings.quality)
    stale = [*_observe_stale_taps(workspace, limits), *_observe_stale_vehicles(workspace, limits)]
    if stale:
        # All the days are validated together, since the suite is slow to set up.
        observed = (day.observations.with_columns(service_date=day.date, step=pl.lit(day.step)) for day in stale)
        checks = pl.concat(observed, how="diagonal")
        checks = checks.with_columns(statuses(checks, limits))
        for day in stale:
            day_checks = checks.filter(service_date=day.date, step=day.step)
            derive(workspace.day(day.date, day.step), day.fingerprint, partial(_keep_verdict, workspace, day_checks))
    return [day.date for day in stale if day.step == STEP]


def _observe_stale_taps(workspace: Workspace, limits: Mapping[str, Limit]) -> Iterator[_ObservedDay]:
    """Measure the taps of each day whose verdict on them is out of date."""
    days = days_with_rows(workspace)
    stamps = {day: rides_stamp(workspace, day) for day in days}
    # A holiday is planned as a Sunday, but its riders need not number the same.
    day_types = {day: workspace.calendar.day_type(day) for day in days}
    kinds = {day: kind for day, kind in day_types.items() if kind != "sunday" or day.isoweekday() == 7}
    kept_from = workspace.kept_from
    for date in (day for day in days if day >= kept_from):
        like_days = _neighbours(date, [day for day in kinds if kinds[day] == kinds.get(date)])
        other_days = _neighbours(date, days)
        compared_stamps = [stamps[day] for day in (date, *like_days, *other_days)]
        fingerprint = digest(REVISIONS[STEP], limits, like_days, compared_stamps)
        if stamp_of(workspace.day(date, STEP)) != fingerprint:
            observations = observe(workspace, date, like_days, other_days, limits["route_volume"])
            rounding = observe_rounding(workspace, date, limits["route_rounded_share"])
            yield _ObservedDay(date, STEP, fingerprint, pl.concat([observations, rounding], how="diagonal"))


def _observe_stale_vehicles(workspace: Workspace, limits: Mapping[str, Limit]) -> Iterator[_ObservedDay]:
    """Measure the vehicles of each day whose verdict on them is out of date."""
    kept_from = workspace.kept_from
    days = days_with_positions(workspace)
    for day_before, date in zip([None, *days], days, strict=False):
        compared_stamps = [rides_stamp(workspace, day) if day else None for day in (day_before, date)]
        fingerprint = digest(REVISIONS[STEP], limits, compared_stamps)
        if date >= kept_from and stamp_of(workspace.day(date, VEHICLE_STEP)) != fingerprint:
            yield _ObservedDay(date, VEHICLE_STEP, fingerprint, observe_vehicles(workspace, date, day_before, limits))


def _finding(workspace: Workspace, check: dict[str, Any]) -> str:
    """Return the sentence that says what a check found, with the commonest fault, the words or the vehicles."""
    finding = CHECKS[check["check_name"]].finding.format(**check)
    if check["check_name"] == "rejected_share" and check["observed"]:
        return f"{finding}, {commonest_fault(workspace, check['service_date'])}"
    if check["check_name"] == "unknown_words":
        return f"{finding} ({listed(unknown_words(workspace, check['service_date'])['word'])}); {WORDS_ADVICE}"
    return f"{finding}: {check['culprits']}" if check.get("culprits") else finding


def _keep_verdict(workspace: Workspace, checks: pl.DataFrame, draft: Path) -> None:
    """Write one day's checks with their findings, and the verdict that sums them up, into `draft`."""
    findings = [
        None if check["status"] == "pass" else _finding(workspace, check) for check in checks.iter_rows(named=True)
    ]
    checks = checks.with_columns(finding=pl.Series(findings, dtype=pl.String)).select(SCHEMA.names())
    checks.write_parquet(draft / "checks.parquet")
    failed = checks.filter(status="fail")
    verdict = {
        "failures": failed.filter(pl.col("route_id").is_null())["finding"].to_list(),
        "is_stray": failed["check_name"].is_in(["stray_day", "has_rides"]).any(),
        "failed_routes": sorted(set(failed["route_id"].drop_nulls())),
    }
    write_json(draft / "verdict.json", verdict)


def _judged_days(workspace: Workspace) -> list[dt.date]:
    """Return the dates that have taps, and a verdict on them."""
    return sorted(set(days_with_rows(workspace)) & set(workspace.dates_with(STEP)))


def failures(workspace: Workspace, date: dt.date) -> list[str]:
    """Return the findings of the checks that failed the day as a whole. There are none if it passed."""
    return list(read_json(workspace.day(date, STEP) / "verdict.json")["failures"])


def failed_routes(workspace: Workspace, date: dt.date) -> list[str]:
    """Return the routes whose rides of this day are not learned from."""
    verdict = workspace.day(date, STEP) / "verdict.json"
    return list(read_json(verdict)["failed_routes"]) if verdict.exists() else []


def is_stray(workspace: Workspace, date: dt.date) -> bool:
    """Return whether the day has too few rides to be a day of data at all, or has not been judged."""
    verdict = workspace.day(date, STEP) / "verdict.json"
    return not verdict.exists() or bool(read_json(verdict)["is_stray"])


def usable_days(workspace: Workspace) -> list[dt.date]:
    """Return the days that passed their checks, and so may be learned from."""
    return [day for day in _judged_days(workspace) if not failures(workspace, day)]


def has_only_vehicles(workspace: Workspace) -> bool:
    """Return whether vehicle files are all that has ever come, so that plans must do without taps."""
    return not days_with_rows(workspace) and bool(days_with_positions(workspace))


def days_to_learn_from(workspace: Workspace) -> list[dt.date]:
    """Return the `usable_days`; or with no taps at all, the days on which vehicles were found on their trips.

    Of those, one with far fewer visits than is usual has only another day's spill, and is left out.
    """
    if not has_only_vehicles(workspace):
        return usable_days(workspace)
    visits = {day: read_summary(workspace, day)["visits"] for day in days_with_trips(workspace)}
    least = LEAST_VISITS_SHARE * median_high(visits.values() or [0])
    return [day for day, count in visits.items() if count >= least]


def missing_days(workspace: Workspace) -> list[dt.date]:
    """Return the dates with no rows between the first and last usable days, if their day type has a usable day."""
    now, calendar = workspace.local_date(), workspace.calendar
    usable = [day for day in usable_days(workspace) if day <= now] or usable_days(workspace)
    if not usable:
        return []
    usable_day_types = {calendar.day_type(day) for day in usable}
    present = set(days_with_rows(workspace))
    absent = [day for day in dates_between(usable[0], usable[-1]) if day not in present]
    return [day for day in absent if calendar.day_type(day) in usable_day_types]


def all_checks(workspace: Workspace) -> pl.DataFrame:
    """Return the `quality_checks` table: every stored check, and a warning for each missing day."""
    missing = [(day, MISSING_DAY, None, "warn", 0, 1, "no taps have come") for day in missing_days(workspace)]
    folders = [workspace.day(day, STEP) for day in _judged_days(workspace)]
    folders += [workspace.day(day, VEHICLE_STEP) for day in days_with_positions(workspace)]
    judged = [pl.read_parquet(folder / "checks.parquet", glob=False) for folder in folders if stamp_of(folder)]
    return pl.concat([*judged, pl.DataFrame(missing, SCHEMA, orient="row")]).sort("service_date", maintain_order=True)


def findings(workspace: Workspace, days: Sequence[dt.date], wanted: Sequence[str] = ("warn", "fail")) -> list[str]:
    """Return a sentence for each check of some days that has a wanted status.

    Args:
        wanted: The statuses to report, among `warn` and `fail`.
    """
    checks = all_checks(workspace).filter(
        pl.col("service_date").is_in(list(days)), pl.col("status").is_in(list(wanted))
    )
    sentences = []
    for date, name, route_id, status, *_, finding in checks.iter_rows():
        subject = f"{date}, route {route_id}" if route_id else str(date)
        sentences.append(f"{subject}: {finding} ({name}, {status}).")
    return sentences
