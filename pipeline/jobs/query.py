"""Read-only queries of a workspace's warehouse."""

from collections.abc import Iterator
from contextlib import contextmanager

import duckdb

from pipeline.foundation.database import quoted
from pipeline.foundation.errors import InputError
from pipeline.workspace.folder import Workspace

READING = {duckdb.StatementType.SELECT, duckdb.StatementType.EXPLAIN}


@contextmanager
def queried(workspace: Workspace, query: str) -> Iterator[duckdb.DuckDBPyRelation]:
    """Yield the rows of one query of the warehouse. A statement that would write, or is wrong, is an `InputError`."""
    if workspace.has_moved:  # the views name their files by absolute paths
        from pipeline.jobs.stages import refresh_warehouse

        refresh_warehouse(workspace)
    if not workspace.warehouse.exists():
        raise InputError(f"{workspace.warehouse}: there is no warehouse yet; run taptable ingest first.")
    try:
        # Attached, so that this process never meets a warehouse that it opened before the last swap.
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
            connection.execute(f"ATTACH {quoted(str(workspace.warehouse))} AS warehouse (READ_ONLY)")
            connection.execute("USE warehouse; SET enable_progress_bar = false")
            statements = connection.extract_statements(query)
            if len(statements) != 1 or statements[0].type not in READING:
                raise InputError("the warehouse is read-only here: give one query, such as a SELECT.")
            yield connection.sql(query)
    except duckdb.Error as error:
        cause, *_ = str(error).split("\n\n")  # what follows repeats the query
        raise InputError(f"{workspace.warehouse}: {' '.join(cause.splitlines())}") from None
