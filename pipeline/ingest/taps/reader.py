"""Reads a tap file, with one row a ride or one row a tap, into one shape."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import polars as pl

from pipeline.foundation.tables.cells import as_id, by_distinct, unless_blank
from pipeline.foundation.tables.columns import Columns, plain
from pipeline.foundation.tables.formats import grids_in
from pipeline.foundation.tables.grid import Grid
from pipeline.ingest.taps import tides, words
from pipeline.ingest.taps.headers import MAPPING_ADVICE, headers_of, lacking, tap_columns
from pipeline.ingest.taps.times import read_times
from pipeline.workspace.settings import Taps, Words

# What sql/staging/taps.sql needs. The other columns of staged_schema.sql are there only if the file has them.
ALWAYS = pl.Schema(
    dict.fromkeys(("source_file", "kind", "card_id", "route_id", "trip_id", "vehicle_id"), pl.String())
    | dict.fromkeys(("board_stop_id", "alight_stop_id"), pl.String())
    | dict.fromkeys(("source_line", "board_at", "alight_at"), pl.Int64())
    | dict.fromkeys(("malformed", "bad_time"), pl.Boolean())
)
# An id that a spreadsheet rounded to 1.23E+15 stands for many cards, and so for none. So do these fillers and words.
NO_CARD = (
    r"^(?:\d[.,]\d{1,5}[Ee]\+\d\d|-1|[0*?#. -]+|9{4,}|[Ff]{6,}|[Xx]{3,}|"
    r"(?i:cash|coins?|paper|ticket|unknown|anonymous|no[ _-]?card|efectivo|dinheiro|espèces|bargeld|现金))$"
)
MOST_RIDERS = 1000  # of one row, which may sum up a whole trip
LEAST_GTFS_DIRECTION_SHARE = 0.99  # with fewer 0s and 1s, the directions are in another code, such as 1 and 2


class TapTable(NamedTuple):
    """One table of a tap file, in the shape that is staged."""

    rows: pl.DataFrame  # as sql/staging/taps.sql takes them
    schema: list[str]  # our name for each column that we know, and its own for the others
    warnings: list[str]


def read_taps(path: Path, name: str, settings: Taps, zone: str) -> Iterator[TapTable]:
    """Yield each table of a tap file, or raise `InputError` if one cannot be read.

    Args:
        name: The file's path within the taps folder.
        zone: The feed's time zone.
    """
    columns = tap_columns(settings.columns)
    tables = [(grid, headers_of(grid, columns)) for grid in grids_in(path, name, settings, columns.recognise)]
    other_tables = [tides.other_table(grid, headers) for grid, headers in tables]
    for (grid, headers), other_table in zip(tables, other_tables, strict=True):
        if other_table:
            yield _without_taps(grid, headers, other_table, settings, zone)
            continue
        _check_columns(grid, columns, headers)
        rests_on_performed = "trip_id_performed" in headers and lacking(headers.keys() - {"trip_id_performed"})
        folder = path.parents[len(PurePosixPath(name).parts) - 1]
        if rests_on_performed and tides.TRIPS_PERFORMED not in other_tables and not tides.has_trips_performed(folder):
            raise grid.error(
                "trip_id_performed is not the feed's trip id, and there is no vehicle to go by; put trips_performed "
                "in the taps folder or, if the ids are the feed's, "
                'set trip_id = "trip_id_performed" under [taps.columns]'
            )
        yield _read_table(grid, headers, settings, zone)


def _check_columns(grid: Grid, columns: Columns, headers: Mapping[str, str]) -> None:
    """Refuse a table that lacks a needed column, or has no rows."""
    if missing := lacking(headers):
        raise columns.missing(grid, missing[0], MAPPING_ADVICE)
    # Half of a tap-out, beside columns that we do not know, is likelier misnamed than absent.
    missing = [column for column in ("alight_stop_id", "alight_time") if column not in headers]
    if len(missing) == 1 and len(grid.headers) > len(headers) and headers.keys() & {"board_stop_id", "stop_id"}:
        raise columns.missing(grid, missing[0], MAPPING_ADVICE)
    if grid.rows.is_empty():
        raise grid.error("the file has a header and no rows")


def _named_columns(grid: Grid, headers: Mapping[str, str]) -> pl.DataFrame:
    """Return `line`, `malformed` and the columns that we know, under our names."""
    named = {column: pl.col(str(grid.headers.index(header))) for column, header in headers.items()}
    return grid.rows.select("line", "malformed", **named)


def _with_required_columns(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with every column of ALWAYS in its type, and null where they lacked it."""
    return rows.with_columns(
        (pl.col(column) if column in rows.columns else pl.lit(None)).cast(kind).alias(column)
        for column, kind in ALWAYS.items()
    )


def _without_taps(grid: Grid, headers: Mapping[str, str], table: str, settings: Taps, zone: str) -> TapTable:
    """Return a warning for a TIDES table that holds no taps, and its rows only if it is `trips_performed`."""
    rows = ALWAYS.to_frame()
    use = "it gives no rides"
    if table == tides.TRIPS_PERFORMED and grid.rows.height:
        rows = _with_required_columns(tides.performed_trips(grid, _named_columns(grid, headers), settings, zone))
        use = "it serves only to find the taps' trips"
    warning = f"{grid.name}: this is a table of {table}, so {use}; positions belong in [sources] vehicles."
    if table == "vehicle_locations":
        warning += " If its rows are taps, name their time as board_time under [taps.columns]."
    return TapTable(rows, [], [warning])


def _read_table(grid: Grid, headers: dict[str, str], settings: Taps, zone: str) -> TapTable:
    """Read a table of taps or rides into the staged shape."""
    if not headers.keys() & {"tap_type", "alight_time"} and (header := words.header_of_tap_types(grid, headers)):
        headers = headers | {"tap_type": header}
    column_of_header = {header: column for column, header in headers.items()}
    schema = sorted(column_of_header.get(header, plain(header)) for header in grid.headers)
    by_tap = "board_stop_id" not in headers and ("stop_id" in headers or "board_time" not in headers)
    for column, single in (("board_stop_id", "stop_id"), ("board_time", "tap_time")):
        if single in headers:
            headers = {column: headers[single]} | headers
    rows = _named_columns(grid, headers)
    times = read_times(grid, rows, headers, settings, zone)
    # A row whose cells may have slipped could have its card id in any of them.
    is_sound = ~rows["malformed"] & times["board_at"].is_not_null()
    details = _optional_columns(rows, headers)
    if "trip_id_performed" in details:
        is_astray = tides.is_of_another_date(grid, rows, times["board_at"], settings, zone)
        details["trip_id_performed"] = details["trip_id_performed"].set(is_astray, None)
    typed = times.with_columns(
        *(rows[column] for column in ("route_id", "trip_id", "board_stop_id", "alight_stop_id") if column in headers),
        *(pl.when(is_sound).then(values).alias(column) for column, values in details.items()),
        **_kinds(grid, rows, headers, is_sound, by_tap, settings.words),
        source_file=pl.lit(grid.name),
        source_line=rows["line"],
        malformed=rows["malformed"],
        card_id=_cards(rows, settings.words),
        direction_id=_directions(rows),
    )
    return TapTable(_with_required_columns(typed), schema, list(_warnings(grid, rows, headers, typed)))


def _optional_columns(rows: pl.DataFrame, headers: Mapping[str, str]) -> dict[str, pl.Series]:
    """Return the staged columns that only some files have, by name."""
    text = unless_blank(as_id(pl.first()))
    columns = {
        column: by_distinct(rows[column], text) for column in ("vehicle_id", "trip_id_performed") if column in headers
    }
    # Where the feed's sequence is given, a blank in it marks a stop that the feed's trip does not have.
    for column in ("stop_sequence", "trip_stop_sequence"):
        if column in headers:
            numbers = by_distinct(rows[column], text).cast(pl.Int32, strict=False)
            if numbers.count():
                columns[column] = numbers
                break
    if "num_riders" in headers:
        stated = by_distinct(rows["num_riders"], text)
        count = stated.cast(pl.Int16, strict=False)
        is_bad = stated.is_not_null() & ~count.is_between(0, MOST_RIDERS).fill_null(False)
        columns["num_riders"] = count.set(is_bad, -1)
    for end in ("board", "alight"):
        if {f"{end}_lat", f"{end}_lon"} <= headers.keys():
            lat, lon = _degrees(rows[f"{end}_lat"]), _degrees(rows[f"{end}_lon"])
            is_nowhere = ~((lat.abs() <= 90) & (lon.abs() <= 180) & ((lat != 0) | (lon != 0))).fill_null(False)
            columns |= {f"{end}_lat": lat.set(is_nowhere, None), f"{end}_lon": lon.set(is_nowhere, None)}
    for flag, column, ending in (
        ("by_short_name", "route_id", "shortname"),
        ("by_stop_code", "board_stop_id", "stopcode"),
    ):
        if ending in plain(headers.get(column, "")):
            columns[flag] = pl.repeat(True, rows.height, eager=True)
    return columns


def _degrees(text: pl.Series) -> pl.Series:
    """Parse decimal degrees, also with a decimal comma, a hemisphere's letter, or a spreadsheet's (0.1) for -0.1."""
    degrees = text.cast(pl.Float64, strict=False)
    if degrees.null_count() > text.null_count():
        tidy = text.str.normalize("NFKC").str.replace_all(r"[\s°']", "").str.replace_many({",": ".", "\u2212": "-"})
        tidy = tidy.str.replace(r"^(?:[SW(]([\d.]+)\)?|([\d.]+)[SW-])$", "-${1}${2}").str.strip_chars("NE")
        return tidy.cast(pl.Float64, strict=False)
    return degrees


def _kinds(
    grid: Grid, rows: pl.DataFrame, headers: Mapping[str, str], is_sound: pl.Series, by_tap: bool, stated: Words
) -> dict[str, pl.Series | pl.Expr]:
    """Return each row's `kind`, and its `unknown_word` if the file has some.

    Where rows are single taps (`by_tap`), one of an unknown type could be either end of a ride, and is rejected.
    Where rows are rides, it stays a ride, and so does any row with an unknown outcome.
    Only the words of rows that are `is_sound` are shown, since the others may hold card ids.
    """
    usual = pl.lit("in" if by_tap else "ride")
    kind = usual
    texts_and_meanings = []
    cards = rows.get_column("card_id", default=None)
    if "tap_type" in headers and (types := words.tap_types(rows["tap_type"], stated)).count():
        seen_types = set(types.unique().drop_nulls())
        texts_and_meanings.append((rows["tap_type"], types))
        if headers.keys() & {"alight_stop_id", "alight_time"} or not (by_tap or "out" in seen_types):
            kind = pl.when(types.is_in(["in", "out", "unknown"]).fill_null(True)).then(usual).otherwise(types)
        elif seen_types == {"unknown"}:
            shown = words.safe_to_show(rows["tap_type"].set(~is_sound, None), cards, stated)
            raise grid.error(f"no word in tap_type is known ({words.listed(shown)}); {words.WORDS_ADVICE}")
        else:
            kind = pl.lit(types).fill_null("blank" if "out" in seen_types else "in")
    if "outcome" in headers:
        outcomes = words.outcomes(rows["outcome"], headers["outcome"], stated)
        is_undone = pl.lit(outcomes == "denied") | (pl.lit(outcomes == "voided") & ~kind.is_in(["void", "other"]))
        kind = pl.when(is_undone).then(outcomes).otherwise(kind)
        texts_and_meanings.append((rows["outcome"], outcomes))
    shown_words = []
    for text, meanings in texts_and_meanings:
        is_unknown = meanings.eq_missing("unknown") & is_sound
        if is_unknown.any():
            shown_words.append(words.safe_to_show(text.set(~is_unknown, None), cards, stated))
    return {"kind": kind, "unknown_word": pl.coalesce(shown_words)} if shown_words else {"kind": kind}


def _cards(rows: pl.DataFrame, stated: Words) -> pl.Series | pl.Expr:
    """Return each row's card id, or null where the id stands for no one card."""
    if "card_id" not in rows.columns:
        return pl.lit(None, pl.String)
    card = unless_blank(as_id(pl.col("card_id")))
    is_one_card = ~card.str.contains(NO_CARD)
    if stated.no_card:
        is_one_card &= ~card.is_in(stated.no_card)
    single = pl.when(is_one_card).then(card)
    return rows.lazy().select(single).collect().to_series()  # a lazy query works out each repeated part once


def _directions(rows: pl.DataFrame) -> pl.Series | pl.Expr:
    """Return each row's direction, or nulls unless the file uses GTFS's 0 and 1. The stops tell the direction too."""
    if "direction_id" in rows.columns:
        direction = by_distinct(rows["direction_id"], unless_blank(as_id(pl.first())))
        if direction.is_in(["0", "1"]).sum() > LEAST_GTFS_DIRECTION_SHARE * direction.count():
            return direction.replace_strict({"0": 0, "1": 1}, default=None, return_dtype=pl.Int8)
    return pl.lit(None, pl.Int8)


def _warnings(grid: Grid, rows: pl.DataFrame, headers: Mapping[str, str], typed: pl.DataFrame) -> Iterator[str]:
    """Yield warnings of unknown words, of unreadable coordinates, and of headers that may be a stop or a route."""
    if "unknown_word" in typed.columns:
        unknown = typed.select("unknown_word", "kind").drop_nulls("unknown_word")
        for (is_rejected,), part in unknown.group_by(pl.col("kind") == "unknown", maintain_order=True):
            fate = "are rejected" if is_rejected else "are read without it"
            yield (
                f"{grid.name}: {part.height:,} rows have a word that is not known "
                f"({words.listed(part['unknown_word'])}), and {fate}; {words.WORDS_ADVICE}."
            )
    if "board_lat" in typed.columns and 2 * typed["board_lat"].count() < rows["board_lat"].str.contains("[1-9]").sum():
        yield f"{grid.name}: most coordinates are not in decimal degrees, and are left out."
    spare = [header for header in grid.headers if header not in headers.values()]
    for column, like in (("board_stop_id", "stop|station"), ("route_id", "route|^line")):
        guess = next((header for header in spare if re.search(like, plain(header))), None)
        if guess and not headers.keys() & {column, "trip_id", "trip_id_performed"}:
            yield f"{grid.name}: the taps are read with no {column}; if {guess!r} is that, say so under [taps.columns]."
