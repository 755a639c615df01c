"""The commands that make a workspace and run it."""

import datetime as dt
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer

from pipeline.cli.options import AsJson, Assignments, Folder, ForDate, Out, date_option
from pipeline.foundation.errors import InputError, UsageError

if TYPE_CHECKING:
    from pipeline.jobs.daily import Run
    from pipeline.jobs.plan_stage import Published

Date = TypeVar("Date", bound=dt.date | None)  # None stands for the next date

commands = typer.Typer()
CASES_PRINTED = 20  # of each objection; the report and the manifest have them all


@commands.command(epilog="Example: taptable demo mine --gtfs feed.zip")
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to make it.")] = Path("demo"),
    gtfs: Annotated[Path | None, typer.Option(metavar="FEED", help="Your own GTFS zip or folder.")] = None,
) -> None:
    """Simulate riders on a made-up town or on your own feed, and plan for them."""
    from pipeline.cli.console import showing_progress
    from pipeline.demo.summary import findings
    from pipeline.demo.workspace import date_to_plan, demo_workspace
    from pipeline.jobs import daily

    with showing_progress():
        workspace = demo_workspace(folder, gtfs)
        result = daily.run(workspace, date_to_plan(workspace), tell=_print_plan)
    if result.errors:
        raise InputError("\n".join(result.errors))
    made_up = "The timetable is yours, but its riders and traffic" if gtfs else "This town, its riders and its traffic"
    print(f"{made_up} are simulated. The plan for {result.service_date:%A %Y-%m-%d}:")
    print(*(f"  {line}" for line in findings(result.published)), sep="\n")
    print(f"Start with the timetable's report: {result.published[0].version.path / 'report.html'}")


@commands.command(epilog="Example: taptable init city --gtfs feed.zip --taps exports/")
def init(
    folder: Folder,
    gtfs: Annotated[str, typer.Option(metavar="FEED", help="Today's timetable: a GTFS zip, folder or address.")],
    taps: Annotated[Path | None, typer.Option(metavar="FOLDER", help="The folder that tap files come to.")] = None,
    vehicles: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="The folder that vehicle positions, or stop visits, come to.")
    ] = None,
) -> None:
    """Make a workspace, with a commented taptable.toml. It needs --taps, --vehicles or both."""
    from pipeline.cli.console import showing_progress
    from pipeline.jobs.init import create_workspace

    with showing_progress():
        create_workspace(folder, gtfs, taps, vehicles)
    print(f"Made {folder / 'taptable.toml'}. Look it over, then: taptable run {folder}")


@commands.command(epilog="Example: taptable record city --url https://example.org/vehicle-positions.pb")
def record(
    folder: Folder,
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="By default, the one in the settings.")
    ] = None,
    every_s: Annotated[
        str | None, typer.Option("--every", metavar="SECONDS", help="How often to ask; by default, every 15.")
    ] = None,
    key_header: Annotated[
        str | None, typer.Option(metavar="NAME", help="The header in which to send the key in TAPTABLE_RECORD_KEY.")
    ] = None,
) -> None:
    """Record a GTFS-Realtime address of vehicle positions into the vehicles folder, until it is stopped."""
    from pipeline.cli.console import showing_progress
    from pipeline.jobs.record import record_until_stopped, recorder_for
    from pipeline.workspace.folder import open_workspace

    recorder = recorder_for(open_workspace(folder), url, every_s, key_header)
    with showing_progress():
        record_until_stopped(recorder)
    print(f"Recorded {recorder.stored:,} snapshots.")


@commands.command(epilog="Example: taptable ingest city")
def ingest(folder: Folder) -> None:
    """Take in new and changed files, check them, and refresh the warehouse."""
    from pipeline.cli.console import showing_progress
    from pipeline.ingest.taps.days import totals
    from pipeline.jobs import daily
    from pipeline.matching.day import visit_totals
    from pipeline.quality.rejections import rejected_vehicle_rows
    from pipeline.workspace.folder import open_workspace

    workspace = open_workspace(folder)
    with showing_progress():
        faults = daily.ingest(workspace)
    days, rides, rejected = totals(workspace)
    if days or workspace.taps_folder:
        print(f"The workspace has {rides:,} rides and {rejected:,} rejected rows, of {days} days.")
    if workspace.vehicles_folder:
        visits, days = visit_totals(workspace)
        print(f"The vehicles made {visits:,} stop visits, on {days} days.")
        if reasons := rejected_vehicle_rows(workspace):
            counts = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items())
            print(f"Of their rows, {sum(reasons.values()):,} were rejected: {counts}.")
    for warning in daily.warnings_found(workspace):
        print(warning)
    if faults:
        raise typer.Exit(1)


@commands.command(epilog="Example: taptable forget city wrong-export.csv")
def forget(
    folder: Folder,
    name: Annotated[str, typer.Argument(metavar="FILE", help="Its name within its folder, as tap_files has it.")],
    dates: Annotated[
        list[dt.date] | None, date_option("--date", "Only its rows of this date. May be repeated.")
    ] = None,
    source: Annotated[
        Literal["taps", "vehicles"] | None, typer.Option(help="Its folder, if both have had that name.")
    ] = None,
) -> None:
    """Take a wrong file's rows out. They stay out until the file's content changes."""
    from pipeline.cli.console import showing_progress
    from pipeline.jobs import daily
    from pipeline.workspace.folder import open_workspace

    with showing_progress():
        taken = daily.forget(open_workspace(folder), name, dates or [], source)
    print(
        f"Took out {sum(taken.values()):,} rows of {name}"
        + (f", of {', '.join(map(str, sorted(taken)))}." if taken else ".")
    )


@commands.command(epilog="Example: taptable run city --for 2026-03-09 --set fleet=3200")
def run(
    folder: Folder,
    dates: Annotated[
        list[dt.date] | None, date_option("--for", "The service date to plan; by default, the next. May be repeated.")
    ] = None,
    plans: Annotated[
        list[str] | None, typer.Option("--plan", metavar="NAME", help="This plan alone. May be repeated.")
    ] = None,
    assignments: Assignments = None,
    as_json: AsJson = False,
) -> None:
    """Ingest, infer, plan a service date, score and publish.

    With --set the run is a what-if: it is published, and only a person promotes it.
    """
    from pipeline.cli.console import showing_progress
    from pipeline.foundation.settings import parse_assignments
    from pipeline.jobs import daily
    from pipeline.workspace.folder import open_workspace

    workspace = open_workspace(folder, parse_assignments(assignments or []))
    names, tell = list(dict.fromkeys(plans or [])), None if as_json else _print_plan
    with showing_progress():
        results, errors = _on_each_date(lambda date: daily.run(workspace, date, names, tell), dates or [None])
    _finish(results, errors, dates or [], as_json)


@commands.command(epilog="Example: taptable score city edited.xlsx --for 2026-03-09")
def score(
    folder: Folder,
    timetable: Annotated[Path, typer.Argument(help="A GTFS zip or folder, or a version's edited timetables.xlsx.")],
    dates: Annotated[list[dt.date], date_option("--for", "The service date to score it on. May be repeated.")],
    plan: Annotated[str, typer.Option(metavar="NAME", help="The plan whose rules and budget apply.")] = "default",
    assignments: Assignments = None,
    as_json: AsJson = False,
) -> None:
    """Score anybody's timetable, and publish it as a what-if."""
    from pipeline.cli.console import showing_progress
    from pipeline.foundation.settings import parse_assignments
    from pipeline.jobs.score import score_timetable
    from pipeline.workspace.folder import open_workspace

    workspace = open_workspace(folder, parse_assignments(assignments or []))
    with showing_progress():
        results, errors = _on_each_date(lambda date: score_timetable(workspace, timetable, date, plan), dates)
    for result in [] if as_json else results:
        _print_plan(result.published[0])
        _print_cases(result.published[0])
    _finish(results, errors, dates, as_json)


def _on_each_date(job: Callable[[Date], "Run"], dates: Sequence[Date]) -> tuple[list["Run"], list[str]]:
    """Do a job for each date, and return the results and all the errors. A date that fails stops no other.

    The earliest goes first, since a plan starts from the one before it.
    """
    results, errors = [], []
    for date in sorted(set(dates), key=str):
        try:
            results.append(job(date))
            faults = results[-1].errors
        except UsageError:
            raise
        except InputError as error:
            faults = [str(error)]
        errors += [f"For {date}: {fault}" if len(set(dates)) > 1 else fault for fault in faults]
    return results, errors


def _print_cases(published: "Published") -> None:
    """Print the trips that each objection to a version is about."""
    from pipeline.publish.reports.cases import case_in_words

    for objection in published.version.manifest.get("cases", []):
        cases = objection["trips"]
        print(f"{objection['reason']}:", *(f"  {case_in_words(case)}" for case in cases[:CASES_PRINTED]), sep="\n")
        if len(cases) > CASES_PRINTED:
            print(f"  {len(cases) - CASES_PRINTED:,} more are in the report, and under `cases` in manifest.json.")


@commands.command(epilog="Example: taptable accept city 2026-03-09 --routes 7,12")
def accept(
    folder: Folder,
    version: Annotated[str, typer.Argument(metavar="VERSION", help="Its name, or a date that it is promoted for.")],
    routes: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Take every change of these routes, by route_id.")
    ] = None,
    changes: Annotated[
        list[str] | None, typer.Option(metavar="ID,ID", help="Take these changes, as its changes.csv has them.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Publish a what-if with only some of a version's changes, blocked and scored afresh.

    With neither --routes nor --changes, it takes them all.
    """
    from pipeline.cli.console import showing_progress
    from pipeline.jobs.accept import accept_changes
    from pipeline.workspace.folder import open_workspace

    route_ids, change_ids = (
        [name.strip() for text in given for name in text.split(",")] if given else None for given in (routes, changes)
    )
    with showing_progress():
        result = accept_changes(open_workspace(folder), version, route_ids, change_ids)
    if not as_json:
        _print_plan(result.published[0])
    _finish([result], result.errors, [result.service_date], as_json)


def _print_plan(published: "Published") -> None:
    from pipeline.cli.console import print_version

    version, reason, what_holds, is_settled, warnings = published
    scored_on = version.manifest.get("day_scored_on")
    print(f"Plan {version.plan}, version {version.name}" + (f", scored on {scored_on}" if scored_on else ""))
    if reason:
        print_version(version, f"{'Nothing needs to change. ' * is_settled}Not promoted: {reason}. {what_holds}")
    else:
        print_version(
            version,
            "Promoted." + f" It applies from {version.dates[0]} to {version.dates[-1]}." * (len(version.dates) > 1),
        )
    for warning in warnings:
        print(f"{warning} taptable promote --withdraw goes back to the agency's timetable.")
    print()


def _finish(results: Sequence["Run"], errors: Sequence[str], dates: Sequence[dt.date], as_json: bool) -> None:
    """Print the results as JSON if that is asked for, and then raise any errors.

    Args:
        dates: Those that were asked for. The JSON is one date's object, or for several a list of them.
    """
    made = [{"service_date": str(run.service_date), "plans": run.summary()} for run in results if run.published]
    if as_json and made:
        print(json.dumps(made if len(set(dates)) > 1 else made[0]))
    if errors:
        raise InputError("\n".join(errors))


@commands.command(epilog="Example: taptable solve feed.zip riders.csv --for 2026-03-09 --solver greedy --out result")
def solve(
    feed: Annotated[Path, typer.Argument(help="A GTFS zip or folder.")],
    passengers: Annotated[Path, typer.Argument(help="A table of origin, destination and arrival_s.")],
    date: ForDate,
    solver: Annotated[str, typer.Option(metavar="NAME", help="Such as replan, line, greedy or sequence.")],
    out: Out,
    assignments: Assignments = None,
) -> None:
    """Run one solver on given riders and the feed's running times."""
    from pipeline.cli.console import print_version, showing_progress
    from pipeline.foundation.settings import parse_assignments
    from pipeline.jobs.solve import solve_given

    settings = parse_assignments(assignments or [])
    if settings.get("solver", solver) != solver:
        raise UsageError("--set solver and --solver name different solvers; give only --solver.")
    with showing_progress():
        version = solve_given(feed, passengers, date, settings | {"solver": solver}, out)
    print_version(version)


@commands.command(epilog="Example: taptable airflow city -- dags list")
def airflow(
    folder: Folder,
    arguments: Annotated[list[str] | None, typer.Argument(metavar="[-- ARGS]", help="Airflow's own command.")] = None,
) -> None:
    """Start a local Airflow for the workspace, or run Airflow's own command."""
    from pipeline.cli.console import showing_progress
    from pipeline.orchestration.local import become_airflow, serve
    from pipeline.workspace.folder import open_workspace

    def announce(address: str, user: str, passwords: Path) -> None:
        print(f"Airflow is at {address}\nLog in as {user}, with the password in {passwords}\nStop it with Ctrl-C.")
        sys.stdout.flush()

    workspace = open_workspace(folder)
    if arguments:
        become_airflow(workspace, arguments)
    with showing_progress():
        serve(workspace, announce)
