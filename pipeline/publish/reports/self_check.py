"""The simulation's check on itself: today's timetable as simulated, beside what was seen on the day kept back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import integers
from pipeline.publish.reports.effects import Effects
from pipeline.publish.reports.figures import MINUTES
from pipeline.scheduling.samples import means_along

LEAST_SAME_SHARE = 0.8  # of the day's trips; if fewer are today's, its punctuality says nothing of today's timetable
LEAST_ROUTE_TRIPS = 10


class Seen(NamedTuple):
    """What really ran on one day. The tables are that day's rows of the warehouse's."""

    on_time: pl.DataFrame
    trip_runs: pl.DataFrame
    observed_trips: pl.DataFrame  # with the loads expanded, as the riders are
    bus_visits: pl.LazyFrame


class Figure(NamedTuple):
    """One thing that is checked. The two disagree if they are further apart than `within`."""

    label: str
    form: str
    within: float
    is_relative: bool

    def show(self, value: float) -> str:
        """For people."""
        return self.form.format(value / 60 if self.form == MINUTES else value)


CHECKED = {
    "on_time_share": Figure("On time", "{:.0%}", 0.05, is_relative=False),
    "running_s": Figure("Running time of a trip", MINUTES, 0.05, is_relative=True),
    "peak_load": Figure("Most riders aboard a trip", "{:.1f}", 0.15, is_relative=True),
}
ROUTE_LENIENCE = 3  # one route's day is far more a matter of chance than the whole network's


def self_check(effects: Effects, seen: Seen) -> dict[str, Any]:
    """For the manifest: each figure over the network, and the routes on which one is far out."""
    sums = pl.concat(_sums(effects, seen), how="vertical_relaxed").sort("figure", "route_id")
    means = {side: (pl.col(side).sum() / pl.col("weight").sum()).round(3) for side in ("simulated", "seen")}

    def judged(rows: pl.DataFrame, lenience: float) -> list[dict[str, Any]]:
        return [row | {"agrees": _agrees(row, lenience)} for row in rows.iter_rows(named=True)]

    whole = judged(sums.group_by("figure", maintain_order=True).agg(**means), 1)
    routes = sums.filter(pl.col("trips") >= LEAST_ROUTE_TRIPS).group_by("figure", "route_id", maintain_order=True)
    return {
        "agrees": all(row["agrees"] for row in whole),
        "figures": {row.pop("figure"): row for row in whole},
        "routes": [row for row in judged(routes.agg(**means), ROUTE_LENIENCE) if not row.pop("agrees")],
    }


def _agrees(row: Mapping[str, Any], lenience: float) -> bool:
    figure = CHECKED[row["figure"]]
    within = lenience * figure.within * (row["seen"] if figure.is_relative else 1)
    return bool(abs(row["simulated"] - row["seen"]) <= within)


def _sums(effects: Effects, seen: Seen) -> list[pl.DataFrame]:
    """By figure and route: the `simulated` and `seen` sums over the same trips, and the `weight` of both."""
    network, today = effects.outcome.problem.network, effects.sides["today"]
    trips, running = today.service.trips, network.patterns[np.unique(today.service.trips.pattern)]

    def beside(rows: pl.DataFrame, start: str, figure: str, simulated: Any) -> pl.DataFrame:
        rows = rows.drop_nulls(figure).join(running.select("pattern_id", "pattern"), on="pattern_id")
        nearest = trips.nearest(integers(rows["pattern"]), integers(rows[start]))
        pairs = rows.select("route_id", seen=figure).with_columns(simulated=np.round(10 * simulated[nearest]))
        sums = (
            pairs.drop_nans()
            .group_by("route_id")
            .agg(pl.col("simulated").sum() / 10, pl.col("seen").sum(), trips=pl.len())
        )
        return sums.with_columns(weight="trips", figure=pl.lit(figure))

    sums = [
        beside(seen.trip_runs, "scheduled_start_s", "running_s", means_along(today.samples.driven[0].running_s, 0)),
        beside(seen.observed_trips, "departure_s", "peak_load", today.samples.peak_load),
    ]
    published = network.patterns.select("pattern_id")[trips.pattern].with_columns(
        scheduled_start_s=trips.departure_s, scheduled_running_s=trips.arrival_s - trips.departure_s
    )
    same = seen.trip_runs.cast(published.schema).join(published, on=published.columns, how="semi")
    if same.height >= LEAST_SAME_SHARE * seen.trip_runs.height:
        routes = seen.on_time.group_by("route_id").agg(seen=pl.col("on_time").sum(), weight=pl.col("departures").sum())
        sums.append(
            routes.join(effects.routes.drop_nulls("on_time_today_share"), on="route_id").select(
                "route_id",
                simulated=pl.col("on_time_today_share") * pl.col("weight"),
                seen="seen",
                trips="trips_today",
                weight="weight",
                figure=pl.lit("on_time_share"),
            )
        )
    return sums


def self_check_table(check: Mapping[str, Any], route_names: Mapping[str, str]) -> pl.DataFrame:
    """In words: the whole network first, and then the routes that disagree."""
    whole = [check["figures"][name] | {"figure": name} for name in CHECKED if name in check["figures"]]
    rows = []
    for row in [*whole, *check["routes"]]:
        figure, where = CHECKED[row["figure"]], f", route {route_names[row['route_id']]}" if "route_id" in row else ""
        verdict = "agree" if row.get("agrees") else "disagree"
        rows.append([figure.label + where, figure.show(row["simulated"]), figure.show(row["seen"]), verdict])
    return pl.DataFrame(rows, [" ", "Simulated", "Seen", "The two"], orient="row")
