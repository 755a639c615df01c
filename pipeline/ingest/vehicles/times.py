"""Reads the times of a table of vehicles as epoch seconds, and its service dates."""

import polars as pl

from pipeline.foundation.clock import DAY_S
from pipeline.foundation.tables.bare_times import spelled_out
from pipeline.foundation.tables.cells import NO_VALUE
from pipeline.foundation.tables.columns import plain
from pipeline.foundation.tables.grid import Grid, Reading
from pipeline.foundation.tables.times import TimeReader, shape_of
from pipeline.ingest.vehicles.rows import Kind

SOURCES: dict[Kind, dict[str, tuple[str, ...]]] = {
    "position": {"at": ("position_time", "feed_time")},
    "visit": {"at": ("actual_arrival_time", "actual_departure_time"), "until": ("actual_departure_time",)},
    "trip": {"at": ("actual_trip_start",), "until": ("actual_trip_end",), "scheduled_at": ("schedule_trip_start",)},
}
"""The columns that each time is taken from: for each row, the first that has a value."""

UNSET = ["0", "0.0", *NO_VALUE, *(word.upper() for word in NO_VALUE), "NaN", "NaT", "None"]  # 0 is protobuf's
FRACTION = r"^(\d{10})(?:\d{3}|\d{6}|\d{9}|\.\d+)$|(:\d\d:\d\d)[.,]\d+"
SAMPLE_ROWS = 1000


def read_times(
    grid: Grid, rows: pl.DataFrame, headers: dict[str, str], kind: Kind, settings: Reading, zone: str, day_start_s: int
) -> pl.DataFrame:
    """Read each row's times, or refuse the table if most cannot be read.

    Args:
        rows: The cells of `grid`, under our names for the columns.
        headers: The file's header for each of those columns.
        zone: The feed's time zone. A time with no offset is in UTC if its header says so, or else in the zone of the
            settings, or else in this.
        day_start_s: A time of day beside a service date is on the next day if it is before this.

    Returns:
        `at` in epoch seconds and `bad_time`, and also `until`, `scheduled_at` and `service_date` if the table has them.
    """
    sources = {time: [column for column in group if column in headers] for time, group in SOURCES[kind].items()}
    texts = {time: _first_stated(rows, group, settings) for time, group in sources.items() if group}
    texts = dict(zip(texts, spelled_out(grid, list(texts.values()), headers, settings), strict=True))
    texts.setdefault("at", pl.repeat(None, rows.height, dtype=pl.String, eager=True))
    says_utc = bool(sources["at"]) and "utc" in plain(headers[sources["at"][0]])
    header_zone = "UTC" if says_utc else None
    service_dates = [rows["service_date"]] if "service_date" in rows.columns else []
    reader = TimeReader(grid.name, [*texts.values(), *service_dates], zone, settings)
    dates, start_s = None, None
    if _are_times_of_day(reader):
        if service_dates and ("date" not in rows.columns or reader.runs_past_midnight):
            dates, start_s = service_dates[0], day_start_s
        elif "date" in rows.columns:
            dates = rows["date"]
            reader = TimeReader(grid.name, [*texts.values(), *service_dates, dates], zone, settings)
    parsed = {time: reader.read(text, dates, start_s, header_zone) for time, text in texts.items()}
    for time, text in texts.items():
        _check(grid, rows["line"], text, parsed[time], may_be_empty=kind == "trip" or time == "until")

    times = parsed["at"].select("at", bad_time="unreadable")
    if kind == "position":
        times = times.with_columns(at=_in_order_of_report(parsed["at"], rows["vehicle_id"]))
    if "until" in parsed:
        times = _with_end(times, parsed["until"], must_follow=kind == "visit")
    if "scheduled_at" in parsed:
        times = times.with_columns(scheduled_at=parsed["scheduled_at"]["at"])
    return times.with_columns(_days(reader, text) for text in service_dates)


def _first_stated(rows: pl.DataFrame, columns: list[str], settings: Reading) -> pl.Series:
    """Return each row's text from the first of these columns that has a value, without fractions of a second.

    Each distinct text is parsed once, and fractions would make every row distinct.
    """
    *preferred, last = map(pl.col, columns)
    text = rows.select(pl.coalesce(*(pl.when(~column.is_in(UNSET)).then(column) for column in preferred), last))[:, 0]
    if not settings.time_format and text.head(SAMPLE_ROWS).str.contains(FRACTION).any():
        return text.str.replace(FRACTION, "${1}${2}")
    return text


def _are_times_of_day(reader: TimeReader) -> bool:
    """Return whether most times lack a date. A few that do are broken ones, such as `0000-00-00 00:00:00`."""
    days = reader.parsed.drop_nulls("clock_s")["day"]
    return reader.needs_dates and days.null_count() >= days.count()


def _check(grid: Grid, lines: pl.Series, text: pl.Series, parsed: pl.DataFrame, may_be_empty: bool) -> None:
    """Refuse the table if a column of times is mostly unreadable, or is empty and may not be."""
    if parsed["unreadable"].sum() > parsed["at"].count():
        row = parsed["unreadable"].arg_true()[0]
        raise grid.error(
            f"most of {text.name} is not a date with a time (line {lines[row]} looks like {shape_of(text[row])!r}); "
            "set time_format, or name the date's column under [vehicles.columns] in taptable.toml"
        )
    if not may_be_empty and not parsed["at"].count():
        raise grid.error(f"{text.name} is empty in every row")


def _in_order_of_report(parsed: pl.DataFrame, vehicles: pl.Series) -> pl.Series:
    """Return the positions' instants, settling those in the hour that clocks repeat by the order of the rows.

    A vehicle's times are the later ones once they have stepped back.
    """
    unclear = (parsed["or_later_s"] > 0).arg_true()
    if unclear.is_empty():
        return parsed["at"]
    stepped_back = (pl.col("at").diff() < -pl.col("or_later_s") // 2).fill_null(False).cum_max()
    settled = pl.col("at") + pl.col("or_later_s") * stepped_back.over(vehicles.name, pl.col("at") // DAY_S)
    return parsed["at"].clone().scatter(unclear, parsed.with_columns(vehicles)[unclear].select(settled).to_series())


def _with_end(times: pl.DataFrame, end: pl.DataFrame, must_follow: bool) -> pl.DataFrame:
    """Add `until` to the times. An end that seems to come first may be past midnight, or a change of the clocks.

    If it still comes first, and `must_follow`, the row has a `bad_time`.
    """
    start = times["at"]
    past_midnight = (~end["own_date"] & (end["at"] < start - DAY_S // 2)).fill_null(False)
    until = end["at"] + DAY_S * past_midnight.cast(pl.Int64)
    until += end["or_later_s"] * (until < start).fill_null(False).cast(pl.Int64)
    is_reversed = (until < start).fill_null(False) & must_follow
    return times.with_columns(until=until, bad_time=times["bad_time"] | end["unreadable"] | is_reversed)


def _days(reader: TimeReader, text: pl.Series) -> pl.Series:
    """Return the date of each text, which `reader` has already parsed."""
    days = reader.parsed.filter(pl.col("text").is_in(text.unique().implode()))
    return text.replace_strict(days["text"], days["day"], default=None, return_dtype=pl.Int64).cast(pl.Date)
