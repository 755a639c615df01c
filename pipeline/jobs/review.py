"""The `review` stage: what a version did on the street. The daily run reviews the versions in force."""

from pathlib import Path

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import derive, digest, read_json, remove, replacing, write_json
from pipeline.foundation.progress import log, step
from pipeline.inference.history import newest_data
from pipeline.jobs.review_days import LikeDays
from pipeline.matching.day import rides_stamp
from pipeline.publish.reports.figures import counted
from pipeline.publish.reports.review_page import write_review_page
from pipeline.publish.reviews import record
from pipeline.publish.reviews.estimates import LEAST_DAYS
from pipeline.publish.reviews.findings import compare_days, without_figures
from pipeline.publish.reviews.record import Review
from pipeline.publish.versions.folder import Version
from pipeline.quality.verdicts import failed_routes
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS


def review_version(workspace: Workspace, version: Version) -> tuple[Review, bool]:
    """Bring a version's review and its page up to date. Return the review, and whether it is a new one."""
    if version.manifest["kind"] != "timetable":
        raise InputError(f"{version.path}: this is a plan of shuttles, and only a timetable can be reviewed.")
    like_days, folder = LikeDays(workspace, version), record.review_folder(workspace, version)
    page = record.review_page(workspace, version)

    def build(draft: Path) -> None:
        with step(f"Reviewing {version.name}"):
            review = _review(like_days)
        write_json(draft / record.REVIEW_FILE, review.model_dump(mode="json"))
        review.rows().filter(review.outcome != "too_few_days").write_parquet(draft / record.ROWS_FILE)
        remove(page)

    is_new = derive(folder, _fingerprint(like_days), build)
    review = Review.model_validate(read_json(folder / record.REVIEW_FILE))
    if review.outcome != "too_few_days" and not page.exists():
        with replacing(page) as draft:
            write_review_page(draft, review, workspace.is_simulated)
    return review, is_new


def review_in_force(workspace: Workspace) -> list[str]:
    """Review every plan's versions in force, and log each alert. Return the alerts of the reviews that are new.

    A version that cannot be reviewed gets a warning, and stops nothing.
    """
    alerts, newest = [], newest_data(workspace)
    for plan in workspace.settings.plans:
        for version in record.versions_to_watch(workspace, plan, newest):
            try:
                review, is_new = review_version(workspace, version)
            except InputError as error:
                log.warning("Plan %s: %s could not be reviewed: %s", plan, version.name, error)
                continue
            if review.alert:
                log.warning("Plan %s: %s", plan, review.alert)
                alerts += [f"Plan {plan}: {review.alert}"] * is_new
    return alerts


def _fingerprint(like_days: LikeDays) -> str:
    """Return a hash of all that a review rests on. It takes no more than reading the days' stamps."""
    workspace = like_days.workspace
    days = [
        (day, rides_stamp(workspace, day), day in like_days.learnable, failed_routes(workspace, day))
        for day in like_days.earlier + like_days.later
    ]
    revisions = [REVISIONS[name] for name in ("buses", "passengers", "reviews")]
    return digest(revisions, days, workspace.settings.punctuality, workspace.settings.inference.model_dump())


def _review(like_days: LikeDays) -> Review:
    """Choose the days and compare them, or say why there are too few."""
    version, kind = like_days.version, like_days.day_type
    needs = f"A review needs {LEAST_DAYS} days before the version, and {LEAST_DAYS} that ran on it."
    recorded = f"{counted(len(like_days.later), kind)} from {version.dates[0]} on"
    if len(like_days.later) < LEAST_DAYS:
        return without_figures(version, f"Too few days so far: there are records of {recorded}. {needs}", [], [])
    if not like_days.change.changed_routes:
        why = "No day can be told to have run on this version, as it changes no trip's times."
        return without_figures(version, why, [], [])
    days = like_days.chosen()
    if len(days.since) < LEAST_DAYS:
        why = f"Too few days: of {recorded}, {len(days.since)} ran on this version. {needs}"
        return without_figures(version, why, days.before, days.since)
    if len(days.before) < LEAST_DAYS:
        why = f"Too few days: there are records of {counted(len(days.before), kind)} before this version. {needs}"
        return without_figures(version, why, days.before, days.since)
    return compare_days(like_days.workspace, version, days)
