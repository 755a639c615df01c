"""The command that says what a version did on the street."""

import json
from typing import Annotated

import typer

from pipeline.cli.options import AsJson, Folder, OnePlan

commands = typer.Typer()


@commands.command(epilog="Example: taptable review city 2026-03-09-5c506d7acb")
def review(
    folder: Folder,
    name: Annotated[str, typer.Argument(metavar="VERSION", help="A date stands for the one that is promoted for it.")],
    plan: OnePlan = None,
    as_json: AsJson = False,
) -> None:
    """Take in what is waiting, and set the days before a version beside those that ran on it."""
    from pipeline.cli.console import print_table, showing_progress
    from pipeline.jobs import daily
    from pipeline.publish.reports.review_page import network_table, route_table
    from pipeline.workspace.folder import open_workspace

    with showing_progress():
        found, page = daily.review(open_workspace(folder), name, plan)
    if as_json:
        print(json.dumps(found.as_json() | {"page": page and str(page)}, indent=2))
        return
    print(found.summary, *found.notes, sep="\n")
    if page:
        routes = route_table(found, "on_time_share").rename({"Route": "On time, by route"})
        for table in (network_table(found), routes):
            print()
            print_table(table.columns, table.iter_rows())
        print(f"Page: {page}")
