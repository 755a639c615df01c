"""Reads a tap file, with one row a ride or one row a tap, into one shape."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from pipeline.foundation.clock import DAY_S
from pipeline.foundation.tables.columns import Columns, as_id, by_distinct, plain, spellings, unless_blank
from pipeline.foundation.tables.formats import grids_in
from pipeline.foundation.tables.grid import Grid
from pipeline.foundation.tables.times import TimeReader, shape_of
from pipeline.workspace.settings import Taps

ON = "board boarding tapin tapon checkin entry enter origin from start ridestart on in departure"
OFF = "alight alighting tapout tapoff checkout exit destination dest to end rideend off out arrival"
STOP = "stopid stop stopcode stopno stopnumber stationid station stopstn busstop"
TIME = "datetime timestamp time ts at"
KNOWN_AS = {
    "card_id": [*spellings("card smartcard token", "id no number num serial uid -"), "卡号"],
    "route_id": [
        *spellings("route line busroute", "id no number code shortname name -"),
        "serviceno",
        "线路",
        "线路号",
    ],
    "direction_id": ["direction", "dir", "方向"],
    "vehicle_id": [*spellings("vehicle bus", "id no number -"), "fleetnumber", "车辆编号"],
    "board_stop_id": [*spellings(ON, STOP), *spellings(STOP, ON), "origin", "上车站点", "上车站"],
    "board_time": [*spellings(ON, TIME), *spellings(TIME, ON), "boardedat", "上车时间"],
    "board_date": [*spellings(ON, "date"), "上车日期"],
    "alight_stop_id": [*spellings(OFF, STOP), *spellings(STOP, OFF), "destination", "下车站点", "下车站"],
    "alight_time": [*spellings(OFF, TIME), *spellings(TIME, OFF), "alightedat", "下车时间"],
    "alight_date": [*spellings(OFF, "date"), "下车日期"],
    "date": [*spellings("ride trip travel tap event transaction", "date"), "日期"],
    "service_date": spellings("service operating business", "date day"),
    "trip_id": ["trip_id_scheduled", "trip_id_performed", "gtfs_trip_id"],
    "stop_id": spellings("- tap", STOP),
    "tap_time": spellings("tap event transaction -", TIME),
    "tap_type": ["fare_action", *spellings("tap event transaction", "type kind -"), "inout", "type", "action"],
}
TAP_KINDS = {plain(word): "in" for word in [*ON.split(), "i", "transfer entrance", "entrance", "上车"]} | {
    plain(word): "out" for word in [*OFF.split(), "o", "transfer exit", "下车"]
}
MAPPING_ADVICE = "; if it has another name, say which under [taps.columns] in taptable.toml"


class TapTable(NamedTuple):
    rows: pl.DataFrame  # as sql/staging/taps.sql takes them
    schema: list[str]  # our name for each column that we know, and its own for the others


def read_taps(path: Path, name: str, settings: Taps, zone: str) -> Iterator[TapTable]:
    columns = Columns(KNOWN_AS, settings.columns)
    for grid in grids_in(path, name, settings, columns.recognise):
        named = {place: column for column, place in columns.positions(grid).items()}
        schema = sorted(named.get(place, plain(header)) for place, header in enumerate(grid.headers))
        yield TapTable(_typed(grid, columns, settings, zone), schema)


def _typed(grid: Grid, columns: Columns, settings: Taps, zone: str) -> pl.DataFrame:
    rows = columns.select(grid)
    by_tap = "board_stop_id" not in rows.columns and "stop_id" in rows.columns
    own_names = {"board_stop_id": "stop_id", "board_time": "tap_time"}
    for column, single in own_names.items():
        if single in rows.columns and column not in rows.columns:
            rows = rows.rename({single: column})
        if column not in rows.columns:
            raise columns.missing(grid, column, MAPPING_ADVICE)
    if not {"route_id", "trip_id"} & set(rows.columns):
        raise columns.missing(grid, "route_id", MAPPING_ADVICE)
    _check_tap_out_columns(grid, columns, rows)
    if rows.is_empty():
        raise grid.error("the file has a header and no rows")

    def ids(column: str, value: pl.Expr) -> pl.Series | pl.Expr:
        return by_distinct(rows[column], value) if column in rows.columns else pl.lit(None, pl.String)

    times = _times(grid, rows, settings, zone)
    return times.with_columns(
        source_file=pl.lit(grid.name),
        source_line=rows["line"],
        malformed=rows["malformed"],
        kind=_kinds(grid, rows) if by_tap else pl.lit("ride"),
        card_id=_cards(rows),
        direction_id=_directions(rows),
        vehicle_id=ids("vehicle_id", unless_blank(as_id(pl.first()))),
        **{column: ids(column, pl.first()) for column in ("route_id", "trip_id", "board_stop_id", "alight_stop_id")},
    )


def _check_tap_out_columns(grid: Grid, columns: Columns, rows: pl.DataFrame) -> None:
    """Half of a tap-out, beside columns that we do not know, is likelier misnamed than absent."""
    lacking = [column for column in ("alight_stop_id", "alight_time") if column not in rows.columns]
    if len(lacking) == 1 and len(grid.headers) > len(columns.positions(grid)):
        raise columns.missing(grid, lacking[0], MAPPING_ADVICE)


def _times(grid: Grid, rows: pl.DataFrame, settings: Taps, zone: str) -> pl.DataFrame:
    if "alight_time" not in rows.columns:
        rows = rows.with_columns(alight_time=pl.lit(None, pl.String))
    dates = [column for column in ("alight_date", "board_date", "date", "service_date") if column in rows.columns]
    texts = [rows["board_time"], rows["alight_time"]]
    reader = TimeReader(grid.name, texts, zone, settings)
    if reader.needs_dates:
        reader = TimeReader(grid.name, texts + [rows[column] for column in dates], zone, settings)
    else:
        dates = []

    def read(column: str, dates: Sequence[str]) -> pl.DataFrame:
        day_start_s = settings.day_start_s if "service_date" in dates[:1] else 0
        found = reader.read(rows[column], rows[dates[0]] if dates else None, day_start_s)
        _check_times(grid, rows, column, found)
        return found

    board = read("board_time", [column for column in dates if column != "alight_date"])
    alight = read("alight_time", dates)
    past_midnight = ~alight["own_date"] & (alight["at"] < board["at"] - DAY_S // 2) & ("alight_date" not in dates)
    return pl.DataFrame(
        {
            "board_at": board["at"],
            "board_or_later_s": board["or_later_s"],
            "alight_at": alight["at"] + DAY_S * past_midnight.fill_null(False).cast(pl.Int64),
            "alight_or_later_s": alight["or_later_s"],
            "bad_time": board["unreadable"] | alight["unreadable"],
        }
    )


def _check_times(grid: Grid, rows: pl.DataFrame, column: str, found: pl.DataFrame) -> None:
    readable, unreadable = found["at"].count(), found["unreadable"].sum()
    if unreadable > readable:
        line, text = rows.filter(found["unreadable"]).select("line", column).row(0)
        raise grid.error(
            f"most of {column} is not a date with a time (line {line} looks like {shape_of(text)!r}); "
            "set time_format, or name the date's column under [taps.columns] in taptable.toml"
        )
    if column == "board_time" and not readable:
        raise grid.error("board_time is empty in every row")
    ends_in_it = grid.ends_mid_line and rows[column].equals(grid.rows[str(len(grid.headers) - 1)])
    if ends_in_it and _last_is_cut(rows[column], found):
        raise grid.error("the last line stops part-way, so the file is cut short or still being copied")


def _last_is_cut(times: pl.Series, found: pl.DataFrame) -> bool:
    """Whether the last time cannot be read, or is shorter than any other."""
    lengths = times.filter(found["at"].is_not_null() | found["unreadable"]).str.len_chars()
    if not times[-1] or len(lengths) < 2:
        return False
    return bool(found["unreadable"][-1] or (lengths[:-1] > lengths[-1] + 1).all())


def _kinds(grid: Grid, rows: pl.DataFrame) -> pl.Series | pl.Expr:
    """`in`, `out`, or `other` for a top-up and the like. Taps of no stated kind are tap-ins."""
    if "tap_type" not in rows.columns:
        return pl.lit("in")
    words = {word: TAP_KINDS.get(plain(word), "other") for word in rows["tap_type"].unique().drop_nulls()}
    if not {"in", "out"} & set(words.values()):
        raise grid.error("tap_type must tell taps apart by words such as in and out, on and off, or Enter and Exit")
    return rows["tap_type"].replace_strict(words, default="other", return_dtype=pl.String)


def _cards(rows: pl.DataFrame) -> pl.Series | pl.Expr:
    """An id that a spreadsheet rounded to 1.23E+15 stands for many cards, and so for none."""
    if "card_id" not in rows.columns:
        return pl.lit(None, pl.String)
    card = unless_blank(as_id(pl.col("card_id")))
    single = pl.when(~card.str.contains(r"^\d[.,]\d{1,5}[Ee]\+\d\d$|^(?i:cash)$")).then(card)
    return rows.lazy().select(single).collect().to_series()  # a lazy query works out each repeated part once


def _directions(rows: pl.DataFrame) -> pl.Series | pl.Expr:
    """Directions in any code but GTFS's 0 and 1 are dropped: the stops tell the direction too."""
    if "direction_id" in rows.columns:
        direction = by_distinct(rows["direction_id"], unless_blank(as_id(pl.first())))
        if direction.is_in(["0", "1"]).sum() > 0.99 * direction.count():
            return direction.replace_strict({"0": 0, "1": 1}, default=None, return_dtype=pl.Int8)
    return pl.lit(None, pl.Int8)
