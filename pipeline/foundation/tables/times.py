"""Dates and times in any usual spelling, as instants.

A column holds few distinct values for its length, so each is parsed once.
"""

import datetime as dt
import re
from collections.abc import Sequence

import polars as pl

from pipeline.foundation.clock import DAY_S, HOUR_S, midnights_at
from pipeline.foundation.errors import InputError
from pipeline.foundation.tables.bare_times import BARE_FORMATS
from pipeline.foundation.tables.cells import unless_blank
from pipeline.foundation.tables.grid import Reading

EXCEL_EPOCH_DAYS = 25_569  # a spreadsheet's serial number for 1 January 1970
EARLIEST_S, LATEST_S = 631_152_000, 4_102_444_800  # 1990 to 2100; a reset clock says 1970
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

CLOCK = (
    r"^(?<date>.*?)[\sT_,]*(?<noon_first>上午|下午)?\s*(?<hour>\b\d{1,2}|\d\d)[:H](?<minute>\d\d)"
    r"(?::(?<second>\d\d)(?:[.,]\d+)?)?\s*(?:(?<noon>[AP])\.?\s?M\.?)?"
    r"\s*(?<utc>Z|UTC|GMT)?\s*(?:(?<sign>[+-])(?<zone_hour>\d\d?):?(?<zone_minute>\d\d)?)?$"
)
DATE = r"^(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\W*)?(?<a>\d+|[A-Z]+)(?:ST|ND|RD|TH)?[-/., 年]+(?<b>\d+|[A-Z]+)(?:ST|ND|RD|TH)?[-/., 月]+(?<c>\d+)[.日]?$"  # noqa: E501


class TimeReader:
    """Reads the time columns of one table. They share one answer to whether the day comes first.

    `zone` is the feed's, which service days go by. Times with no offset are in it too, unless `reading` names another.
    """

    def __init__(self, name: str, columns: Sequence[pl.Series], zone: str, reading: Reading) -> None:
        self.name = name
        self.zone = zone
        self.zone_of_times = reading.time_zone or zone
        text = pl.concat(column.to_frame("text").lazy() for column in columns).unique().drop_nulls().collect()
        parts = _parts(text, None if reading.time_format in BARE_FORMATS else reading.time_format)
        self.parsed = parts.select(
            "text",
            "clock_s",
            "offset_s",
            "is_counted",
            blank=unless_blank(pl.col("text")).is_null(),
            day=pl.coalesce("day", _day(self._day_comes_first(parts, reading))),
        )

    @property
    def needs_dates(self) -> bool:
        """Whether some values are only a time of day."""
        return not self.parsed.filter(pl.col("day").is_null(), pl.col("clock_s").is_not_null()).is_empty()

    @property
    def runs_past_midnight(self) -> bool:
        """Whether some times of day are past 24:00, which shows that they count from a service date."""
        return not self.parsed.filter(pl.col("day").is_null(), pl.col("clock_s") > DAY_S).is_empty()

    def _day_comes_first(self, parts: pl.DataFrame, reading: Reading) -> bool:
        """Decide whether dates such as 03/04/2026 have the day first, or raise an error if nothing shows it.

        The evidence, in order: the setting; dots, which mean day first; dates that are valid only one way; and a date
        in the file's name.
        """
        if reading.date_order:
            return reading.date_order == "day_first"
        readings = parts.select(
            "text", day_first=_day(True), month_first=_day(False), dotted=pl.col("date").str.contains(r"\d\.\d")
        )
        unclear = readings.filter(pl.col("day_first").ne_missing(pl.col("month_first")))
        only_day_first = unclear["month_first"].null_count()
        only_month_first = unclear["day_first"].null_count()
        if unclear.is_empty() or unclear["dotted"].all() or (only_day_first and not only_month_first):
            return True
        if only_month_first and not only_day_first:
            return False
        if not only_day_first and (named_day := _day_in(self.name)) is not None:
            day_first_fits = ((unclear["day_first"] - named_day).abs() <= 1).all()
            month_first_fits = ((unclear["month_first"] - named_day).abs() <= 1).all()
            if day_first_fits != month_first_fits:
                return day_first_fits
        raise InputError(
            f"{self.name}: {unclear['text'].sort()[0]!r} may have the day or the month first; "
            'set date_order = "day_first" or "month_first".'
        )

    def dates(self, text: pl.Series) -> pl.Series:
        """Return the date that each value states, or null."""
        days = self.parsed.select("text", pl.col("day").cast(pl.Date))
        return text.to_frame("text").join(days, on="text", how="left", maintain_order="left")["day"]

    def read(
        self, time: pl.Series, date: pl.Series | None = None, day_start_s: int | None = None, zone: str | None = None
    ) -> pl.DataFrame:
        """Read a column of times as instants.

        Args:
            time: [row]: the text of one of the columns that the reader was made with.
            date: [row]: the text of another, which dates the times that have no date of their own.
            day_start_s: When a service day begins in the feed's zone, if `date` has service dates. A time of day is
                then put within its service day, and seconds and times past 24:00 are counted as GTFS counts them.
            zone: The column's time zone, if it is not the table's.

        Returns:
            For each row: `at`, in epoch seconds; `own_date`, whether the time had a date in it; `or_later_s`; and
            `unreadable`. In the hour that clocks repeat, `at` is the earlier instant, and the other is `or_later_s`
            later.
        """
        zone = zone or self.zone_of_times
        rows = pl.DataFrame({"text": time} if date is None else {"text": time, "date": date})
        values = self.parsed.select("text", date=pl.lit(None, pl.String)) if date is None else rows.unique()
        stated_days = self.parsed.select(date="text", stated_day="day")
        distinct = (
            values.join(self.parsed, on="text")
            .join(stated_days, on="date", how="left")
            .with_columns(own_date=pl.col("day").is_not_null())
        )
        distinct = distinct.with_columns(day=pl.coalesce("day", "stated_day"))
        if date is not None and day_start_s is not None:
            distinct = self._within_service_days(distinct, day_start_s, zone)
        earlier, later = (_instant(zone, pick) for pick in ("earliest", "latest"))
        distinct = distinct.select(
            "text",
            "date",
            "own_date",
            at=earlier,
            or_later_s=later - earlier,
            unreadable=earlier.is_null() & ~pl.col("blank"),
        )
        instants = rows.join(distinct, on=rows.columns, how="left", nulls_equal=True, maintain_order="left")
        return instants.select(
            "at", "own_date", pl.col("or_later_s").fill_null(0), pl.col("unreadable").fill_null(False)
        )

    def _within_service_days(self, times: pl.DataFrame, day_start_s: int, zone: str) -> pl.DataFrame:
        """Give each time of day the `day` that puts it within its service day, `stated_day`.

        Args:
            times: Distinct times with their dates, in the columns of `parsed`.
            zone: That of the times, which need not be the one that service days go by.
        """
        clock_s, stated_day, has_offset = pl.col("clock_s"), pl.col("stated_day"), pl.col("offset_s").is_not_null()
        midnight = midnights_at(stated_day, self.zone)
        is_foreign = has_offset | (zone != self.zone)
        is_counted = pl.col("is_counted") | ((clock_s >= DAY_S) & ~is_foreign)
        days_later = (
            pl.when(is_counted)
            .then(0)
            .when(is_foreign)
            .then(-((_instant(zone, "earliest") - midnight - day_start_s) // DAY_S))
            .otherwise((clock_s < day_start_s) | _is_end_of_short_night(day_start_s, self.zone))
        )
        dated = times.filter(~pl.col("own_date")).with_columns(
            day=stated_day + days_later,
            offset_s=pl.when(is_counted).then(stated_day * DAY_S - midnight).otherwise("offset_s"),
        )
        return pl.concat([times.filter("own_date"), dated])


def _is_end_of_short_night(day_start_s: int, zone: str) -> pl.Expr:
    """Return whether each time of day is in its service day's last hour, though it looks like the first.

    The two look alike on the wall if clocks go forward that night. They are told apart by whether the day has more
    times in the hour before its last, or in the hour after its first.
    """
    day, hour = pl.col("stated_day"), (pl.col("clock_s") - day_start_s) // HOUR_S
    is_short = midnights_at(day + 1, zone) - midnights_at(day, zone) < DAY_S
    at_night = hour.is_in([-2, -1]).sum().over(day)  # two, since the clocks may skip one of them
    return is_short & (hour == 0) & (at_night > (hour == 1).sum().over(day))


def _instant(zone: str, ambiguous: str) -> pl.Expr:
    """Return the epoch second of each `day` and `clock_s`, by its `offset_s` or else by the zone.

    A time that the clocks skip is read as if they had not changed.
    """
    wall_s = pl.col("day") * DAY_S + pl.col("clock_s")
    wall_s = pl.when(wall_s.is_between(EARLIEST_S, LATEST_S)).then(wall_s)
    skipped = _in_zone(wall_s - HOUR_S, zone, ambiguous) + HOUR_S
    return pl.coalesce(wall_s - pl.col("offset_s"), _in_zone(wall_s, zone, ambiguous), skipped)


def _in_zone(wall_s: pl.Expr, zone: str, ambiguous: str) -> pl.Expr:
    """Convert seconds on a zone's wall clock to epoch seconds. A time that the clocks skip becomes null."""
    wall = (wall_s * 1000).cast(pl.Datetime("ms"))
    return wall.dt.replace_time_zone(zone, ambiguous=pl.lit(ambiguous), non_existent="null").dt.epoch("s")


def shape_of(text: str) -> str:
    """Mask a value, which may be private, for a message: each digit becomes 9, and each letter x."""
    return re.sub(r"[^\W\d]", "x", re.sub(r"\d", "9", text))[:40]


def _day_in(name: str) -> int | None:
    """Return the last date in a file's name, in days since 1970, or None."""
    try:
        year, month, day = map(int, re.findall(r"(20\d\d)[-_.]?(\d\d)[-_.]?(\d\d)", name)[-1])
        return (dt.date(year, month, day) - dt.date(1970, 1, 1)).days
    except (IndexError, ValueError):
        return None


def _parts(text: pl.DataFrame, time_format: str | None) -> pl.DataFrame:
    """Split each value into its written `date` or else its `day` since 1970, `clock_s` and `offset_s`.

    A value `is_counted` if it is a number of seconds, as `bare_times` spells them.
    """
    tidy = (
        pl.col("text")
        .str.to_uppercase()
        .str.replace_all(r"\s+", " ")
        .str.replace(r"^(\d\d?)([A-Z]{3})(\d{4}|\d\d)\b", "$1-$2-$3")  # SAS's 08DEC2022:07:00:00
        .str.replace(r"^(\d\d?-[A-Z]{3}-\d+):", "$1 ")
        .str.replace(r"^(\d{14}|\d{12}|\d{8})\.0+$", "$1")
        .str.replace(r"^((?:19|20)\d\d)(\d\d)(\d\d)[T ]?(\d\d)(\d\d)(\d\d)?(Z|[+-][\d:]+)?$", "$1-$2-$3 $4:$5:$6$7")
        .str.replace(r":(Z|[+-][\d:]+)?$", "$1")
        .str.replace(r"^((?:19|20)\d\d)(\d\d)(\d\d)\b", "$1-$2-$3")
        .str.replace(r" (\d\d?)\.(\d\d)\.(\d\d)$", " $1:$2:$3")
        .str.replace(r"^1899-12-3[01] ", "")  # a spreadsheet's time of day
    )
    parts = text.with_columns(tidy=tidy).with_columns(pl.col("tidy").str.extract_groups(CLOCK).struct.unnest())
    hour, minute, second, zone_hour, zone_minute = (
        pl.col(name).cast(pl.Int64, strict=False) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    noon = pl.coalesce("noon", "noon_first")
    hour = pl.when(noon.is_null() | (hour > 12)).then(hour).otherwise(hour % 12 + 12 * noon.is_in(["P", "下午"]))
    clock_s = pl.when(hour < 48, minute < 60, second.fill_null(0) <= 60).then(
        hour * 3600 + minute * 60 + second.fill_null(0)
    )
    offset_s = (zone_hour * 3600 + zone_minute.fill_null(0) * 60) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)

    # A bare number is an epoch time in some unit, a spreadsheet's serial date, or a fraction of a day.
    number = pl.col("tidy").str.replace(",", ".", literal=True)
    number = pl.when(~number.str.contains(r"^\d(\.\d{1,5})?E")).then(number).cast(pl.Float64, strict=False)
    epoch_s = pl.coalesce(
        pl.when((number / unit).is_between(EARLIEST_S, LATEST_S)).then(
            (number / unit).floor().cast(pl.Int64, strict=False)
        )
        for unit in (1, 1e3, 1e6, 1e9)
    )
    serial_s = ((number - EXCEL_EPOCH_DAYS) * DAY_S).round().cast(pl.Int64, strict=False)
    wall_s = pl.coalesce(epoch_s, pl.when(serial_s.is_between(EARLIEST_S, LATEST_S)).then(serial_s))
    if time_format:
        stated = pl.col("text").str.to_datetime(time_format, strict=False).dt.epoch("s")
        wall_s, epoch_s = pl.coalesce(stated, wall_s), stated if "z" in time_format else epoch_s
    day_fraction = pl.when(number.is_between(0, 1, closed="left")).then(
        (number * DAY_S).round().cast(pl.Int64, strict=False)
    )
    counted_s = pl.col("text").str.extract(r"^PT(\d{1,6})S$").cast(pl.Int64, strict=False)
    return parts.select(
        "text",
        is_counted=counted_s.is_not_null(),
        date=pl.when(wall_s.is_null()).then(pl.coalesce("date", "tidy")),
        day=wall_s // DAY_S,
        clock_s=pl.coalesce(wall_s % DAY_S, clock_s, day_fraction, pl.when(counted_s < 2 * DAY_S).then(counted_s)),
        offset_s=pl.coalesce(offset_s, pl.when(pl.col("utc").is_not_null() | epoch_s.is_not_null()).then(0)),
    ).with_columns(pl.col("date").str.extract_groups(DATE).struct.unnest())


def _day(day_first: bool) -> pl.Expr:
    """Return an expression for a written date in days since 1970, from its three parts `a`, `b` and `c`."""
    a, b, c = (pl.col(part) for part in "abc")
    names = {name.upper(): str(number) for number, name in enumerate(MONTHS, 1)}
    month_a, month_b = (part.str.head(3).replace_strict(names, default=None, return_dtype=pl.String) for part in (a, b))
    year = pl.when(c.str.len_chars() == 2).then("20" + c).otherwise(c)
    iso_date = (
        pl.when(a.str.contains(r"^\d{4}$"))
        .then(pl.concat_str(a, pl.coalesce(month_b, b), c, separator="-"))
        .when(month_a.is_not_null())
        .then(pl.concat_str(year, month_a, b, separator="-"))
        .when(month_b.is_not_null() | day_first)
        .then(pl.concat_str(year, pl.coalesce(month_b, b), a, separator="-"))
        .otherwise(pl.concat_str(year, a, b, separator="-"))
    )
    return iso_date.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64)
