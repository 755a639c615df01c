"""Who gains and who loses by a plan: by route, by stop and by hour."""

import numpy as np
import polars as pl

from pipeline.arrays import owners
from pipeline.scheduling.outcome import Outcome

NOTICED_S = 30  # a smaller change in a mean wait is not one that riders would notice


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
