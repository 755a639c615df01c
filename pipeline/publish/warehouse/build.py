"""Builds `warehouse.duckdb` afresh and swaps it in, so that those who have it open are not disturbed.

Each file of `sql/marts/` declares one table, and each of `sql/views/` one view. The comment at the
top, and that beside each column, become the warehouse's own comments.
"""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import duckdb
import polars as pl

from pipeline import __version__
from pipeline.foundation.database import literal_paths, quoted, read_sql
from pipeline.foundation.files import digest, locked, replacing
from pipeline.foundation.resources import resource_folder
from pipeline.workspace.revisions import REVISIONS

Source = pl.DataFrame | list[Path]

# These grow by millions of rows a day, so they stay in the store's Parquet and are shown as views.
STORED = {
    "vehicle_spans",
    "rides",
    "rejected_rides",
    "passengers",
    "bus_visits",
    "legs",
    "stop_visits",
    "rejected_positions",
}
OLDEST_READER = "v1.4.0"  # the oldest DuckDB that can open the file


def build_warehouse(path: Path, lock_folder: Path, gather: Callable[[], Mapping[str, Source]]) -> None:
    """Build the warehouse, unless its sources are as they were at the last build, and where they were.

    Args:
        path: The DuckDB file to replace.
        lock_folder: Holds the lock, and the stamp of the last build.
        gather: Returns each table's rows or Parquet files, by its name. It is called under the lock, so that a slow
            build cannot put older data over a newer one's.
    """
    with locked(lock_folder):
        sources = gather()
        fingerprint = digest(
            REVISIONS["warehouse"], __version__, {name: _identity(source) for name, source in sources.items()}
        )
        stamp = lock_folder / "built-from"
        if path.exists() and stamp.exists() and stamp.read_text() == fingerprint + str(path.stat().st_mtime_ns):
            return
        with replacing(path) as draft, duckdb.connect() as connection:
            Path(f"{draft}.wal").unlink(missing_ok=True)
            connection.execute(f"ATTACH {quoted(str(draft))} AS warehouse (STORAGE_VERSION '{OLDEST_READER}')")
            connection.execute("USE warehouse; SET TimeZone = 'UTC'; SET enable_progress_bar = false; BEGIN")
            for name in declared("marts"):
                _create_table(connection, name, sources.get(name, []))
            for name in declared("views"):
                connection.execute(read_sql(f"views/{name}"))
                _comment(connection, "VIEW", name, read_sql(f"views/{name}"))
            connection.execute("COMMIT; CHECKPOINT; USE memory; DETACH warehouse")
        # A log that an analyst's writable session left would be replayed into the new file.
        Path(f"{path}.wal").unlink(missing_ok=True)
        stamp.write_text(fingerprint + str(path.stat().st_mtime_ns))


def declared(layer: str) -> list[str]:
    """Return the names of the SQL files of a layer, "marts" or "views", sorted."""
    return sorted(file.stem for file in (resource_folder("sql") / layer).glob("*.sql"))


def _identity(source: Source) -> object:
    """Return a value to hash that changes when the source does: a hash of its rows, or its files and their times."""
    if isinstance(source, pl.DataFrame):
        return source.columns, source.hash_rows().sum() if source.height else 0
    return [(file, file.stat().st_mtime_ns) for file in source]


def _create_table(connection: duckdb.DuckDBPyConnection, name: str, source: Source) -> None:
    """Create one mart and fill it from its source. One in `STORED` becomes a view of its Parquet files."""
    declaration = read_sql(f"marts/{name}")
    kind = "TABLE"
    connection.execute(declaration)
    types = {column: type_ for column, type_, *_ in connection.execute(f"DESCRIBE {name}").fetchall()}
    if isinstance(source, pl.DataFrame):
        if source.height:
            connection.register("source", source.to_arrow())
            connection.execute(f"INSERT INTO {name} SELECT {_cast(types, source.columns)} FROM source")
            connection.unregister("source")
    elif source:
        files = f"read_parquet([{', '.join(map(quoted, literal_paths(source)))}], hive_partitioning = false"
        files += ", union_by_name = true)"
        # What an earlier release stored may lack the newer columns.
        stored = {row[0] for row in connection.execute(f"DESCRIBE FROM {files}").fetchall()}
        columns = _cast(types, stored)
        if name in STORED:
            kind = "VIEW"
            connection.execute(f"DROP TABLE {name}; CREATE VIEW {name} AS SELECT {columns} FROM {files}")
        else:
            connection.execute(f"INSERT INTO {name} SELECT {columns} FROM {files}")
    _comment(connection, kind, name, declaration)


def _cast(types: Mapping[str, str], present: Collection[str]) -> str:
    """Return an SQL select list that casts each column to its declared type, with NULL for those not `present`."""
    values = {column: f'"{column}"' if column in present else "NULL" for column in types}
    return ", ".join(f'{values[column]}::{type_} AS "{column}"' for column, type_ in types.items())


def _comment(connection: duckdb.DuckDBPyConnection, kind: str, name: str, declaration: str) -> None:
    """Copy the comments of an SQL declaration onto its table or view, and onto each column."""
    about = " ".join(re.findall(r"^-- (.*)", declaration, flags=re.M))
    connection.execute(f"COMMENT ON {kind} {name} IS {quoted(about)}")
    columns = [row[0] for row in connection.execute(f"DESCRIBE {name}").fetchall()]
    for column, comment in zip(columns, re.findall(r"^ +\S.* -- (.*)", declaration, flags=re.M), strict=True):
        connection.execute(f'COMMENT ON COLUMN {name}."{column}" IS {quoted(comment)}')
