"""The commands that ask questions of a workspace."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli.options import AsJson, Assignments, Folder, MaybeForDate, OnePlan
from pipeline.foundation.errors import UsageError

commands = typer.Typer()
ROWS_SHOWN, DIGITS_SHOWN = 200, 9


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    PARQUET = "parquet"


@commands.command(epilog='Example: taptable sql city "FROM longest_waits LIMIT 10"')
def sql(
    folder: Folder,
    query: Annotated[str, typer.Argument(help="One query in DuckDB's SQL.")],
    form: Annotated[Format | None, typer.Option("--format", help="By default a table, or what --out ends in.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the rows here.")] = None,
) -> None:
    """Query the warehouse, read-only."""
    import polars as pl

    from pipeline.cli.console import print_table
    from pipeline.foundation.files import replacing
    from pipeline.jobs.query import queried
    from pipeline.workspace.folder import open_workspace

    if out and not form and out.suffix.lower() not in (".csv", ".parquet"):
        raise UsageError(f"--out {out}: give a name that ends in .csv or .parquet, or say which with --format.")
    form = form or (Format(out.suffix.lower()[1:]) if out else Format.TABLE)
    if (form is Format.PARQUET and not out) or (form is Format.TABLE and out):
        raise UsageError("Parquet needs --out FILE, and a table cannot have it.")
    with queried(open_workspace(folder), query) as rows:
        if out:
            with replacing(out.resolve()) as draft:
                (rows.write_parquet if form is Format.PARQUET else rows.write_csv)(str(draft))
        elif form is Format.CSV:
            pl.DataFrame(rows.select("COLUMNS(*)::VARCHAR").to_arrow_table()).write_csv(sys.stdout.buffer)
        else:
            shown = rows.limit(ROWS_SHOWN + 1).select("COLUMNS(*)::VARCHAR").fetchall()
            is_float = [str(kind) in ("DOUBLE", "FLOAT") for kind in rows.types]
            cells = (
                [
                    f"{float(cell):.{DIGITS_SHOWN}g}" if cell and rounds else cell
                    for cell, rounds in zip(row, is_float, strict=True)
                ]
                for row in shown[:ROWS_SHOWN]
            )
            print_table(rows.columns, cells, numbers_from=len(rows.columns))
            if len(shown) > ROWS_SHOWN:
                print(f"Only the first {ROWS_SHOWN} rows are shown; --format csv gives them all.", file=sys.stderr)


def _numbers(texts: list[str] | None, option: str) -> list[int]:
    """Each is a number, a list with commas, or FIRST:LAST:STEP."""
    numbers: list[int] = []
    try:
        for part in ",".join(texts).split(",") if texts else ():
            first, *rest = map(int, part.split(":"))
            numbers += range(first, rest[0] + 1, rest[1]) if rest else [first]
    except (ValueError, IndexError):
        raise UsageError(f"{option} takes whole numbers, such as 80,100,120 or 80:120:20.") from None
    return sorted(set(numbers))


@commands.command(epilog="Example: taptable compare city --solver replan,sequence --fleet 2400:4000:400 --served 0.8")
def compare(
    folder: Folder,
    solver: Annotated[
        list[str] | None, typer.Option(metavar="NAME,...", help="By default replan and sequence.")
    ] = None,
    fleet: Annotated[list[str] | None, typer.Option(metavar="N,...", help="Fleets to try, or FIRST:LAST:STEP.")] = None,
    threshold: Annotated[list[str] | None, typer.Option(metavar="SECONDS,...", help="Thresholds to try.")] = None,
    budget: Annotated[
        list[str] | None,
        typer.Option(metavar="PERCENT,...", help="Shares of today's buses and bus hours for replan to try."),
    ] = None,
    served: Annotated[float, typer.Option(min=0, max=1, metavar="SHARE", help="Say how many buses serve this.")] = 0.8,
    date: MaybeForDate = None,
    assignments: Assignments = None,
) -> None:
    """Score solvers side by side, on a day that none of them saw.

    With no solver, fleet or threshold, it shows what 5% more or less would buy.
    """
    from pipeline.cli.console import print_table, showing_progress
    from pipeline.foundation.settings import parse_assignments
    from pipeline.jobs.compare import buses_for, compare_solvers, what_budgets_buy
    from pipeline.publish.reports.comparison_page import comparison_rows
    from pipeline.workspace.folder import open_workspace

    solvers = ",".join(solver or ["replan", "sequence"]).split(",")
    ranges = _numbers(fleet, "--fleet"), _numbers(threshold, "--threshold")
    percents = _numbers(budget or ([] if solver or fleet or threshold else ["95:105:5"]), "--budget")
    if budget and (fleet or "replan" not in solvers or min(percents, default=0) < 1):
        raise UsageError(
            "--budget takes percentages over 0, needs replan among the solvers, and cannot go with --fleet."
        )
    workspace = open_workspace(folder, parse_assignments(assignments or []))
    with showing_progress():
        table, chart = compare_solvers(workspace, solvers, *ranges, date, [percent / 100 for percent in percents])
    rows = comparison_rows(table.drop_nulls("fleet"))
    print_table(rows.columns, rows.iter_rows())
    for name, limit, note in table.drop_nulls("note").select("solver", "fleet_limit", "note").iter_rows():
        print(f"No plan from {name}{f' with {limit} buses' if limit else ''}: {note}")
    print("", *what_budgets_buy(table), *buses_for(table, served), f"Chart: {chart}", sep="\n")


@commands.command(epilog="Example: taptable diff city 2026-03-09-5c506d7acb 2026-03-10-0be41c77d2")
def diff(
    folder: Folder,
    first: Annotated[str, typer.Argument(metavar="VERSION", help="Alone, it is set against today's timetable.")],
    second: Annotated[str | None, typer.Argument(metavar="[LATER]", help="The version to go to.")] = None,
    plan: OnePlan = None,
    as_json: AsJson = False,
) -> None:
    """Show how the scores differ, and the trips of each route.

    A date stands for the version that is promoted for it.
    """
    from pipeline.cli.console import print_table
    from pipeline.publish.versions.differences import FATES, changed_routes, route_differences, scores_beside, trip_rows
    from pipeline.publish.versions.promotions import version_in_force
    from pipeline.workspace.folder import open_workspace

    workspace = open_workspace(folder)
    version = version_in_force(workspace, second or first, plan)
    earlier = version_in_force(workspace, first, plan) if second else None
    if earlier:
        before = earlier.trips()
    else:
        before = trip_rows(workspace.network, workspace.network.service_on(version.dates[0]))
    routes = route_differences(before, version.trips())
    if as_json:
        print(routes.write_json())
        return
    scores, changed = scores_beside(earlier, version), changed_routes(routes)
    print_table(scores.columns, scores.iter_rows())
    print()
    if changed.height:
        print_table(changed.columns, changed.iter_rows())
    totals = ", ".join(f"{routes[fate].sum():,} trips {fate}" for fate in FATES)
    print(f"{changed.height} of {routes.height} routes differ: {totals}.")
