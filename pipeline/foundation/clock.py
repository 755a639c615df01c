"""Times of day as GTFS counts them: in seconds, running on past 24:00."""

import datetime as dt
from zoneinfo import ZoneInfo

import polars as pl

HOUR_S, DAY_S = 3600, 86_400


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


def midnights_at(date: pl.Expr, zone: str) -> pl.Expr:
    """Return `midnight_at` for a column of dates."""
    noon = date.cast(pl.Date).cast(pl.Datetime("ms")) + dt.timedelta(hours=12)
    return noon.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null").dt.epoch("s") - DAY_S // 2


def is_in_service_day(at: pl.Expr, date: pl.Expr, day_start_s: int, zone: str) -> pl.Expr:
    """Return whether each instant may belong to a service date.

    A service day lasts for 24 hours from `day_start_s` by GTFS's time, or until the next begins if that is later. So
    when clocks go forward, one hour may belong to either of two days.

    Args:
        at: Instants, in epoch seconds.
        date: The service date to test for each.
    """
    start, next_start = (midnights_at(date + dt.timedelta(days), zone) + day_start_s for days in (0, 1))
    return at.is_between(start, pl.max_horizontal(start + DAY_S, next_start), closed="left")
