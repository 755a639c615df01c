"""A timetable version's report: the decision first, and then what it rests on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pipeline.foundation.clock import short_clock
from pipeline.publish.reports.chart_data import chart_data
from pipeline.publish.reports.effects import NOTICED_SHARE, Effects
from pipeline.publish.reports.figures import minutes, percent
from pipeline.publish.reports.grounds import demand_in_words, no_taps_in_words, not_modelled_in_words, replay_in_words
from pipeline.publish.reports.money import money_in_words, money_table
from pipeline.publish.reports.pages import write_page
from pipeline.publish.reports.self_check import self_check_table, self_check_warning

LISTED = 10
LOSERS_LISTED = 6
HUBS_LISTED, CONNECTIONS_LISTED = 5, 4


def write_report(
    path: Path,
    manifest: Mapping[str, Any],
    effects: Effects,
    trips: pl.DataFrame,
    changes: pl.DataFrame,
) -> None:
    """`trips` are in the timetable's order."""
    problem, check, money = effects.outcome.problem, manifest["self_check"], manifest["money"]
    network = problem.network
    route, kept = pl.col("route_id").replace(network.route_names), np.flatnonzero(~problem.plannable)
    overloaded = trips.filter("is_overloaded").sort("peak_load", "trip_id", descending=[True, False])
    write_page(
        path,
        "report.html",
        "simulated_riders" in manifest,
        manifest=manifest,
        riders=_winners_and_losers(effects) if effects.knows_riders else None,
        demand_words=demand_in_words(manifest),
        no_taps_words=no_taps_in_words(manifest),
        replay_words=replay_in_words(manifest),
        replay_by_route=_replay_by_route(effects),
        not_modelled_words=not_modelled_in_words(manifest, network.route_names),
        money=money and {"table": money_table(money), "words": money_in_words(money)},
        changes=changes,
        hubs=_hubs(effects),
        self_check=self_check_table(check, network.route_names) if check else None,
        self_check_warning=self_check_warning(manifest),
        kept_routes=network.patterns[np.intersect1d(kept, problem.today.pattern)]
        .select(route.unique().sort())
        .to_series()
        .to_list(),
        has_map=network.stops["lat"].is_not_null().any(),
        has_depots=problem.model.empty_running.depots is not None,
        overloaded=overloaded.head(LISTED).select(
            Route=route, Leaves=short_clock(pl.col("departure_s")), Trip="trip_id", Aboard="peak_load"
        ),
        data=chart_data(effects, trips) | {"capacity": manifest["parameters"]["capacity"], "changes": changes.rows()},
    )


def _winners_and_losers(effects: Effects) -> dict[str, Any]:
    """Return how many routes' riders are `worse` and `better` off, the chief `losers`, and the `worse_hours`."""
    routes, riders = effects.routes, max(int(effects.routes["riders"].sum()), 1)
    rise_s, noticed_s = pl.col("felt_planned_s") - pl.col("felt_today_s"), NOTICED_SHARE * pl.col("felt_today_s")
    worse, better = routes.filter(rise_s > noticed_s), routes.filter(rise_s < -noticed_s)
    losers = worse.sort(rise_s * pl.col("riders"), "route_id", descending=[True, False]).head(LOSERS_LISTED)
    return {
        "worse": {"routes": worse.height, "share": int(worse["riders"].sum()) / riders},
        "better": {"routes": better.height, "share": int(better["riders"].sum()) / riders},
        "losers": losers.select(
            pl.col("route_id").replace(effects.outcome.problem.network.route_names).alias("Route"),
            pl.col("riders").map_elements("{:,}".format, pl.String).alias("Journeys"),
            pl.format("{} → {}", "trips_today", "trips_planned").alias("Trips"),
            _minutes_both("felt").alias("A journey, as felt"),
        ),
        "worse_hours": effects.worse_hours(),
    }


def _replay_by_route(effects: Effects) -> pl.DataFrame:
    """Return each replayed route's punctuality in words, with the route that gains least first."""

    def both(figure: str) -> pl.Expr:
        return pl.format("{} → {}", *(percent(pl.col(f"{figure}_{side}_share")) for side in effects.sides))

    gain = pl.col("replay_on_time_planned_share") - pl.col("replay_on_time_today_share")
    routes = effects.routes.drop_nulls("replay_departures").sort(gain, "route_id")
    return routes.select(
        pl.col("route_id").replace(effects.outcome.problem.network.route_names).alias("Route"),
        pl.col("replay_departures").map_elements("{:,}".format, pl.String).alias("Departures"),
        both("replay_on_time").alias("On time"),
        both("replay_early").alias("Early"),
        both("replay_late").alias("Late"),
        both("on_time").alias("On time, simulated"),
    )


def _minutes_both(figure: str) -> pl.Expr:
    return pl.format("{} → {} min", *(minutes(pl.col(f"{figure}_{side}_s")) for side in ("today", "planned")))


def _hubs(effects: Effects) -> pl.DataFrame | None:
    """The busiest hubs, each followed by its busiest connections."""
    if (changes := effects.connections) is None or changes.is_empty():
        return None
    names, days = effects.outcome.problem.network.route_names, effects.outcome.scored_on.riders.days
    figures = pl.col("^(wait|missed)_.*$")
    sums = [(pl.len() / days).round().cast(pl.Int64).alias("riders"), (figures.sum() / figures.count()).fill_nan(None)]
    hubs = changes.group_by("hub").agg(sums).sort("riders", "hub", descending=[True, False]).head(HUBS_LISTED)
    between = pl.format("{} to {}", *(pl.col(end).replace(names) for end in ("from_route_id", "to_route_id")))
    pairs = changes.group_by("hub", between=between).agg(sums).sort("riders", "between", descending=[True, False])
    rows = pl.concat([hubs, pairs.group_by("hub", maintain_order=True).head(CONNECTIONS_LISTED)], how="diagonal")
    rows = hubs.select("hub").with_row_index().join(rows, on="hub", maintain_order="left_right")
    return rows.select(
        pl.when(pl.col("between").is_null()).then("hub").alias("Hub"),
        pl.col("between").fill_null("All").alias("Routes"),
        pl.col("riders").map_elements("{:,}".format, pl.String).alias("Riders who change"),
        _minutes_both("wait").alias("Their wait"),
        pl.format("{} → {}", *(percent(pl.col(f"missed_{side}") / 100) for side in effects.sides)).alias("Missed"),
    )
