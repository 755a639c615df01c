"""Who gains and who loses by a plan: by route, by stop and by hour."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import integers, owners
from pipeline.foundation.clock import short_clock
from pipeline.scheduling.outcome import Outcome

NOTICED_S = 10  # a smaller rise in an hour's mean wait may well be chance
LEAST_HOUR_SHARE = 0.0005  # of the riders


def rider_effects(outcome: Outcome) -> pl.DataFrame:
    """One row for each rider whom a route can carry, under the call where they board today."""
    network, riders = outcome.problem.network, outcome.riders
    pair = owners(riders.first)
    carried = np.diff(riders.choices.first)[pair] > 0
    call = riders.choices.board[riders.choices.first[pair[carried]]]
    for trips, riding in (
        (outcome.solution.timetable, outcome.riding_plan),
        (outcome.problem.today, outcome.riding_today),
    ):
        boarded = riding.boarded[carried]
        call[boarded >= 0] = trips.calls(network.first_call)[boarded[boarded >= 0]]
    return pl.DataFrame(
        {
            "pattern": network.call_pattern[call],
            "stop": network.stop[call],
            "arrival_s": riders.arrival_s[carried],
            # The same moment at the first stop, so that demand can be laid beside departures.
            "at_first_stop_s": riders.arrival_s[carried] - outcome.problem.along_s[call],
            "today_s": outcome.riding_today.wait_s[carried],
            "planned_s": outcome.riding_plan.wait_s[carried],
        }
    )


def mean_waits(effects: pl.DataFrame, days: float, *by: str | pl.Expr) -> pl.DataFrame:
    """A day's riders, and their mean waits, in whole numbers: sums of those are the same in any order."""
    return (
        effects.group_by(*by)
        .agg(
            riders=(pl.len() / days).round().cast(pl.Int64),
            today_s=(pl.col("today_s").round().cast(pl.Int64).sum() / pl.len()).round().cast(pl.Int64),
            planned_s=(pl.col("planned_s").round().cast(pl.Int64).sum() / pl.len()).round().cast(pl.Int64),
        )
        .sort(pl.nth(range(len(by))))
    )


def hourly_effects(outcome: Outcome, effects: pl.DataFrame) -> pl.DataFrame:
    """By the hour in which riders come. Those of a first bus are left out, as their waits are only a guess."""
    problem = outcome.problem
    first_bus_s = problem.today.departure_s[problem.first_trip[integers(effects["pattern"])]]
    later = effects.filter(effects["at_first_stop_s"] > first_bus_s)
    hours = mean_waits(later, outcome.riders.days, (pl.col("arrival_s") // 3600).cast(pl.Int64).alias("hour"))
    return hours.filter(pl.col("riders") >= LEAST_HOUR_SHARE * pl.col("riders").sum())


def worse_hours(hours: pl.DataFrame) -> list[str]:
    """Each run of hours in which the mean wait rises, in words."""
    hour, rise_s = pl.col("hour"), pl.col("planned_s") - pl.col("today_s")
    runs = (
        hours.filter(rise_s > NOTICED_S)
        .group_by(run=hour - pl.int_range(pl.len()), maintain_order=True)
        .agg(start=short_clock(3600 * hour.min()), end=short_clock(3600 * hour.max() + 3600), most_s=rise_s.max())
    )
    return [f"from {start} to {end}, by up to {most_s} s" for _, start, end, most_s in runs.iter_rows()]


def route_effects(outcome: Outcome, effects: pl.DataFrame) -> pl.DataFrame:
    """Each route that runs today or in the plan."""
    route_id = outcome.problem.network.patterns["route_id"]
    today, planned = (
        route_id.gather(trips.pattern).value_counts(name=name)
        for name, trips in (("trips_today", outcome.problem.today), ("trips_planned", outcome.solution.timetable))
    )
    waits = mean_waits(effects.with_columns(route_id.gather(effects["pattern"])), outcome.riders.days, "route_id")
    return (
        today.join(planned, on="route_id", how="left")
        .join(waits.rename({"today_s": "wait_today_s", "planned_s": "wait_planned_s"}), on="route_id", how="left")
        .with_columns(pl.col("trips_planned", "riders").fill_null(0))
        .sort("route_id")
    )
