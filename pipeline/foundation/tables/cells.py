"""The text of cells, cleaned of what exports and spreadsheets add."""

import polars as pl

NO_VALUE = ["null", "none", "nan", "nat", "n/a", "na", "#n/a", "\\n", "-", "--", "<na>"]


def as_id(text: pl.Expr) -> pl.Expr:
    """Strip from ids what a spreadsheet adds: `="007"`, a leading apostrophe, or `.0`."""
    return text.str.replace(r"""^(?:="(.*)"|'(\d+)|(\d+)[.,]0+)$""", "${1}${2}${3}")


def loose_id(text: pl.Expr) -> pl.Expr:
    """Reduce ids to a form without leading zeros or case, for matching ids that a spreadsheet has altered."""
    return as_id(text).str.replace(r"^0+(\d+)$", "$1").str.normalize("NFKC").str.to_lowercase()


def unless_blank(text: pl.Expr) -> pl.Expr:
    """Turn into null the words that exports write in place of nothing, such as "N/A"."""
    return pl.when(~text.str.to_lowercase().is_in(NO_VALUE)).then(text)


def by_distinct(column: pl.Series, value: pl.Expr) -> pl.Series:
    """Apply an expression of `pl.first()` to a column, working it out only once for each distinct value."""
    distinct = column.unique().drop_nulls()
    results = distinct.to_frame().select(value).to_series()
    if results.equals(distinct):
        return column
    return column.replace_strict(distinct, results, default=None, return_dtype=results.dtype)


def trimmed(column: pl.Series, padding: str | None = None) -> pl.Series:
    """Strip these characters, or white space, from the ends of each value, and turn blanks into null."""
    stripped = column.str.strip_chars(padding)
    sizes = stripped.str.len_bytes()
    # Most columns have nothing to strip, and keeping the original saves a copy.
    if sizes.sum() < column.str.len_bytes().sum():
        column = stripped
    return column.set(sizes == 0, None) if sizes.min() == 0 else column
