"""A timetable version's report: the decision first, and then what it rests on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, firsts_of, integers
from pipeline.foundation.clock import short_clock
from pipeline.network.timetable import Timetable
from pipeline.publish.reports.effects import hourly_effects, mean_waits, worse_hours
from pipeline.publish.reports.pages import write_page
from pipeline.publish.reports.workbook import Sheet
from pipeline.scheduling.outcome import Outcome

LISTED = 10
LOSERS_LISTED = 6
DEMAND_BIN_S = 900
LONGEST_WAIT_MINUTES = 30
MOST_LINK_CELLS = 1_200_000  # beyond this the link times are shown for every second or third hour


def write_report(
    path: Path,
    manifest: Mapping[str, Any],
    outcome: Outcome,
    trips: pl.DataFrame,
    sheets: list[Sheet],
    effects: pl.DataFrame,
    routes: pl.DataFrame,
) -> None:
    """Write a timetable version's page: its scores, who gains and loses, and each pattern's trips."""
    change = pl.col("wait_planned_s") - pl.col("wait_today_s")
    worse, better = routes.filter(change > 0), routes.filter(change < 0)
    riders, hours = max(int(routes["riders"].sum()), 1), hourly_effects(outcome, effects)
    kept = outcome.problem.today.pattern[~outcome.problem.plannable[outcome.problem.today.pattern]]
    overloaded = trips.filter("is_overloaded").sort("peak_load", "trip_id", descending=[True, False])
    write_page(
        path,
        "report.html",
        manifest=manifest,
        worse={"routes": worse.height, "share": int(worse["riders"].sum()) / riders, "table": _listed(worse, change)},
        better={"routes": better.height, "share": int(better["riders"].sum()) / riders},
        worse_hours=worse_hours(hours),
        kept_routes=outcome.problem.network.patterns["route_id"].gather(kept).unique().sort().to_list(),
        has_map=outcome.problem.network.stops["lat"].is_not_null().any(),
        overloaded=overloaded.head(LISTED).select(
            Route="route_id", Leaves=short_clock(pl.col("departure_s")), Trip="trip_id", Aboard="peak_load"
        ),
        data={
            "capacity": manifest["parameters"]["capacity"],
            "hours": hours.to_dict(as_series=False),
            "buses": [_under_way(timetable) for timetable in (outcome.problem.today, outcome.solution.timetable)],
            "stops": _stops(outcome, effects),
            "patterns": _patterns(outcome, trips, sheets, effects),
            "routes": _routes(outcome, routes),
        },
    )


def _listed(routes: pl.DataFrame, change: pl.Expr) -> pl.DataFrame:
    """Those that lose the most waiting time in all."""
    return (
        routes.sort(change * pl.col("riders"), "route_id", descending=[True, False])
        .head(LOSERS_LISTED)
        .select(
            pl.col("route_id").alias("Route"),
            pl.col("riders").map_elements("{:,}".format, pl.String).alias("Riders"),
            pl.format("{} → {}", "trips_today", "trips_planned").alias("Trips"),
            pl.format("{} → {} s", "wait_today_s", "wait_planned_s").alias("Mean wait"),
        )
    )


def _routes(outcome: Outcome, routes: pl.DataFrame) -> list[dict[str, Any]]:
    names = outcome.problem.network.feed.table("routes", "route_id", "route_short_name", "route_long_name")
    label = pl.concat_str(
        pl.coalesce("route_short_name", "route_id"), "route_long_name", separator=" · ", ignore_nulls=True
    )
    named = routes.join(names.unique("route_id", keep="first"), on="route_id", how="left", maintain_order="left")
    return named.select(*routes.columns, label=label).to_dicts()


def _under_way(timetable: Timetable) -> list[int]:
    """Trips under way, every five minutes."""
    marks_s = np.arange(0, int(timetable.arrival_s.max(initial=0)) + 300, 300)
    left, arrived = (
        np.searchsorted(np.sort(times_s), marks_s, "right") for times_s in (timetable.departure_s, timetable.arrival_s)
    )
    return list((left - arrived).tolist())


def _stops(outcome: Outcome, effects: pl.DataFrame) -> dict[str, list[Any]]:
    waits = mean_waits(effects, outcome.riders.days, "stop")
    stops = outcome.problem.network.stops.join(waits, on="stop", how="left", maintain_order="left")
    return stops.select(
        pl.col("lat", "lon").round(5),
        pl.col("riders").fill_null(0),
        name="stop_name",
        change=pl.col("planned_s") - pl.col("today_s"),
    ).to_dict(as_series=False)


def _patterns(
    outcome: Outcome, trips: pl.DataFrame, sheets: list[Sheet], effects: pl.DataFrame
) -> list[dict[str, Any]]:
    problem, network, days = outcome.problem, outcome.problem.network, outcome.riders.days

    def histograms(values: pl.Series, width_s: int, bins: int) -> Ints:
        cell = integers(effects["pattern"]) * bins + np.clip(integers(values // width_s), 0, bins - 1)
        return np.bincount(cell, minlength=problem.patterns * bins).reshape(-1, bins)

    demand = integers(
        np.round(histograms(effects["at_first_stop_s"], DEMAND_BIN_S, problem.slots * 60 // DEMAND_BIN_S + 1) / days)
    )
    waits = [histograms(effects[side], 60, LONGEST_WAIT_MINUTES + 1) for side in ("today_s", "planned_s")]
    running = np.unique(problem.today.pattern)
    step = 1 + 20 * int(np.diff(network.first_call)[running].sum()) // MOST_LINK_CELLS
    first_today, today_s = firsts_of(problem.today.pattern, problem.patterns), problem.today.departure_s
    block, peak_load = integers(trips["block"]), integers(trips["peak_load"])
    planned, shown = {sheet.pattern: sheet for sheet in sheets}, []
    for pattern in running.tolist():
        calls, own_today = slice(*network.first_call[pattern : pattern + 2]), slice(*first_today[pattern : pattern + 2])
        sheet = planned.get(pattern, Sheet(pattern, "", [], integers([]), np.zeros((0, 1), np.int64)))
        hours = np.arange(today_s[own_today][0] // 3600, today_s[own_today][-1] // 3600 + 1, step)
        shown.append(
            {
                "route": network.patterns["route_id"][pattern],
                "stops": network.stop[calls].tolist(),
                "today": (today_s[own_today] // 60).tolist(),
                "todayLoads": integers(outcome.riding_today.peak_load[own_today].round()).tolist(),
                "points": sheet.stop_names,
                "times": (sheet.times_s // 60).tolist(),
                "blocks": block[sheet.trips].tolist(),
                "loads": peak_load[sheet.trips].tolist(),
                "demand": demand[pattern].tolist(),
                "waits": [side[pattern].tolist() for side in waits],
                "hours": hours.tolist(),
                "links": np.diff(problem.times_s[calls, hours * 60 + 30], axis=0).T.tolist(),
            }
        )
    return shown
