"""The arguments that several commands take."""

import datetime as dt
from pathlib import Path
from typing import Annotated

import typer


def _date(text: str) -> dt.date:
    try:
        return dt.date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date such as 2026-03-09.") from None


def date_option(name: str, help_text: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(name, parser=_date, metavar="DATE", help=help_text)
    return option


Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The workspace.")]
ForDate = Annotated[dt.date, date_option("--for", "The service date to plan.")]
MaybeForDate = Annotated[dt.date | None, date_option("--for", "The service date to plan; by default, the next one.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a parameter. May be repeated.")
]
Out = Annotated[Path, typer.Option("--out", metavar="OUT", help="The folder to write the version to.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
OnePlan = Annotated[str | None, typer.Option("--plan", metavar="NAME", help="This plan alone.")]
