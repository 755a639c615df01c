"""Runs the files of `sql/` in a DuckDB of this process's own. Values are always bound."""

import glob
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from pipeline.foundation.resources import resource_folder

# Later stages hold a day's rides in memory too, so DuckDB spills sooner than it would by itself.
MEMORY_LIMIT = "4GB"


def read_sql(name: str) -> str:
    """Return the text of `sql/NAME.sql`."""
    return (resource_folder("sql") / f"{name}.sql").read_text(encoding="utf-8")


def literal_paths(paths: Iterable[Path]) -> list[str]:
    """Escape paths for DuckDB's readers, which would take a `[` or `*` in a folder's name for a pattern."""
    return [glob.escape(str(path)) for path in paths]


def quoted(text: str) -> str:
    """Return text as an SQL string literal, for the few places where DuckDB takes no bound value."""
    return "'" + text.replace("'", "''") + "'"


class Database:
    """A DuckDB connection that runs the files of `sql/` by name."""

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self.connection = connection

    def register(self, **tables: object) -> None:
        """Show frames or Arrow streams to the SQL under these names."""
        for name, table in tables.items():
            self.connection.register(name, table.to_arrow() if isinstance(table, pl.DataFrame) else table)

    def run(self, name: str, /, **values: object) -> None:
        """Run each statement of a file, with those of the values that it names."""
        for statement, named in self._statements(name, values):
            self.connection.execute(statement, named)

    def frame(self, name: str, /, **values: object) -> pl.DataFrame:
        """Run a file that ends in a query, and return that query's rows."""
        *steps, (query, query_values) = self._statements(name, values)
        for statement, named in steps:
            self.connection.execute(statement, named)
        return pl.DataFrame(self.connection.sql(query, params=query_values).to_arrow_table())

    def _statements(self, name: str, values: dict[str, object]) -> list[tuple[str, dict[str, object]]]:
        """Split a file into its statements, each with the values that it names."""
        return [
            (statement.query, {key: values[key] for key in statement.named_parameters})
            for statement in self.connection.extract_statements(read_sql(name))
        ]

    def write(self, name: str, target: Path, /, **values: object) -> None:
        """Write a query's rows as Parquet."""
        copy = f"COPY ({read_sql(name)}) TO $target (FORMAT parquet, COMPRESSION zstd, COMPRESSION_LEVEL 1)"
        self.connection.execute(copy, values | {"target": str(target)})


@contextmanager
def connect(spill_under: Path | None = None) -> Iterator[Database]:
    """Open a new in-memory database in UTC, which spills to a temporary folder under `spill_under`."""
    with tempfile.TemporaryDirectory(prefix=".spill-", dir=spill_under) as spill:
        limits: dict[str, Any] = {"temp_directory": spill, "memory_limit": MEMORY_LIMIT}
        with duckdb.connect(config=limits | {"autoinstall_known_extensions": False}) as connection:
            connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
            yield Database(connection)
