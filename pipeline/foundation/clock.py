"""Times of day as GTFS counts them: in seconds, running on past 24:00."""

import datetime as dt
from zoneinfo import ZoneInfo

import polars as pl

DAY_S = 86_400


def seconds_of(time: dt.time) -> int:
    """Return a time of day in seconds since midnight."""
    return time.hour * 3600 + time.minute * 60 + time.second


def clock_text(seconds: int) -> str:
    """Format a number of seconds as HH:MM, for people."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}"


def clock(value: pl.Expr) -> pl.Expr:
    """Format a column of seconds as HH:MM:SS, as GTFS writes it."""
    parts = (value // 3600, value // 60 % 60, value % 60)
    return pl.concat_str([part.cast(pl.String).str.zfill(2) for part in parts], separator=":")


def short_clock(value: pl.Expr) -> pl.Expr:
    """Format a column of seconds as HH:MM, for people."""
    return clock(value).str.head(-3)


def seconds(column: str) -> pl.Expr:
    """Parse a column of H:MM:SS or H:MM, with any number of hours, into seconds. Anything else becomes null."""
    parts = pl.col(column).str.splitn(":", 3).struct
    hours, minutes, rest = (parts[index].cast(pl.Int64, strict=False) for index in range(3))
    return hours * 3600 + minutes * 60 + pl.when(parts[2].is_null()).then(0).otherwise(rest)


def midnight_at(date: dt.date, zone: str) -> int:
    """Return the epoch second that GTFS counts a date's times from.

    That is noon less twelve hours, which is an hour away from midnight on a day when the clocks change.
    """
    return int(dt.datetime.combine(date, dt.time(12), ZoneInfo(zone)).timestamp()) - DAY_S // 2
