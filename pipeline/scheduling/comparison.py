"""How two timetables' scores differ, and how surely. What to make of that is for the gate to say."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import stdtrit

from pipeline.foundation.arrays import Floats, Ints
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
        """Return a score's change. Chance decides which days were drawn, and which journeys were made."""
        before, after = self.before.samples.figures[score], self.after.samples.figures[score]
        differences = [means_along(after, 1) - means_along(before, 1)]  # by draw
        if score != "on_time_share":  # which is of departures, and those are not the same on both sides
            differences.append(means_along(after, 0) - means_along(before, 0))  # by journey
        mean, reach = mean_of(after) - mean_of(before), _margin_of_error(differences)
        return Change(round(mean, 6), round(mean - reach, 6), round(mean + reach, 6))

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


def _margin_of_error(samples: Sequence[Floats]) -> float:
    """Return half the interval of an estimate whose error is the sum of those of these independent samples' means.

    The degrees of freedom are Welch and Satterthwaite's. A sample with under two values tells nothing of its spread.
    """
    finite = [values[np.isfinite(values)] for values in samples]
    counts = np.array([len(values) for values in finite if len(values) > 1])
    variances = np.array([values.var(ddof=1, dtype=np.float64) for values in finite if len(values) > 1]) / counts
    if not variances.any():
        return 0.0
    degrees_of_freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    return float(_students_t(degrees_of_freedom) * variances.sum() ** 0.5)
