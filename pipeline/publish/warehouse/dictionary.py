"""Prints the data dictionary, from the comments in an empty warehouse."""

import tempfile
from pathlib import Path

import duckdb

from pipeline.foundation.database import read_sql
from pipeline.publish.warehouse.build import build_warehouse


def data_dictionary() -> str:
    """Return the data dictionary as Markdown: a section for each table, and a row for each column."""
    lines = ["# Data dictionary", "", "`make docs` writes this page from the warehouse's own comments."]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "warehouse.duckdb"
        build_warehouse(path, Path(folder), gather=dict)
        with duckdb.connect(path, read_only=True) as warehouse:
            for name, about, columns in warehouse.execute(read_sql("dictionary")).fetchall():
                lines += ["", f"## {name}", "", about, "", "| column | type | meaning |", "|---|---|---|"]
                lines += [f"| `{column}` | {kind} | {meaning} |" for column, kind, meaning in columns]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(data_dictionary(), end="")
