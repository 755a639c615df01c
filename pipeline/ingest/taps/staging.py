"""Stages a tap file: its rows are typed, pseudonymised and split by service date."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path

import polars as pl

from pipeline.foundation.database import connect
from pipeline.foundation.files import digest
from pipeline.foundation.progress import log
from pipeline.ingest.ledger import Ledger, Parsed
from pipeline.ingest.service_days import service_dates
from pipeline.ingest.sharing import is_of_taps, is_of_vehicles
from pipeline.ingest.taps.reader import read_taps
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS


def tap_ledger(workspace: Workspace) -> Ledger:
    """Return the ledger of the taps folder."""
    settings = workspace.settings.taps.model_dump(exclude={"stop_ids", "route_ids"}, exclude_defaults=True)
    reading = digest(REVISIONS["staged"], settings, workspace.feed.time_zone)[:16]
    return Ledger(
        workspace=workspace,
        find_source=lambda: workspace.taps_folder or workspace.store / "no-folder",
        home=workspace.store,
        reading=reading,
        time_column="board_at",
        parse=partial(_parsed, workspace),
        is_anothers=lambda path: not is_of_taps(workspace, path),
    )


@contextmanager
def _parsed(workspace: Workspace, path: Path, name: str) -> Iterator[Parsed]:
    """Read a tap file into a database, hash its cards and date its rows. They can be written while this is open."""
    settings, zone = workspace.settings.taps, workspace.feed.time_zone
    tables = list(read_taps(path, name, settings, zone))
    columns = sorted({column for table in tables for column in table.schema})
    # A table with no taps is not out of place in a file that the vehicles' ledger takes too.
    is_shared = is_of_vehicles(workspace, path)
    for warning in chain.from_iterable(table.warnings for table in tables if table.schema or not is_shared):
        log.warning("%s", warning)
    with connect(workspace.store) as database:
        rows = pl.concat([table.rows for table in tables], how="diagonal")
        database.register(tap_file=rows.with_columns(service_dates(workspace, rows["board_at"])))
        del tables, rows
        days = database.frame("staging/taps", secret=workspace.secret)
        yield Parsed(
            columns,
            dict(days.iter_rows()),
            lambda date, target: database.write("staging/taps_of_day", target, service_date=date),
        )
