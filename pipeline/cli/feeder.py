"""The commands for shared feeder buses."""

import gc
import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from pipeline.cli.options import Assignments, Out

commands = typer.Typer()

JOURNAL = "dispatch-journal.jsonl"


@commands.command(epilog="Example: taptable feeder orders/ --set seats=14 --out result")
def feeder(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Has stations, travel_times and orders tables.")],
    out: Out,
    solver: Annotated[str, typer.Option(metavar="NAME", help="best, tigar or adpt.")] = "best",
    unseen: Annotated[Path | None, typer.Option(metavar="ORDERS", help="Another day's orders, to score on.")] = None,
    assignments: Assignments = None,
) -> None:
    """Plan shared buses from riders' stations to a hub."""
    from pipeline.cli.console import print_version, showing_progress
    from pipeline.foundation.settings import parse_assignments
    from pipeline.shuttles.feeder.plan import plan_folder

    with showing_progress():
        version = plan_folder(folder, solver, parse_assignments(assignments or []), out, unseen)
    print_version(version)


@commands.command(epilog="Example: taptable dispatch orders/ < orders.jsonl > decisions.jsonl")
def dispatch(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Has stations and travel_times tables.")],
    journal: Annotated[
        Path | None, typer.Option(metavar="FILE", help=f"Keeps the promises made; by default, FOLDER/{JOURNAL}.")
    ] = None,
    assignments: Assignments = None,
) -> None:
    """Give each order a bus as it comes: JSON lines in, JSON lines out.

    An order has order_id, station_id and arrival_time, and may have booked_time. A line whose event is cancel,
    delay or position frees a seat, or says where a bus is.
    """
    from pipeline.foundation.errors import UsageError
    from pipeline.foundation.settings import parse_assignments
    from pipeline.shuttles.feeder.dispatch import OrderTaker
    from pipeline.shuttles.feeder.folder import read_area
    from pipeline.shuttles.feeder.journal import open_journal
    from pipeline.shuttles.feeder.parameters import ServiceParameters

    parameters = ServiceParameters.read(parse_assignments(assignments or []), "--set", UsageError)
    area = read_area(folder, parameters)
    with open_journal(journal or folder / JOURNAL) as kept:
        desk = OrderTaker(area, parameters, kept)
        gc.freeze()  # or a full collection of all that was imported would hold up some order
        print(f"Ready, with {len(desk.decided):,} earlier decisions from {kept.path}.", file=sys.stderr, flush=True)
        for answer in desk.answers(sys.stdin.buffer):
            print(json.dumps(answer), flush=True)
