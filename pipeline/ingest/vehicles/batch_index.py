"""The index of the files that were staged in batches: a row for each content of each name, on each service date."""

import datetime as dt
import hashlib
from pathlib import Path

import polars as pl

from pipeline.ingest.ledger import ROWS_TO_COMPARE, STRAGGLER_SHARE

FileFacts = tuple[str, str, int, int, str]  # the first five of FILE_TYPES, which mean what they do in `StagedFile`
FILE_TYPES = pl.Schema(
    {
        "name": pl.String(),
        "sha256": pl.String(),  # empty for a bad snapshot
        "size": pl.Int64(),
        "changed_ns": pl.Int64(),
        "reading": pl.String(),
        "source_key": pl.UInt64(),  # a hash of the name and the content, which the staged rows carry
    }
)
INDEX_TYPES = pl.Schema(
    {
        **FILE_TYPES,
        "service_date": pl.Date(),  # null for a file with no rows
        "rows": pl.Int64(),
        "first_at": pl.Int64(),
        "last_at": pl.Int64(),
        "is_replaced": pl.Boolean(),  # the name now has another content
        "is_forgotten": pl.Boolean(),  # a person took these rows out
    }
)
HAS_ROWS = pl.col("service_date").is_not_null() & ~pl.col("is_forgotten")


def read(path: Path) -> pl.DataFrame:
    """Return the stored index, which is empty before the first batch."""
    return pl.read_parquet(path.read_bytes()) if path.exists() else INDEX_TYPES.to_frame()


def files_frame(files: list[FileFacts]) -> pl.DataFrame:
    """Return a table of `FILE_TYPES`, giving each file its `source_key`."""
    keys = (hashlib.blake2b(f"{sha256}{name}".encode(), digest_size=8).digest() for name, sha256, *_ in files)
    return pl.DataFrame(
        [(*file, int.from_bytes(key)) for file, key in zip(files, keys, strict=True)], FILE_TYPES, orient="row"
    )


def with_batch(index: pl.DataFrame, files: pl.DataFrame, rows: pl.DataFrame, folder: Path) -> pl.DataFrame:
    """Return the index with a batch added, and without what that batch replaces.

    Args:
        files: The batch's files, of `FILE_TYPES`.
        rows: Their dated rows.
        folder: Where the files are, to tell one that was renamed from one that was copied.
    """
    counts = rows.group_by("source_key", "service_date").agg(
        rows=pl.len().cast(pl.Int64), first_at=pl.min("at"), last_at=pl.max("at")
    )
    new = files.join(counts, on="source_key", how="left")
    index = index.with_columns(is_replaced=pl.col("is_replaced") | pl.col("name").is_in(files["name"].implode()))

    # A content that is read again, under the same name or a new one, keeps the dates that were forgotten.
    twins = index.join(files, on="sha256", how="semi").filter(pl.col("sha256") != "")
    is_gone = pl.Series([not (folder / name).exists() for name in twins["name"]], dtype=pl.Boolean)
    read_again = twins.filter(pl.col("is_replaced") | is_gone)
    forgotten = read_again.filter("is_forgotten").select("sha256", "service_date", "is_forgotten").unique()
    new = new.join(forgotten, on=["sha256", "service_date"], how="left")
    new = new.with_columns(pl.col("is_forgotten").fill_null(False), is_replaced=False)

    kept = index.join(read_again, on="source_key", how="anti").filter(~pl.col("is_replaced") | HAS_ROWS)
    kept = kept.join(_replaced(kept, new), on=["source_key", "service_date"], how="anti")
    return pl.concat([kept, new.select(INDEX_TYPES.names())]).sort("name", "sha256", "service_date")


def _replaced(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of the index whose place a name's new content takes, by the rule of `Ledger._replaces`."""
    new = new.with_columns(most_rows=pl.max("rows").over("source_key"))
    pairs = old.join(new, on=["name", "service_date"], suffix="_new")
    new_rows = pl.col("rows_new")
    are_stragglers = (new_rows <= STRAGGLER_SHARE * pl.col("rows")) & (new_rows < pl.col("most_rows"))
    continues = (pl.col("first_at_new") > pl.col("last_at")).fill_null(False)
    return pairs.filter((pl.col("rows") < ROWS_TO_COMPARE) | ~(are_stragglers | continues))


def changed_dates(old: pl.DataFrame, new: pl.DataFrame) -> list[dt.date]:
    """Return the dates whose staged rows differ between two states of the index."""
    both = pl.concat(index.filter(HAS_ROWS).select("service_date", "source_key", "reading") for index in (old, new))
    return sorted(both.unique(keep="none")["service_date"].unique())
