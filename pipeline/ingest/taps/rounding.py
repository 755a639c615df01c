"""Finds the rides whose times were rounded to five minutes or more, and so cannot show which bus they were on.

Taps that fall on a whole minute are spread evenly over the minutes of the hour, whether their readers keep seconds or
not. In a group of rounded taps they heap up on the multiples of one step. Each step is tested against the even spread
by a likelihood ratio (the G-test).
"""

import datetime as dt

import polars as pl

from pipeline.network.patterns import Network
from pipeline.workspace.folder import Workspace

STEPS_MIN = (5, 6, 10, 15, 20, 30, 60)
# Rounding may be the work of one card reader, one operator or one export, or may begin in the course of a day. The
# narrowest groups come first, so that a wide one is not blamed for a part of it.
GROUPS = (
    ["source_file", "route_id", "vehicle_id"],
    ["source_file", "route_id"],
    ["source_file", "vehicle_id"],
    ["source_file", "hour"],
    ["source_file"],
    ["service_date"],
)
LEAST_EVIDENCE = 30.0  # the log of the ratio: 8 calls all on the hour, or 19 on five minutes. A city has many groups.
LEAST_ROUNDED_SHARE = 0.5  # of a group's calls. A timetable that repeats each hour makes lesser heaps by itself.
FILE = "rounded.parquet"
RIDE_KEY = ["source_file", "source_line"]
SCHEMA = pl.Schema({"source_file": pl.String, "source_line": pl.Int64, "route_id": pl.String, "step_min": pl.Int32})
FILES_NAMED = 3


def find_rounded(rides: pl.LazyFrame, network: Network, date: dt.date) -> pl.DataFrame:
    """Return a row of `SCHEMA` for each ride whose tap-in or tap-out is rounded, with the step that it is rounded to.

    Args:
        rides: One day's, as they are stored.
        network: Has the day's timetable, which may itself put the buses on round minutes.
    """
    due = _minutes_due(network, date)
    ends = pl.concat(_rounded_taps(rides, end, due) for end in ("board", "alight"))
    rounded = ends.sort("step_min").unique([*RIDE_KEY, "rider_number"], keep="last")
    return rounded.select(SCHEMA.names()).cast(SCHEMA).sort(RIDE_KEY)


def rounded_rides(workspace: Workspace, date: dt.date) -> pl.DataFrame:
    """Return what `find_rounded` found on a date. A day with no taps, or that an earlier release built, has none."""
    path = workspace.day(date, "rides") / FILE
    return pl.read_parquet(path, glob=False) if path.exists() else SCHEMA.to_frame()


def is_among(rounded: pl.DataFrame) -> pl.Expr:
    """Return an expression for whether each ride of a day is one of its `rounded_rides`."""
    of_files = (
        (pl.col("source_file") == name) & pl.col("source_line").is_in(rides["source_line"].implode())
        for (name,), rides in rounded.group_by("source_file")
    )
    return pl.any_horizontal(pl.col("source_line").is_null(), *of_files)


def described(rounded: pl.DataFrame) -> str:
    """Return a phrase that says to what step some rides are mostly rounded, and in which files."""
    step_min = rounded["step_min"].mode().sort()[-1]
    files = rounded["source_file"].unique().sort()
    others = f" and {len(files) - FILES_NAMED} more" if len(files) > FILES_NAMED else ""
    step = "whole hours" if step_min == 60 else f"{step_min} minutes"
    return f"rounded to {step} in {', '.join(files.head(FILES_NAMED))}{others}"


def _rounded_taps(rides: pl.LazyFrame, end: str, due: pl.DataFrame) -> pl.DataFrame:
    """Return the rounded taps at one end of the rides, each with its `step_min`.

    Args:
        end: "board" or "alight".
        due: The result of `_minutes_due`.
    """
    taps = (
        rides.filter(pl.col(f"{end}_s") % 60 == 0)
        .select(
            *RIDE_KEY,
            "rider_number",
            "service_date",
            "route_id",
            "vehicle_id",
            stop_id=f"{end}_stop_id",
            minute=pl.col(f"{end}_s").cast(pl.Int64) // 60,
            hour=pl.col(f"{end}_s") // 3600,
        )
        .collect()
    )
    # The riders who board one bus together count once.
    call_columns = taps.drop("source_line", "rider_number").columns
    calls = taps.select(call_columns).unique().sort("minute")
    calls = calls.join_asof(due, on="minute", by=["route_id", "stop_id"], strategy="nearest", check_sortedness=False)
    calls = calls.with_columns(step_min=pl.lit(None, pl.Int32))
    for group in GROUPS:
        if (steps := _steps_of_groups(calls, group)).height:
            calls = calls.join(steps, on=group, how="left", nulls_equal=True)
            step_min = pl.when(pl.col("minute") % pl.col("group_step_min") == 0).then("group_step_min")
            calls = calls.with_columns(step_min=pl.coalesce("step_min", step_min)).drop("group_step_min")
    return taps.join(calls.drop_nulls("step_min"), on=call_columns, nulls_equal=True)


def _steps_of_groups(calls: pl.DataFrame, group: list[str]) -> pl.DataFrame:
    """Return the groups of calls that are rounded, each with the `group_step_min` that fits it best.

    Args:
        calls: Each has a `minute`, and a `step_min` if it is already known to be rounded. One whose nearest
            `minute_due` at its stop is round is no evidence.
        group: The columns that make a group.
    """
    # Only the minute of the hour matters, which leaves far fewer rows to tally for each step.
    minutes = (pl.col("minute", "minute_due") % 60).cast(pl.Int8)
    counts = calls.group_by(*group, minutes).agg(calls=pl.len(), rest=pl.col("step_min").null_count())
    tallies = []
    for step_min in STEPS_MIN:
        is_round = pl.col("minute") % step_min == 0
        sums = (
            counts.lazy()
            .filter((pl.col("minute_due") % step_min != 0).fill_null(True))
            .with_columns(round_calls=pl.col("calls") * is_round, round_rest=pl.col("rest") * is_round)
            .group_by(group)
            .agg(pl.col("calls", "rest", "round_calls", "round_rest").sum())
        )
        tallies.append(sums.with_columns(group_step_min=pl.lit(step_min, pl.Int32)))
    share_of_rest = (pl.col("round_rest") / pl.col("rest")).fill_nan(None)
    share, by_chance = pl.col("round_calls") / pl.col("calls"), 1 / pl.col("group_step_min")
    fit = share * (share / by_chance).log() + ((1 - share) * ((1 - share) / (1 - by_chance)).log()).fill_nan(0)
    rounded_share = (pl.min_horizontal(share, share_of_rest) - by_chance) / (1 - by_chance)
    rounded = pl.concat(tallies).filter(rounded_share >= LEAST_ROUNDED_SHARE, pl.col("calls") * fit >= LEAST_EVIDENCE)
    return rounded.sort(fit, "group_step_min").select(*group, "group_step_min").collect().unique(group, keep="last")


def _minutes_due(network: Network, date: dt.date) -> pl.DataFrame:
    """Return each `minute` of a date in which a route is due at a stop, in order, and the same as `minute_due`."""
    trips = network.usual_trips(date)
    calls = network.calls.select("route_id", "stop_id")[trips.calls(network.first_call)]
    minutes = calls.with_columns(minute=trips.times_s // 60).unique().sort("minute")
    return minutes.with_columns(minute_due="minute")
