"""The commands that watch a workspace and decide what goes out."""

import datetime as dt
import json
from typing import Annotated

import typer

from pipeline.cli.options import AsJson, Folder, OnePlan, date_option
from pipeline.foundation.errors import InputError, UsageError

commands = typer.Typer()


@commands.command(epilog="Example: taptable status city --json")
def status(folder: Folder, as_json: AsJson = False) -> None:
    """Say how the data and the plans are doing, and write the quality report.

    Exits 1 if the data are stale, a file is refused, or a check failed in the last seven days of data.
    """
    from pipeline.foundation.files import locked, replacing
    from pipeline.jobs.status import status_of
    from pipeline.publish.reports.quality_page import write_quality_report
    from pipeline.workspace.folder import open_workspace

    workspace = open_workspace(folder)
    found = status_of(workspace, dt.datetime.now(dt.UTC))
    report = workspace.root / "quality.html"
    with locked(workspace.store / "status"), replacing(report) as draft:
        write_quality_report(draft, workspace, found.findings(), found.facts(), found.state == "fail")
    if as_json:
        print(json.dumps(found.model_dump(mode="json") | {"report": str(report)}))
    else:
        print(*found.findings(), *found.facts(), f"Quality report: {report}", sep="\n")
    raise typer.Exit(found.state == "fail")


@commands.command(epilog="Example: taptable versions city --log")
def versions(
    folder: Folder,
    plan: OnePlan = None,
    log: Annotated[bool, typer.Option("--log", help="List the decisions, and not the versions.")] = False,
    as_json: AsJson = False,
) -> None:
    """List the published versions, and which are promoted."""
    from pipeline.cli.console import print_table
    from pipeline.publish.versions import listing
    from pipeline.publish.versions.folder import all_versions
    from pipeline.workspace.folder import open_workspace

    listed = [version for version in all_versions(open_workspace(folder)) if plan in (None, version.plan)]
    rows = listing.decision_rows(listed) if log else listing.version_rows(listed)
    if as_json:
        print(json.dumps(rows))
    elif rows:
        words = [listing.decision_in_words(row) if log else listing.version_in_words(row) for row in rows]
        headers = [name for name in words[0] if log or name == "Settings" or any(row[name] for row in words)]
        print_table(headers, ([row[name] for name in headers] for row in words), numbers_from=len(headers))
    else:
        print("No version has been published.")


@commands.command(epilog="Example: taptable promote city 2026-03-09-5c506d7acb")
def promote(
    folder: Folder,
    version: Annotated[str | None, typer.Argument(help="The version to promote, or to roll back to.")] = None,
    plan: OnePlan = None,
    withdraw: Annotated[dt.date | None, date_option("--withdraw", "Go back to the input feed for a date.")] = None,
    lift: Annotated[dt.date | None, date_option("--lift", "Let runs promote for a date again.")] = None,
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="For the log.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Promote a version that failed the gate.")] = False,
) -> None:
    """Promote a version, or roll back. The choice holds for its dates until it is lifted."""
    from pipeline.cli.console import showing_progress
    from pipeline.jobs import stages
    from pipeline.publish.versions import promotions
    from pipeline.publish.versions.folder import find_version
    from pipeline.workspace.folder import open_workspace

    if sum(map(bool, (version, withdraw, lift))) != 1:
        raise UsageError("give a version, --withdraw DATE or --lift DATE, and only one of them.")
    workspace = open_workspace(folder)
    _ = workspace.calendar  # a feed that cannot be read must stop it before anything is decided
    plan_folder = workspace.schedules / (plan or "default")
    if version:
        chosen = find_version(workspace, version, plan)
        promotions.promote_by_hand(chosen, reason, force)
        done = f"{chosen.name} is promoted. No run replaces it until you --lift {chosen.dates[0]}."
    elif withdraw:
        promotions.withdraw(plan_folder, withdraw, reason)
        done = f"The input feed's timetable runs on {withdraw}, until this is lifted."
    elif lift:
        promotions.lift(plan_folder, lift, reason)
        done = f"The next run may promote for {lift} again."
    with showing_progress():
        faults = stages.publish(workspace)
    if faults:
        raise InputError("\n".join(["The decision is recorded, and is not handed on yet.", *faults]))
    print(done)


@commands.command(epilog="Example: taptable prune city --dry-run")
def prune(
    folder: Folder,
    keep_days: Annotated[int, typer.Option(min=0, metavar="N", help="Also keep those of the last N days of data.")] = 0,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list them.")] = False,
) -> None:
    """Delete old versions that nothing rests on."""
    from pipeline.cli.console import showing_progress
    from pipeline.jobs import prune as pruning
    from pipeline.workspace.folder import open_workspace

    with showing_progress():
        pruned = pruning.prune(open_workspace(folder), keep_days, dry_run)
    for path in pruned:
        print(f"{path.parent.name}/{path.name}")
    print(f"{len(pruned):,} versions {'would be' if dry_run else 'were'} deleted.")
