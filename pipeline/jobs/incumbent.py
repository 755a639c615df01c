"""Sets a new version against the incumbents: the versions that are in force on its dates."""

import datetime as dt
from functools import partial
from pathlib import Path

from pipeline.foundation.files import derive, digest
from pipeline.foundation.progress import step
from pipeline.inference.stored_model import StoredModel
from pipeline.jobs.models import kept_back_model, learned_model
from pipeline.publish.feeds.overlay import Overlay
from pipeline.publish.feeds.replacement import Replacement
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.promotions import Promotions
from pipeline.publish.versions.reading import version_service
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.gate import displaces, felt_in_words, policy_of
from pipeline.scheduling.outcome import compare
from pipeline.scheduling.parameters import Parameters
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS


def unbeaten(workspace: Workspace, stored: StoredModel, parameters: Parameters, version: Version) -> dict[dt.date, str]:
    """The dates of a version on which the one in force stays, each with the reason."""
    promotions, reasons = Promotions(version.path.parent), dict[dt.date, str]()
    incumbents: dict[Version, list[dt.date]] = {}
    for date in version.dates:
        if date not in promotions.held and promotions.promoted.get(date, version.name) != version.name:
            incumbents.setdefault(Version(promotions.folder / promotions.promoted[date]), []).append(date)
    for incumbent, dates in incumbents.items():
        if incumbent.exists and incumbent.manifest["kind"] == "timetable":
            note = workspace.store / "contests" / version.plan / incumbent.name
            write = partial(_write_verdict, stored, parameters, incumbent, version, dates[0])
            derive(note, digest(REVISIONS["solved"], version.name, dates[0]), write)
            reasons |= dict.fromkeys(dates, reason) if (reason := (note / "verdict").read_text()) else {}
    return reasons


def _write_verdict(
    stored: StoredModel, parameters: Parameters, incumbent: Version, version: Version, date: dt.date, folder: Path
) -> None:
    network = stored.network
    with step(f"Setting {version.name} against {incumbent.name}"):
        left_routes = Replacement(incumbent, network).applied(network, Overlay(network.calendar), date).left_routes
        (folder / "verdict").write_text("" if left_routes else _why_it_stays(stored, parameters, incumbent, version))


def _why_it_stays(stored: StoredModel, parameters: Parameters, incumbent: Version, version: Version) -> str:
    """Return why the version in force should stay, or an empty string if the new one should replace it."""
    baseline = baseline_of(parameters.problem(learned_model(stored, version.dates[0])), parameters)
    old, new = (
        baseline.as_published(version_service(side, baseline.problem), side.name) for side in (incumbent, version)
    )
    if baseline.broken_rules(old).keys() - baseline.broken_rules(new).keys():
        return ""
    comparison = compare(kept_back_model(stored, version.dates[0]), old, new, baseline)
    if displaces(comparison, policy_of(baseline)):
        return ""
    return f"it does no better than {incumbent.name}, which is in force: {felt_in_words(comparison.changes['felt_s'])}"
