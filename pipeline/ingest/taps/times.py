"""Reads the times of a tap file's rows as instants."""

from collections.abc import Mapping, Sequence

import polars as pl

from pipeline.foundation.clock import DAY_S
from pipeline.foundation.tables.bare_times import spelled_out
from pipeline.foundation.tables.grid import Grid
from pipeline.foundation.tables.times import TimeReader, shape_of
from pipeline.ingest.taps.headers import says_utc
from pipeline.workspace.settings import Taps


def read_times(grid: Grid, rows: pl.DataFrame, headers: Mapping[str, str], settings: Taps, zone: str) -> pl.DataFrame:
    """Read each row's tap-in and tap-out times, or refuse the file if most cannot be read.

    A time with no offset is in the zone that its header names, or else in that of the settings, or else the feed's.

    Args:
        grid: The table as it came, for its name and its last line.
        rows: Its cells, under our names for the columns.
        headers: The file's header for each of those columns.
        zone: The feed's time zone.

    Returns:
        `board_at` and `alight_at`, in epoch seconds, and `bad_time`.
    """
    if "alight_time" not in rows.columns:
        rows = rows.with_columns(alight_time=pl.lit(None, pl.String))
    dates = [column for column in ("alight_date", "board_date", "date", "service_date") if column in rows.columns]
    texts = spelled_out(grid, [rows["board_time"], rows["alight_time"]], headers, settings)
    reader = TimeReader(grid.name, texts, zone, settings)
    if reader.needs_dates:
        reader = TimeReader(grid.name, texts + [rows[column] for column in dates], zone, settings)
    else:
        dates = []
    if reader.runs_past_midnight and "service_date" in dates:
        dates = ["service_date"]

    def read(text: pl.Series, dates: Sequence[str]) -> pl.DataFrame:
        """Read one column of times. Any that lack a date take it from the first of the columns `dates`."""
        column_zone = "UTC" if says_utc(headers.get(text.name, "")) else None
        day_start_s = settings.day_start_s if "service_date" in dates[:1] else None
        times = reader.read(text, rows[dates[0]] if dates else None, day_start_s, column_zone)
        _check_times(grid, rows, text.name, times)
        return times

    board = read(texts[0], [column for column in dates if column != "alight_date"])
    alight = read(texts[1], dates)
    past_midnight = ~alight["own_date"] & (alight["at"] < board["at"] - DAY_S // 2) & ("alight_date" not in dates)
    alight = alight.with_columns(pl.col("at") + DAY_S * past_midnight.fill_null(False).cast(pl.Int64))
    return _shortest_rides(board, alight).with_columns(bad_time=board["unreadable"] | alight["unreadable"])


def _shortest_rides(board: pl.DataFrame, alight: pl.DataFrame) -> pl.DataFrame:
    """Return `board_at` and `alight_at`. In the hour that clocks repeat, they make the shortest possible ride."""
    boards_later = (alight["or_later_s"] == 0) & (board["at"] + board["or_later_s"] <= alight["at"])
    alights_later = alight["at"] < board["at"]
    return pl.DataFrame(
        {
            "board_at": board["at"] + board["or_later_s"] * boards_later.fill_null(False).cast(pl.Int64),
            "alight_at": alight["at"] + alight["or_later_s"] * alights_later.fill_null(False).cast(pl.Int64),
        }
    )


def _check_times(grid: Grid, rows: pl.DataFrame, column: str, times: pl.DataFrame) -> None:
    """Refuse the file if most of a column's times cannot be read, no row has a tap-in, or the last time is cut."""
    readable, unreadable = times["at"].count(), times["unreadable"].sum()
    if unreadable > readable:
        line, text = rows.filter(times["unreadable"]).select("line", column).row(0)
        raise grid.error(
            f"most of {column} is not a date with a time (line {line} looks like {shape_of(text)!r}); "
            "set time_format, or name the date's column under [taps.columns] in taptable.toml"
        )
    if column == "board_time" and not readable:
        raise grid.error("board_time is empty in every row")
    ends_in_column = grid.ends_mid_line and rows[column].equals(grid.rows[str(len(grid.headers) - 1)])
    if ends_in_column and _last_is_cut(rows[column], times):
        raise grid.error("the last line stops part-way, so the file is cut short or still being copied")


def _last_is_cut(texts: pl.Series, times: pl.DataFrame) -> bool:
    """Return whether the last time cannot be read, or is much shorter than all the others."""
    lengths = texts.filter(times["at"].is_not_null() | times["unreadable"]).str.len_chars()
    if not texts[-1] or len(lengths) < 2:
        return False
    return bool(times["unreadable"][-1] or (lengths[:-1] > lengths[-1] + 1).all())
