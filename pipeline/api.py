"""The command line's jobs, for a notebook. Each raises InputError where the command would exit 1."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa

from pipeline.foundation.errors import InputError, UsageError
from pipeline.jobs import daily
from pipeline.jobs.accept import accept_changes
from pipeline.jobs.compare import compare_solvers
from pipeline.jobs.init import create_workspace
from pipeline.jobs.query import queried
from pipeline.jobs.score import score_timetable
from pipeline.jobs.solve import solve_given
from pipeline.quality.verdicts import all_checks
from pipeline.workspace.folder import open_workspace

Place = str | PathLike[str]
ARGUMENTS = {"set": "settings", "solver": "solvers"}


@contextmanager
def _without_flags() -> Iterator[None]:
    """An error that names a command's flag names the function's argument instead."""
    try:
        yield
    except UsageError as error:
        raise InputError(re.sub(r"^--(set|solver)\b", lambda flag: ARGUMENTS[flag[1]], str(error))) from None


def _date(date: dt.date | str) -> dt.date:
    try:
        return dt.date.fromisoformat(str(date)[:10])
    except ValueError:
        raise InputError(f"{date!r} is not a date such as 2026-03-09.") from None


def init(folder: Place, *, gtfs: Place, taps: Place | None = None, vehicles: Place | None = None) -> None:
    """Make a workspace, with a folder of `taps`, one of `vehicles` (positions or stop visits), or both.

    `gtfs` is a path, or an http(s) address.
    """
    create_workspace(
        Path(folder), fspath(gtfs), Path(taps) if taps is not None else None, Path(vehicles) if vehicles else None
    )


def ingest_taps(folder: Place) -> pl.DataFrame:
    """Take in new and changed files, and return `quality_checks`.

    It takes in all that it can before it raises for a refused file or a day that now fails.
    """
    workspace = open_workspace(Path(folder))
    if faults := daily.ingest(workspace):
        raise InputError("\n".join(faults))
    return all_checks(workspace)


@_without_flags()
def run(
    folder: Place,
    *,
    date: dt.date | str | None = None,
    plan: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """The main job. Returns `service_date`, `plan`, `version`, `path` and `promoted` for each plan.

    With `settings` it is a what-if, as with `--set`.
    """
    return _rows(
        daily.run(open_workspace(Path(folder), settings), _date(date) if date else None, [plan] if plan else [])
    )


@_without_flags()
def score(
    folder: Place,
    timetable: Place,
    *,
    date: dt.date | str,
    plan: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Score a GTFS feed, or a version's edited workbook, and publish it as a what-if. Returns what `run` does."""
    return _rows(
        score_timetable(open_workspace(Path(folder), settings), Path(timetable), _date(date), plan or "default")
    )


def accept(
    folder: Place, version: str, *, routes: Sequence[str] | None = None, changes: Sequence[str] | None = None
) -> pl.DataFrame:
    """Publish a what-if with only some of a version's changes, blocked and scored afresh. Returns what `run` does.

    Args:
        version: Its name, or a date that it is promoted for.
        routes: The ids of routes, all of whose changes are taken.
        changes: The ids of other changes, as in its changes.csv. With neither list, every change is taken.
    """
    return _rows(accept_changes(open_workspace(Path(folder)), str(version), _ids(routes), _ids(changes)))


def _ids(given: Sequence[str] | None) -> list[str] | None:
    """Return ids as a list of text. They may also be given as one text with commas, as to a command."""
    if given is None:
        return None
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else [str(name) for name in given]


def _rows(result: daily.Run) -> pl.DataFrame:
    if result.errors:
        raise InputError("\n".join(result.errors))
    return pl.DataFrame(result.summary()).select(pl.lit(result.service_date).alias("service_date"), pl.all())


@_without_flags()
def solve(
    feed: Place,
    passengers: Place | pl.DataFrame | pa.Table,
    *,
    date: dt.date | str,
    solver: str,
    out: Place,
    settings: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """One solver on riders with `origin`, `destination` and `arrival_s`. Returns the scorecard."""
    riders = Path(passengers) if isinstance(passengers, str | PathLike) else pl.DataFrame(passengers)
    version = solve_given(Path(feed), riders, _date(date), {**(settings or {}), "solver": solver}, Path(out))
    return pl.DataFrame([{"timetable": side} | scores for side, scores in version.manifest["scorecard"].items()])


@_without_flags()
def compare(
    folder: Place,
    solvers: Sequence[str],
    *,
    fleets: Sequence[int] = (),
    thresholds_s: Sequence[int] = (),
    date: dt.date | str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> pl.DataFrame:
    """Score solvers side by side. Returns the rows that it adds to `comparisons`."""
    workspace = open_workspace(Path(folder), settings)
    return compare_solvers(workspace, solvers, list(fleets), list(thresholds_s), _date(date) if date else None).table


def review(folder: Place, version: str, *, plan: str | None = None) -> pl.DataFrame:
    """Take in what is waiting, and say what a version did on the street. Returns its rows of `reviews`.

    With too few days the `outcome` says so, and the rows have only the network's forecasts.
    """
    found, _ = daily.review(open_workspace(Path(folder)), str(version), plan)
    return found.rows()


def query(folder: Place, sql: str) -> pl.DataFrame:
    """One read-only query of the warehouse."""
    with queried(open_workspace(Path(folder)), sql) as rows:
        return pl.DataFrame(rows.to_arrow_table())
