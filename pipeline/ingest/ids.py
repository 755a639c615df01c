"""Matches the ids in taps to the feed's: as they are, as codes or short names, or with zeros lost."""

from collections.abc import Sequence

import polars as pl

from pipeline.foundation.tables.cells import loose_id, unless_blank


def match_ids(used: pl.DataFrame, known: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Return the feed's id for each id that the taps use.

    One stop's code may be another's id, so each file goes first by the name that explains most of its taps.

    Args:
        used: Each `source_file` and `text` of an id, with how many `taps` have it.
        known: The feed's `id`, and the columns in `names`.
        names: The columns of `known` that a text may be a value of, with the preferred one first.

    Returns:
        `source_file`, `text`, `id` and `fault`. If the fault is `unknown` or `ambiguous`, the id is the text.
    """
    return best_matches(used, possible_matches(used, known, names))


def possible_matches(used: pl.DataFrame, known: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Return every id of the feed that each row of `used` could mean. The arguments are those of `match_ids`.

    Returns:
        The columns of `used`, and: the `id`; the index in `names` of the `name` that matched; whether the match is
        `loose`, as with zeros lost; and its `weight`, which is the number of taps.
    """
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
    """Choose among `possible_matches`, and return the table that `match_ids` describes.

    A file goes first by the name whose matches weigh most, and an exact match beats a loose one.
    """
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
    """Return a column with the feed's ids in place of its values. A value that matches none stays as it is."""
    used = column.rename("text").value_counts(name="taps").with_columns(source_file=pl.lit(""))
    matched = match_ids(used, known, known.drop("id").columns)
    return column.replace(matched["text"], matched["id"].fill_null(matched["text"]))
