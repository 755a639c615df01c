"""The command that plans school shuttles."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli.options import Assignments, ForDate, Out

commands = typer.Typer()


@commands.command(epilog="Example: taptable school traces --for 2026-03-09 --set bell=08:15 --out shuttles")
def school(
    folder: Annotated[Path, typer.Argument(help="A folder with fixes.csv, roads.osm.pbf and gtfs.zip.")],
    date: ForDate,
    out: Out,
    solver: Annotated[str, typer.Option(metavar="NAME", help="best, tabu or greedy.")] = "best",
    assignments: Assignments = None,
) -> None:
    """Plan school shuttles from students' location traces.

    Homes are written to OUT/private/, which only you can read. The rest of OUT can be handed on.
    """
    from pipeline.cli.console import print_version, showing_progress
    from pipeline.foundation.settings import parse_assignments
    from pipeline.shuttles.school.plan import plan_folder

    with showing_progress():
        version = plan_folder(folder, date, solver, parse_assignments(assignments or []), out)
    print_version(version)
