"""How two timetables differ, route by route."""

from collections.abc import Callable

import polars as pl

from pipeline.foundation.clock import short_clock
from pipeline.foundation.settings import settings_text
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable
from pipeline.publish.reports.figures import scorecard_table
from pipeline.publish.versions.folder import Version
from pipeline.scheduling.changes import Changes, count_changes

FATES = ("kept", "moved", "added", "dropped")


def trip_rows(network: Network, timetable: Timetable) -> pl.DataFrame:
    """Return a row for each trip: route_id, direction_id, pattern_id and departure_s."""
    patterns = network.patterns.select("route_id", "direction_id", "pattern_id")[timetable.pattern]
    return patterns.with_columns(departure_s=timetable.departure_s)


def route_differences(before: pl.DataFrame, after: pl.DataFrame) -> pl.DataFrame:
    """Compare two tables of `trip_rows`. Return a row a route: its service on each side, and how its trips changed."""

    def service(trips: pl.DataFrame, side: str) -> pl.DataFrame:
        departure_s = pl.col("departure_s")
        gaps = trips.sort("departure_s").with_columns(gap_s=departure_s.diff().over("route_id", "direction_id"))
        summary = gaps.group_by("route_id").agg(
            trips=pl.len(), first_s=departure_s.min(), last_s=departure_s.max(), longest_headway_s=pl.col("gap_s").max()
        )
        return summary.select("route_id", pl.exclude("route_id").name.suffix(f"_{side}"))

    routes = (
        service(before, "before")
        .join(service(after, "after"), on="route_id", how="full", coalesce=True)
        .sort("route_id")
    )
    changes = [
        count_changes(before.filter(route_id=route), after.filter(route_id=route)) for route in routes["route_id"]
    ]
    counts = pl.DataFrame([tuple(change) for change in changes], list(Changes._fields), orient="row")
    return routes.with_columns(pl.col("trips_before", "trips_after").fill_null(0)).hstack(counts)


def changed_routes(routes: pl.DataFrame) -> pl.DataFrame:
    """Format for people the rows of `route_differences` in which a trip changed."""

    def both(name: str, show: Callable[[pl.Expr], pl.Expr]) -> pl.Expr:
        before, after = (show(pl.col(f"{name}_{side}")).fill_null("none") for side in ("before", "after"))
        return pl.when(before == after).then(before).otherwise(before + " → " + after)

    return routes.filter(pl.sum_horizontal("moved", "added", "dropped") > 0).select(
        pl.col("route_id").alias("Route"),
        both("trips", lambda trips: trips.cast(pl.String)).alias("Trips"),
        both("first_s", short_clock).alias("First"),
        both("last_s", short_clock).alias("Last"),
        both("longest_headway_s", lambda gap_s: pl.format("{} min", (gap_s + 30) // 60)).alias("Longest headway"),
        pl.col(FATES).name.map(str.title),
    )


def scores_beside(earlier: Version | None, later: Version) -> pl.DataFrame:
    """Return two versions' settings and scores side by side or, with no `earlier`, one version's scorecard."""

    def column(version: Version) -> pl.DataFrame:
        scores = scorecard_table(version.manifest).select(" ", "Planned").rows()
        made = [("Solver", version.manifest["solver"]), ("Settings", settings_text(version.manifest["settings"]))]
        scored_on = ("Scored on", version.manifest.get("day_scored_on"))
        return pl.DataFrame([*made, scored_on, *scores], [" ", version.name], orient="row")

    if earlier is None:
        return scorecard_table(later.manifest).rename({"Planned": later.name})
    return column(earlier).join(column(later), on=" ", how="full", coalesce=True, maintain_order="left_right")
