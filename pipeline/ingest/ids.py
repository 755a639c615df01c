"""Matches the ids in taps to the feed's: as they are, as codes or short names, or with zeros lost."""

from collections.abc import Sequence

import polars as pl

from pipeline.foundation.tables.cells import loose_id, unless_blank


def match_ids(used: pl.DataFrame, known: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Add to each `source_file` and `text` the feed's `id`, or else the `fault` with it.

    `used` counts the `taps` of each, and `known` has `id` and the columns in `names`. One stop's
    code may be another's id, so each file goes first by the name that explains most of its taps.
    """
    return best_matches(used, possible_matches(used, known, names))


def possible_matches(used: pl.DataFrame, known: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Each `id` that a row of `used` could mean: by which `name`, whether `loose`, and with what `weight`."""
    aliases = pl.concat(
        known.select("id", name=pl.lit(place), alias=pl.col(name)).drop_nulls() for place, name in enumerate(names)
    )
    exact = used.join(aliases, left_on="text", right_on="alias").with_columns(loose=False)
    loose = (
        used.with_columns(alias=loose_id(pl.col("text")))
        .join(aliases.with_columns(loose_id(pl.col("alias"))), on="alias")
        .select(*used.columns, "id", "name", loose=True)
    )
    return pl.concat([exact, loose]).with_columns(weight=pl.col("taps").cast(pl.Float64))


def best_matches(used: pl.DataFrame, matches: pl.DataFrame) -> pl.DataFrame:
    """As `match_ids`, from possible matches. A file goes first by the name whose matches weigh most."""
    explained = (
        matches.group_by("source_file", "text", "name")
        .agg(pl.col("weight").max())
        .group_by("source_file", "name")
        .agg(fit=pl.col("weight").sum().round(3))
    )
    best = (
        matches.join(explained, on=["source_file", "name"])
        .group_by("source_file", "text", "fit", "name", "loose")
        .agg(pl.col("id").min(), ids=pl.col("id").n_unique())
        .sort("fit", "name", "loose", descending=[True, False, False])
        .unique(["source_file", "text"], keep="first", maintain_order=True)
    )
    fault = (
        pl.when(pl.col("ids") > 1)
        .then(pl.lit("ambiguous"))
        .when(pl.col("ids").is_null() & unless_blank(pl.col("text")).is_not_null())
        .then(pl.lit("unknown"))
    )
    return used.join(best, on=["source_file", "text"], how="left").select(
        "source_file", "text", id=pl.when(fault.is_null()).then("id").otherwise("text"), fault=fault
    )


def feed_ids(column: pl.Series, known: pl.DataFrame) -> pl.Series:
    """One column under the feed's ids. A value that matches none stays as it is."""
    used = column.rename("text").value_counts(name="taps").with_columns(source_file=pl.lit(""))
    matched = match_ids(used, known, known.drop("id").columns)
    return column.replace(matched["text"], matched["id"].fill_null(matched["text"]))
