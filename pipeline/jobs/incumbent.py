"""A new version against those already in force for its dates. This decides its promotion, and is no part of it."""

import datetime as dt
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from pipeline.foundation.files import derive, digest
from pipeline.foundation.progress import step
from pipeline.inference.history import Basis
from pipeline.jobs.problems import road_problem, unseen_journeys
from pipeline.publish.feeds.overlay import Overlay
from pipeline.publish.feeds.replacement import Replacement
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.promotions import Promotions
from pipeline.publish.versions.reading import version_service
from pipeline.scheduling.gate import Comparison, felt_in_words
from pipeline.scheduling.timetables.evaluator import Evaluator
from pipeline.scheduling.timetables.parameters import PlannerParameters
from pipeline.simulation.journeys import Journeys
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS


def unbeaten(workspace: Workspace, basis: Basis, parameters: PlannerParameters, version: Version) -> dict[dt.date, str]:
    """The dates of a version on which the one in force stays, each with the reason."""
    promotions, found = Promotions(version.path.parent), dict[dt.date, str]()
    rivals: dict[Version, list[dt.date]] = {}
    for date in version.dates:
        if date not in promotions.held and promotions.promoted.get(date, version.name) != version.name:
            rivals.setdefault(Version(promotions.folder / promotions.promoted[date]), []).append(date)

    @cache
    def ground() -> tuple[Evaluator, Journeys]:
        return Evaluator(road_problem(workspace, basis, parameters), parameters), unseen_journeys(workspace, basis)

    for rival, dates in rivals.items():
        if rival.exists and rival.manifest["kind"] == "timetable":
            note = workspace.store / "contests" / version.plan / rival.name
            evaluator = partial(_write_verdict, basis, ground, rival, version, dates[0])
            derive(note, digest(REVISIONS["solved"], version.name, dates[0]), evaluator)
            found |= dict.fromkeys(dates, reason) if (reason := (note / "verdict").read_text()) else {}
    return found


def _write_verdict(
    basis: Basis,
    ground: Callable[[], tuple[Evaluator, Journeys]],
    rival: Version,
    version: Version,
    date: dt.date,
    folder: Path,
) -> None:
    with step(f"Setting {version.name} against {rival.name}"):
        fits = (
            not Replacement(rival, basis.network)
            .applied(basis.network, Overlay(basis.network.calendar), date)
            .left_routes
        )
        (folder / "verdict").write_text(_why_it_stays(*ground(), rival, version) if fits else "")


def _why_it_stays(evaluator: Evaluator, unseen: Journeys, rival: Version, version: Version) -> str:
    """Nothing, if it is beaten, or no longer keeps the plan's rules and budget."""
    old, new = (evaluator.as_published(own.name, version_service(own, evaluator.problem)) for own in (rival, version))
    if evaluator.broken(old).keys() - evaluator.broken(new).keys():
        return ""
    scores = (evaluator.baseline.score(own.service, evaluator.costed_blocks(own), unseen) for own in (old, new))
    comparison = Comparison(evaluator.problem.network, *scores)
    if evaluator.parameters.displaces(comparison):
        return ""
    return f"it does no better than {rival.name}, which is in force: {felt_in_words(comparison.changes['felt_s'])}"
