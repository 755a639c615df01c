"""How two timetables' scores differ, and how surely. What to make of that is for the gate to say."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import stdtrit

from pipeline.foundation.arrays import Floats, Ints, sums_by
from pipeline.network.patterns import Network
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.samples import mean_of, means_along

CONFIDENCE = 0.95
WITH_INTERVALS = ("felt_s", "mean_wait_s", "served_share", "on_time_share", "stranded_share", "left_behind_share")
LEAST_ROUTE_JOURNEYS = 30  # with fewer, a route's loss cannot be told from chance


class Change(NamedTuple):
    """A score after, less the same score before, with its 95% interval."""

    mean: float
    low: float
    high: float


class Variation(NamedTuple):
    """One source of error in an estimate."""

    variance: float = 0.0
    degrees_of_freedom: int = 1


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two timetables, scored on the same journeys and the same draws."""

    network: Network
    before: Evaluation
    after: Evaluation

    @cached_property
    def changes(self) -> dict[str, Change]:
        """The change in each main score. Where nothing was simulated there is no chance to allow for, and so none."""
        return {name: self._change(name) for name in WITH_INTERVALS if self.before.samples.driven}

    def _change(self, score: str) -> Change:
        """Return a score's change. Chance decides which days were seen and drawn, and which journeys were made."""
        before, after = self.before.samples.figures[score], self.after.samples.figures[score]
        errors = [_error_over_days(means_along(after, 1) - means_along(before, 1), self.before.samples.draw_day)]
        if score != "on_time_share":  # which is of departures, and those are not the same on both sides
            errors.append(_error_of_mean(means_along(after, 0) - means_along(before, 0)))
        return _with_interval(mean_of(after) - mean_of(before), errors)

    @cached_property
    def replay_change(self) -> Change | None:
        """The change in the on-time share when real days are replayed, or None if there are none.

        Buses of one route and hour share their luck, so the interval is from how those groups differ.
        """
        before, after = self.before, self.after
        if not (before.replay and after.replay) or before.samples.replayed is None or after.samples.replayed is None:
            return None
        sides = pl.concat([before.samples.replayed.with_columns(sign=-1), after.samples.replayed.with_columns(sign=1)])
        is_after = pl.col("sign") > 0
        share = pl.when(is_after).then(after.replay.on_time_share).otherwise(before.replay.on_time_share)
        total = pl.when(is_after).then(after.replay.departures).otherwise(before.replay.departures)
        # Each trip's part in the change, less what it would be if the trip were as punctual as the average.
        surplus = pl.col("sign") * (pl.col("departures") * (1 - share) - pl.col("early") - pl.col("late")) / total
        group = pl.struct("route_id", "hour").rank("dense") - 1
        measured = sides.filter(pl.col("departures") > 0).select(group.alias("group"), surplus.alias("surplus"))
        parts = sums_by(measured["group"].to_numpy(), measured["surplus"].to_numpy())
        return _with_interval(
            after.replay.on_time_share - before.replay.on_time_share, [_error_of_mean(parts * len(parts))]
        )

    @cached_property
    def counted_call(self) -> Ints:
        """By journey: the call under which it is counted. By turns, that is where it begins before, and after.

        Counted by one side alone, a fast route would seem to lose, as some of its riders always chance on a slow one.
        """
        before, after = self.before.samples.first_call, self.after.samples.first_call
        return np.where(np.arange(len(before)) % 2, after, before)

    @cached_property
    def route_losses(self) -> pl.DataFrame:
        """The share by which each route's journeys feel longer, with the route that most surely loses first.

        The columns are `route_id`, `journeys` and `loss`, and the ends of its interval, `least_loss` and `most_loss`.
        """
        before_s = self.before.felt_by_journey_s
        journeys = pl.DataFrame(
            {
                "route_id": self.network.patterns["route_id"].gather(self.network.call_pattern[self.counted_call]),
                "before_s": before_s,
                "rise_s": self.after.felt_by_journey_s - before_s,
            }
        )
        rise_s, felt_s = pl.col("rise_s"), pl.col("before_s").mean()
        routes = (
            journeys.filter(self.counted_call >= 0)
            .group_by("route_id")
            .agg(journeys=pl.len(), loss=rise_s.mean() / felt_s, error=rise_s.std() / pl.len().sqrt() / felt_s)
            .filter(pl.col("journeys") >= LEAST_ROUTE_JOURNEYS)
        )
        reach = routes["error"] * _students_t(routes["journeys"].to_numpy() - 1.0)
        routes = routes.select(
            "route_id", "journeys", "loss", least_loss=pl.col("loss") - reach, most_loss=pl.col("loss") + reach
        )
        return routes.with_columns(pl.col("^.*loss$").round(4)).sort("least_loss", "route_id", descending=True)


def _students_t(degrees_of_freedom: Floats) -> Floats:
    """Return how many standard errors an interval reaches either way."""
    return np.asarray(stdtrit(degrees_of_freedom, (1 + CONFIDENCE) / 2))


def _error_of_mean(sample: Floats) -> Variation:
    """Return the error of a sample's mean. One with under two values tells nothing of its spread."""
    values = sample[np.isfinite(sample)]
    return (
        Variation(float(values.var(ddof=1, dtype=np.float64)) / len(values), len(values) - 1)
        if len(values) > 1
        else Variation()
    )


def _error_over_days(by_draw: Floats, draw_day: Ints) -> Variation:
    """Return the error of a mean over draws. However many there are, they stand for only a few real days.

    Args:
        by_draw: The values.
        draw_day: By draw: its real day.
    """
    of_draws = _error_of_mean(by_draw)
    of_days = _error_of_mean(np.array([by_draw[draw_day == day].mean() for day in np.unique(draw_day)]))
    return of_draws._replace(variance=max(of_draws.variance, of_days.variance))


def _with_interval(mean: float, errors: Sequence[Variation]) -> Change:
    """Return a change whose error is the sum of some independent ones, with Welch and Satterthwaite's interval."""
    variances, degrees_of_freedom = np.array(errors).T
    reach = 0.0
    if variance := variances.sum():
        reach = float(_students_t(variance**2 / (variances**2 / degrees_of_freedom).sum()) * variance**0.5)
    return Change(round(mean, 6), round(mean - reach, 6), round(mean + reach, 6))
