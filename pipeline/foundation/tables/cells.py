"""The text of cells, cleaned of what exports and spreadsheets add."""

import polars as pl

NO_VALUE = ["null", "none", "nan", "nat", "n/a", "na", "#n/a", "\\n", "-", "--", "<na>"]


def as_id(text: pl.Expr) -> pl.Expr:
    """An id without what a spreadsheet adds: `="007"`, a leading apostrophe, or `.0`."""
    return text.str.replace(r"""^(?:="(.*)"|'(\d+)|(\d+)[.,]0+)$""", "${1}${2}${3}")


def loose_id(text: pl.Expr) -> pl.Expr:
    """An id without its leading zeros or its case, for matching ids that a spreadsheet has altered."""
    return as_id(text).str.replace(r"^0+(\d+)$", "$1").str.normalize("NFKC").str.to_lowercase()


def unless_blank(text: pl.Expr) -> pl.Expr:
    """Null for the words that exports write in place of nothing."""
    return pl.when(~text.str.to_lowercase().is_in(NO_VALUE)).then(text)


def by_distinct(column: pl.Series, value: pl.Expr) -> pl.Series:
    """Work out an expression of `pl.first()` once for each distinct value of a column."""
    distinct = column.unique().drop_nulls()
    results = distinct.to_frame().select(value).to_series()
    if results.equals(distinct):
        return column
    return column.replace_strict(distinct, results, default=None, return_dtype=results.dtype)


def trimmed(column: pl.Series, padding: str | None = None) -> pl.Series:
    """Without these characters, or white space, at its ends, and null if blank. Most columns need no copy."""
    stripped = column.str.strip_chars(padding)
    sizes = stripped.str.len_bytes()
    if sizes.sum() < column.str.len_bytes().sum():
        column = stripped
    return column.set(sizes == 0, None) if sizes.min() == 0 else column
