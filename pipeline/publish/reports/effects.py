"""Who gains and who loses by a plan: by route, by stop, by hour, and where riders change buses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints, integers
from pipeline.foundation.clock import short_clock
from pipeline.network.patterns import Network
from pipeline.publish.reports.figures import REPLAY_SHARES
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.model import LearnedModel
from pipeline.scheduling.outcome import Outcome
from pipeline.scheduling.replays import punctuality_rows, replay_scores
from pipeline.scheduling.samples import means_along

NOTICED_SHARE = 0.02  # a smaller change in the felt time of an hour or a route may well be chance
LEAST_HOUR_SHARE = 0.005  # of the journeys
HUB_M = 200
FIGURES = {"wait": "mean_wait_s", "felt": "felt_s"}


def _whole(values: Floats) -> pl.Series:
    """Sums of whole numbers are the same in any order, so a version's files are too."""
    return pl.Series(np.round(values), nan_to_null=True).cast(pl.Int64)


def _mean(columns: str) -> pl.Expr:
    return (pl.col(columns).sum() / pl.col(columns).count()).fill_nan(None).round().cast(pl.Int64)


@dataclass(frozen=True, eq=False)
class Effects:
    """An outcome's scores, taken apart."""

    outcome: Outcome

    @property
    def sides(self) -> dict[str, Evaluation]:
        """The two timetables, by the word that names their columns."""
        return {"today": self.outcome.comparison.before, "planned": self.outcome.comparison.after}

    @property
    def knows_riders(self) -> bool:
        """Whether anything may be said of riders. If they are only assumed, nothing may."""
        return self.outcome.scored_on.demand != "assumed"

    @cached_property
    def journeys(self) -> pl.DataFrame:
        """A row for each journey that a route can carry, under the call where it begins."""
        problem, today, call = self.outcome.problem, self.sides["today"], self.outcome.comparison.counted_call
        figures = {
            f"{name}_{side}_s": _whole(means_along(scored.samples.figures[score], 0))
            for name, score in FIGURES.items()
            for side, scored in self.sides.items()
        }
        places = {
            "pattern": problem.network.call_pattern[call],
            "stop": problem.network.stop[call],
            "wanted_s": today.samples.wanted_s,
            # The same moment at the first stop, so that demand can be laid beside departures.
            "at_first_stop_s": today.samples.wanted_s - problem.along_s[call],
        }
        return pl.DataFrame(places | figures).filter(call >= 0)

    def means(self, journeys: pl.DataFrame, *by: str | pl.Expr) -> pl.DataFrame:
        """A day's `riders`, with their mean waits and felt times."""
        riders = (pl.len() / self.outcome.scored_on.riders.days).round().cast(pl.Int64)
        groups = journeys.group_by(*by).agg(riders.alias("riders"), _mean("^(wait|felt)_.*$"))
        return groups.sort(pl.nth(range(len(by))))

    @cached_property
    def trips(self) -> pl.DataFrame:
        """The trips of both `side`s, with how many timepoints each `leaves`, and how many of those `on_time`."""
        parts = []
        for side, scored in self.sides.items():
            service, counts = scored.service, np.zeros((2, scored.service.trips.trips), np.int64)
            if (on_time := scored.samples.figures.get("on_time_share")) is not None:
                for count, found in zip(counts, (np.isfinite(on_time), on_time == 1), strict=True):
                    np.add.at(
                        count, service.trip[punctuality_rows(self.outcome.problem.network, service)], found.sum(axis=0)
                    )
            patterns = self.outcome.problem.network.patterns.select("pattern", "route_id", "direction_id")
            parts.append(
                patterns[service.trips.pattern].with_columns(
                    side=pl.lit(side), departure_s=service.trips.departure_s, leaves=counts[0], on_time=counts[1]
                )
            )
        return pl.concat(parts)

    @cached_property
    def routes(self) -> pl.DataFrame:
        """Each route that runs today or in the plan. Its figures of riders are null unless those are known."""
        route_id = self.outcome.problem.network.patterns["route_id"].gather(self.journeys["pattern"])
        service = self.trips.group_by("route_id").agg(
            *(trips_of(side).alias(f"trips_{side}") for side in self.sides),
            *(on_time_share(side).round(4).alias(f"on_time_{side}_share") for side in self.sides),
        )
        riders = self.means(self.journeys.with_columns(route_id), "route_id")
        routes = service.join(riders if self.knows_riders else riders.clear(), on="route_id", how="left")
        if self.knows_riders:
            routes = routes.with_columns(pl.col("riders").fill_null(0))
        routes = routes.select(pl.exclude("^on_time.*$"), "^on_time.*$")
        return routes.join(self.replay_by("route_id"), on="route_id", how="left").sort("route_id")

    def replay_by(self, key: str) -> pl.DataFrame:
        """Return the replay by "route_id" or by "hour", for those in which both timetables had a departure measured.

        The columns are the key, today's `replay_departures`, and each side's shares, as in `replay_late_today_share`.
        """
        shares = {
            f"replay_{share.removesuffix('_share')}_{side}_share": (side, share)
            for share in REPLAY_SHARES
            for side in self.sides
        }
        scores = {
            side: {group: replay_scores(trips) for (group,), trips in scored.samples.replayed.group_by(key)}
            for side, scored in self.sides.items()
            if scored.samples.replayed is not None
        }
        rows = [
            [
                group,
                today.departures,
                *(round(getattr(scores[side][group], share), 4) for side, share in shares.values()),
            ]
            for group, today in scores.get("today", {}).items()
            if today and scores["planned"].get(group)
        ]
        schema = {key: pl.String if key == "route_id" else pl.Int64, "replay_departures": pl.Int64}
        return pl.DataFrame(rows, schema | dict.fromkeys(shares, pl.Float64), orient="row").sort(key)

    @cached_property
    def hours(self) -> pl.DataFrame:
        """By the hour in which riders want to go. Those of a first bus are left out, as that is only a guess."""
        problem, journeys = self.outcome.problem, self.journeys
        first_bus_s = np.append(problem.today.departure_s, 0)[problem.first_trip[integers(journeys["pattern"])]]
        later = journeys.filter(journeys["at_first_stop_s"] > first_bus_s)
        hours = self.means(later, (pl.col("wanted_s") // 3600).cast(pl.Int64).alias("hour"))
        return hours.filter(pl.col("riders") >= LEAST_HOUR_SHARE * pl.col("riders").sum())

    def worse_hours(self) -> list[str]:
        """Each run of hours in which journeys feel longer, in words."""
        hour, rise_s = pl.col("hour"), pl.col("felt_planned_s") - pl.col("felt_today_s")
        runs = (
            self.hours.filter(rise_s > NOTICED_SHARE * pl.col("felt_today_s"))
            .group_by(run=hour - pl.int_range(pl.len()), maintain_order=True)
            .agg(start=short_clock(3600 * hour.min()), end=short_clock(3600 * hour.max() + 3600), most_s=rise_s.max())
        )
        return [f"from {start} to {end}, by up to {most_s / 60:.1f} minutes" for _, start, end, most_s in runs.rows()]

    @cached_property
    def connections(self) -> pl.DataFrame | None:
        """A row for each journey's first change: its `hub`, its two routes, its wait, and the percent missed."""
        if not isinstance(model := self.outcome.scored_on, LearnedModel) or not self.knows_riders:
            return None
        network, journeys, today = model.network, model.days[0].journeys, self.sides["today"]
        changes = np.flatnonzero(np.diff(journeys.first_leg) > 1)
        on = today.samples.driven[0].first_day.on[journeys.first_leg[changes] + 1]
        changes, on = changes[on >= 0], on[on >= 0]
        route_id, onward = network.patterns["route_id"], today.service.trips.pattern[today.service.trip[on]]
        table = {
            "hub": _hub_names(network, journeys.origin[journeys.first_leg[changes] + 1]),
            "from_route_id": route_id.gather(network.call_pattern[today.samples.first_call[changes]]),
            "to_route_id": route_id.gather(onward),
        }
        for side, scored in self.sides.items():
            wait_s, missed = (
                scored.samples.figures[name][:, changes] for name in ("transfer_wait_s", "missed_connection_share")
            )
            table |= {
                f"wait_{side}_s": _whole(means_along(wait_s, 0)),
                f"missed_{side}": _whole(100 * means_along(missed, 0)),
            }
        return pl.DataFrame(table)


def _hub_names(network: Network, stop: Ints) -> pl.Series:
    """For each of these changes of bus, the name of its hub: the busiest stop nearby, or that stop's station."""
    stops, changes = network.stops, np.bincount(stop, minlength=network.stops.height)
    hub, x_m, y_m = np.full(stops.height, -1), stops["x_m"].to_numpy(), stops["y_m"].to_numpy()
    for busiest in np.argsort(-changes, kind="stable")[: np.count_nonzero(changes)]:
        if hub[busiest] < 0:
            hub[(hub < 0) & (np.hypot(x_m - x_m[busiest], y_m - y_m[busiest]) <= HUB_M)] = hub[busiest] = busiest
    station = pl.col("parent_station").replace_strict(stops["stop_id"], stops["stop_name"], default=pl.col("stop_name"))
    return stops.select(station).to_series().gather(hub[stop])


def trips_of(side: str) -> pl.Expr:
    """Over some of `Effects.trips`."""
    return (pl.col("side") == side).sum().cast(pl.Int64)


def on_time_share(side: str) -> pl.Expr:
    """Over some of `Effects.trips`. It is null if they were not simulated."""
    on_time, leaves = (pl.col(name).filter(side=side).sum() for name in ("on_time", "leaves"))
    return (on_time / leaves).fill_nan(None)
