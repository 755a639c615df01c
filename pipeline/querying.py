"""Read-only queries of a workspace's warehouse."""

from collections.abc import Iterator
from contextlib import contextmanager

import duckdb

from pipeline.errors import InputError
from pipeline.workspace import Workspace

READING = {duckdb.StatementType.SELECT, duckdb.StatementType.EXPLAIN}


@contextmanager
def queried(workspace: Workspace, query: str) -> Iterator[duckdb.DuckDBPyRelation]:
    if workspace.has_moved:  # the views name their files by absolute paths
        from pipeline.stages import refresh_warehouse

        refresh_warehouse(workspace)
    if not workspace.warehouse.exists():
        raise InputError(f"{workspace.warehouse}: there is no warehouse yet; run taptable ingest first.")
    try:
        # Attached, so that this process never meets a warehouse that it opened before the last swap.
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
            path = str(workspace.warehouse).replace("'", "''")
            connection.execute(
                f"ATTACH '{path}' AS warehouse (READ_ONLY); USE warehouse; SET enable_progress_bar = false"
            )
            statements = connection.extract_statements(query)
            if len(statements) != 1 or statements[0].type not in READING:
                raise InputError("the warehouse is read-only here: give one query, such as a SELECT.")
            yield connection.sql(query)
    except duckdb.Error as error:
        raise InputError(f"{workspace.warehouse}: {' '.join(str(error).split(chr(10) * 2)[0].splitlines())}") from None
