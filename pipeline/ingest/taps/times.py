"""The times of a tap file's rows, as instants."""

import datetime as dt
from collections.abc import Mapping, Sequence

import polars as pl

from pipeline.foundation.clock import DAY_S
from pipeline.foundation.tables.grid import Grid
from pipeline.foundation.tables.times import TimeReader, shape_of
from pipeline.ingest.taps.headers import says_utc
from pipeline.workspace.settings import Taps


def read_times(grid: Grid, rows: pl.DataFrame, headers: Mapping[str, str], settings: Taps, zone: str) -> pl.DataFrame:
    """`board_at` and `alight_at`, each with its `or_later_s`, and `bad_time`. `zone` is the feed's.

    A time with no offset is in the zone that its header names, or else in that of the settings, or else the feed's.
    """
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
        own_zone = "UTC" if says_utc(headers.get(column, "")) else settings.time_zone or zone
        by_service_date = "service_date" in dates[:1]
        day_start_s = settings.day_start_s if by_service_date else 0
        found = reader.read(rows[column], rows[dates[0]] if dates else None, day_start_s, own_zone)
        _check_times(grid, rows, column, found)
        if by_service_date and own_zone != zone:  # a service day begins by the feed's clock
            days_late = service_dates(found["at"], settings, zone) - reader.dates(rows["service_date"])
            late_s = days_late.dt.total_seconds().set(found["own_date"].fill_null(True), 0)
            return found.with_columns(pl.col("at") - late_s)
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


def service_dates(at: pl.Series, settings: Taps, zone: str) -> pl.Series:
    """The service date of each instant in epoch seconds."""
    wall = (at * 1000).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(zone).dt.replace_time_zone(None)
    return (wall - dt.timedelta(seconds=settings.day_start_s)).dt.date()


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
