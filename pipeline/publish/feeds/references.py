"""The rows of other files that name a trip: transfers, translations, attributions, and any of the agency's own."""

from collections.abc import Collection

import polars as pl

from pipeline.network.feed import Feed
from pipeline.publish.feeds.copies import Tables, following
from pipeline.publish.feeds.in_seat import TRANSFER_ENDS, is_link
from pipeline.publish.feeds.trip_labels import NUMBER

OWN_ROWS = ("trips", "stop_times", "frequencies")  # these make up a trip, and do not merely name it
REFERRING = ("transfers", "translations", "frequencies")  # the validator reads these beside the stop times


def _naming_columns(feed: Feed) -> list[tuple[str, str]]:
    """Return each table and column of the feed that holds trip ids."""
    special = {"transfers": TRANSFER_ENDS, "translations": ("record_id",)}
    return [
        (table, column)
        for table in feed.tables
        for column in special.get(table, ("trip_id",))
        if column in feed.columns(table)
    ]


def _is_about_trips(table: str) -> pl.Expr:
    """Return a filter for a table's rows that can name a trip: all of them, except in translations.txt."""
    return pl.col("table_name").str.strip_chars().is_in(OWN_ROWS) if table == "translations" else pl.lit(True)


def named_trips(feed: Feed) -> pl.Series:
    """Return the ids that transfers, translations and frequencies name."""
    named = [feed.table(table, column).to_series() for table, column in _naming_columns(feed) if table in REFERRING]
    return pl.concat([pl.Series(dtype=pl.String), *named])


def carried_references(feed: Feed, sources: pl.DataFrame) -> Tables:
    """Return rows that say of each copy of a trip what the feed says of its source.

    `sources` has `source_trip_id`, `trip_id`, and `moved_s` from the one to the other. A trip that keeps its id needs
    no rows. A transfer or a trip's number is about one bus, so it goes only to the copy that moved least. Links between
    trips are left to `in_seat`.
    """
    is_copy = pl.col("trip_id") != pl.col("source_trip_id")
    least_moved_first = sources.sort(pl.col("moved_s").abs(), is_copy, "trip_id")
    heirs = least_moved_first.unique("source_trip_id", keep="first").filter(is_copy)
    carried = {
        table: following(feed.raw(table).filter(_is_about_trips(table)), column, sources.filter(is_copy))
        for table, column in _naming_columns(feed)
        if table not in (*OWN_ROWS, "transfers")
    }
    if "attribution_id" in carried.get("attributions", pl.DataFrame()).columns:
        attribution_id = pl.col("attribution_id").replace("", None) + "-" + pl.col("trip_id")
        carried["attributions"] = carried["attributions"].with_columns(attribution_id)
    if "field_name" in carried.get("translations", pl.DataFrame()).columns:
        is_number = pl.col("field_name").str.strip_chars().eq_missing(NUMBER)
        is_heirs = pl.col("record_id").is_in(heirs["trip_id"].implode())
        carried["translations"] = carried["translations"].filter(~is_number | is_heirs)
    if ends := [column for table, column in _naming_columns(feed) if table == "transfers"]:
        named = pl.col(ends).str.strip_chars()
        carried["transfers"] = (
            feed.raw("transfers")
            .filter(~is_link(feed), pl.any_horizontal(named.is_in(heirs["source_trip_id"].implode())))
            .with_columns(named.replace(heirs["source_trip_id"], heirs["trip_id"]))
        )
    return carried


def without_trips(feed: Feed, trip_ids: Collection[str]) -> Feed:
    """Return the feed without the rows, in any table, that name any of these trips."""
    tables: Tables = {}
    for table, column in _naming_columns(feed) if trip_ids else ():
        names_one = pl.col(column).str.strip_chars().is_in(sorted(trip_ids)) & _is_about_trips(table)
        tables[table] = tables.get(table, feed.raw(table)).filter(~names_one.fill_null(False))
    return feed.with_tables({name: rows for name, rows in tables.items() if rows.height < feed.raw(name).height})
