"""A plan's changes in words, by route, direction and time of day, the most valuable first."""

from typing import Any

import numpy as np
import polars as pl

from pipeline.foundation.clock import short_clock
from pipeline.publish.reports.effects import Effects, on_time_share, trips_of
from pipeline.publish.reports.figures import percent

BAND_HOURS = [7, 9, 12, 15, 18, 21]  # where one part of the day ends, and the next begins
NUMBERS = ["no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]
WAY = ["route_id", "direction_id"]
PART = [*WAY, "band"]


def changes_in_words(effects: Effects) -> pl.DataFrame:
    """`route`, `sentence` and `saved_hours`: the felt time that its riders save in a day."""
    network, gap_s = effects.outcome.problem.network, pl.col("gap_s")
    trips = effects.trips.sort("departure_s").with_columns(
        _band("departure_s"),
        gap_s=-pl.col("departure_s").diff(-1).over(*WAY, "side"),
        towards=pl.col("pattern").replace_strict(
            network.patterns["pattern"], network.stops["stop_name"].gather(network.last_stop)
        ),
    )
    parts = trips.group_by(PART).agg(
        *(trips_of(side).alias(f"trips_{side}") for side in effects.sides),
        *((gap_s.filter(side=side).median() / 60).round().alias(f"every_{side}") for side in effects.sides),
        pl.col("towards").mode().min(),
    )
    parts = parts.join(_retimings(effects), on=PART, how="left", nulls_equal=True).sort(PART)
    parts = parts.with_columns(words=pl.Series([_words(row) for row in parts.iter_rows(named=True)], dtype=pl.String))
    # Parts of the day that follow each other, and change in the same way, are told as one.
    parts = parts.with_columns(change=pl.struct(*WAY, "words").rle_id()).filter(pl.col("words") != "")
    spans = (
        trips.drop("towards")
        .join(parts, on=PART, nulls_equal=True)
        .group_by("change")
        .agg(
            pl.col("route_id", "words").first(),
            pl.col("towards").mode().min(),
            *(percent(on_time_share(side)).alias(side) for side in effects.sides),
            start=short_clock(pl.col("departure_s").min() // 3600 * 3600),
            end=short_clock(pl.col("departure_s").max() // 3600 * 3600 + 3600),
        )
    )
    route = pl.col("route_id").replace(network.route_names)
    punctuality = pl.when(pl.col("today") != pl.col("planned")).then(pl.format("On time {} to {}.", "today", "planned"))
    sentence = pl.format("Route {} to {}, {} to {}: {}.", route, "towards", "start", "end", "words")
    return (
        spans.join(_savings(effects, parts), on="change", how="left")
        .with_columns(pl.col("saved_hours").fill_null(0))
        .sort("saved_hours", "change", descending=[True, False])
        .select(
            route.alias("route"),
            pl.concat_str(sentence, punctuality, separator=" ", ignore_nulls=True).alias("sentence"),
            "saved_hours",
        )
    )


def _band(column: str) -> pl.Expr:
    return pl.sum_horizontal(pl.col(column) >= 3600 * hour for hour in BAND_HOURS).alias("band")


def _savings(effects: Effects, parts: pl.DataFrame) -> pl.DataFrame:
    ways = effects.outcome.problem.network.patterns.select("pattern", *WAY)
    saved_s = (pl.col("felt_today_s") - pl.col("felt_planned_s")).sum() / effects.outcome.scored_on.riders.days
    journeys = effects.journeys.group_by("pattern", _band("at_first_stop_s")).agg(pl.col("^felt_.*$").sum())
    changes = journeys.join(ways, on="pattern").join(parts, on=PART, nulls_equal=True)
    return changes.group_by("change").agg(saved_hours=(saved_s / 3600).round(1))


def _retimings(effects: Effects) -> pl.DataFrame:
    """Each part's usual `shift` of its starts, and the `place` to which its running time changes by the most, `longer`.

    A trip is set beside the nearest of today's on its pattern.
    """
    network, today, planned = (
        effects.outcome.problem.network,
        effects.sides["today"].service,
        effects.outcome.schedule.service,
    )
    nearest = today.trips.nearest(planned.trips.pattern, planned.trips.departure_s)
    shift_s = planned.trips.departure_s - today.trips.departure_s[nearest]
    rows = np.flatnonzero(planned.is_timepoint)
    trip, call = planned.trip[rows], planned.trips.calls(network.first_call)[rows]
    calls = network.patterns.select(WAY)[planned.trips.pattern[trip]].with_columns(
        departure_s=planned.trips.departure_s[trip],
        stop=network.stop[call],
        is_start=rows == planned.trips.first_time[trip],
        shift=shift_s[trip] / 60,
        longer=((planned.leaves_s - today.leaves_s[today.rows_of(nearest)])[rows] - shift_s[trip]) / 60,
    )
    calls, longer = calls.with_columns(_band("departure_s")), pl.col("longer")
    starts = (
        calls.filter("is_start")
        .group_by(PART)
        .agg(pl.col("shift").median().round(), starts=pl.len(), moved=(pl.col("shift").abs() >= 1).sum())
    )
    places = (
        calls.filter(~pl.col("is_start"))
        .group_by(*PART, "stop")
        .agg(longer.median().round(), calls=pl.len())
        .filter(2 * pl.col("calls") >= pl.col("calls").max().over(PART))
        .sort(-longer.abs(), "stop")
        .unique(PART, keep="first", maintain_order=True)
        .join(network.stops.select("stop", place="stop_name"), on="stop")
    )
    return starts.join(places, on=PART, nulls_equal=True)


def _some(number: float, noun: str, how: str = "") -> str:
    count = int(abs(number))
    return " ".join(
        filter(None, [NUMBERS[count] if count < len(NUMBERS) else str(count), how, noun + "s" * (count != 1)])
    )


def _words(part: dict[str, Any]) -> str:
    """What changes in one part of the day, or nothing."""
    phrases, more = [], part["trips_planned"] - part["trips_today"]
    today, planned = part["every_today"], part["every_planned"]
    if more and today and planned and abs(planned - today) > 0.1 * today:
        phrases.append(f"every {planned:.0f} minutes instead of every {today:.0f}")
    elif more:
        phrases.append(_some(more, "trip", "more" if more > 0 else "fewer"))
    elif part["shift"]:
        phrases.append(f"leaves {_some(part['shift'], 'minute')} {'later' if part['shift'] > 0 else 'earlier'}")
    elif part["moved"]:
        phrases.append(f"{_some(part['moved'], 'departure')} moved")
    if part["longer"]:
        place = "the last stop" if part["place"] == part["towards"] else part["place"]
        phrases.append(f"{_some(part['longer'], 'minute', 'more' if part['longer'] > 0 else 'fewer')} to {place}")
    return ", and ".join(phrases)
