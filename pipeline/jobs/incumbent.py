"""Judges the incumbents, the versions that are in force when a new one is made, on the newest day kept back."""

import datetime as dt
from pathlib import Path
from typing import NamedTuple

from pipeline.foundation.files import derive, digest, read_json, write_json
from pipeline.foundation.progress import step
from pipeline.inference.stored_model import StoredModel
from pipeline.jobs.models import kept_back_model, learned_model
from pipeline.publish.feeds.overlay import Overlay
from pipeline.publish.feeds.replacement import Replacement
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.promotions import Promotions
from pipeline.publish.versions.reading import version_service
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.comparison import Comparison
from pipeline.scheduling.evaluation import evaluate
from pipeline.scheduling.gate import displaces, gain_in_words, harms, loss_of_punctuality, policy_for
from pipeline.scheduling.parameters import Parameters
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS


class Verdict(NamedTuple):
    """What is found of one incumbent. With neither sentence, the new version may replace it."""

    stays_because: str | None = None  # why the new version is not worth putting in its place
    warning: str | None = None  # how it is now worse than the agency's own timetable


def judge_incumbents(
    workspace: Workspace, stored: StoredModel, parameters: Parameters, version: Version
) -> dict[dt.date, Verdict]:
    """Return a verdict for each date on which another timetable is in force: the new version's dates, and the run's.

    The two differ if the new version is for a later sign-up. Today's incumbent is then checked only for harm.

    Args:
        stored: The model that the new version was made from.
        parameters: Those of its plan.
    """
    promotions, verdicts = Promotions(version.path.parent), dict[dt.date, Verdict]()
    dates_by_incumbent: dict[Version, list[dt.date]] = {}
    for date in dict.fromkeys([*version.dates, stored.index.date]):
        if promotions.promoted.get(date, version.name) != version.name:
            dates_by_incumbent.setdefault(Version(promotions.folder / promotions.promoted[date]), []).append(date)
    for incumbent, dates in dates_by_incumbent.items():
        if incumbent.exists and incumbent.manifest["kind"] == "timetable":
            verdicts |= dict.fromkeys(
                dates, _stored_verdict(workspace, stored, parameters, incumbent, version, dates[0])
            )
    return verdicts


def _stored_verdict(
    workspace: Workspace,
    stored: StoredModel,
    parameters: Parameters,
    incumbent: Version,
    version: Version,
    date: dt.date,
) -> Verdict:
    """Return the verdict on an incumbent that is in force on a date. It is worked out once for each new version."""

    def write(folder: Path) -> None:
        network = stored.network
        with step(f"Setting {version.name} against {incumbent.name}"):
            left_routes = Replacement(incumbent, network).applied(network, Overlay(network.calendar), date).left_routes
            # An incumbent that no longer fits the input feed on some route cannot be scored, and gives way.
            verdict = Verdict() if left_routes else _verdict(stored, parameters, incumbent, version, date)
        write_json(folder / "verdict.json", verdict._asdict())

    note = workspace.store / "contests" / version.plan / incumbent.name
    derive(note, digest(REVISIONS["solved"], stored.index.fingerprint, version.name, date), write)
    return Verdict(**read_json(note / "verdict.json"))


def _verdict(
    stored: StoredModel, parameters: Parameters, incumbent: Version, version: Version, date: dt.date
) -> Verdict:
    """Score an incumbent against the agency's timetable, and then against a new version that has passed the gate.

    It gives way, whatever its scores beside the new one, if it does harm or breaks a rule that the new one keeps.
    """
    baseline = baseline_of(parameters.problem(learned_model(stored, date)), parameters)
    model = kept_back_model(stored, date)
    policy = policy_for(baseline)
    old = baseline.as_published(version_service(incumbent, baseline.problem), incumbent.name)
    old_scores = evaluate(model, old, baseline)
    against_today = Comparison(stored.network, evaluate(model, baseline.today, baseline), old_scores)
    if reasons := "; ".join(
        objection.reason for objection in [*harms(against_today, policy), *loss_of_punctuality(against_today)]
    ):
        day = stored.index.history.scored_on
        return Verdict(warning=f"{incumbent.name} is in force, and on the records of {day} {reasons}.")
    has_challenger = date in version.dates and not version.objections
    if not has_challenger or _was_planned_out_of_turn(incumbent, version):
        return Verdict()

    new = baseline.as_published(version_service(version, baseline.problem), version.name)
    if baseline.broken_rules(old).keys() - baseline.broken_rules(new).keys():
        return Verdict()
    comparison = Comparison(stored.network, old_scores, evaluate(model, new, baseline))
    if displaces(comparison, policy):
        return Verdict()
    gain = gain_in_words(comparison, policy)
    return Verdict(stays_because=f"it does no better than {incumbent.name}, which is in force: {gain}")


def _was_planned_out_of_turn(incumbent: Version, version: Version) -> bool:
    """Return whether an incumbent is for the same date, and started from a plan that no longer comes before it.

    That happens when the run for the newest taps overtakes a backfill. The version that follows on from the day before
    then takes its place, so that the order of the runs does not matter.
    """
    is_same_date = incumbent.dates[0] == version.dates[0]
    return is_same_date and incumbent.manifest.get("starting_plan") != version.manifest["starting_plan"]
