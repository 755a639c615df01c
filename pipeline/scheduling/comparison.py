"""How two timetables' scores differ, and how surely. What to make of that is for the gate to say."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints
from pipeline.network.patterns import Network
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.samples import mean_of, means_along

STANDARD_ERRORS = 1.96  # a 95% interval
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
        variance = _variance_of_mean(means_along(after, 1) - means_along(before, 1))
        if score != "on_time_share":
            variance += _variance_of_mean(means_along(after, 0) - means_along(before, 0))
        mean, reach = mean_of(after) - mean_of(before), STANDARD_ERRORS * variance**0.5
        return Change(round(mean, 6), round(mean - reach, 6), round(mean + reach, 6))

    @cached_property
    def call(self) -> Ints:
        """By journey: the call under which it is counted. By turns, that is where it begins before, and after.

        Counted by one side alone, a fast route would seem to lose, as some of its riders always chance on a slow one.
        """
        before, after = self.before.samples.first_call, self.after.samples.first_call
        return np.where(np.arange(len(before)) % 2, after, before)

    @cached_property
    def route_losses(self) -> pl.DataFrame:
        """Each `route_id`'s `journeys`, the share by which they feel longer, and its lower bound; the worst first."""
        before_s = self.before.felt_by_journey_s
        journeys = pl.DataFrame(
            {
                "route_id": self.network.patterns["route_id"].gather(self.network.call_pattern[self.call]),
                "before_s": before_s,
                "rise_s": self.after.felt_by_journey_s - before_s,
            }
        )
        rise_s, felt_s = pl.col("rise_s").mean(), pl.col("before_s").mean()
        reach_s = STANDARD_ERRORS * pl.col("rise_s").std() / pl.len().sqrt()
        routes = (
            journeys.filter(self.call >= 0)
            .group_by("route_id")
            .agg(journeys=pl.len(), loss=(rise_s / felt_s).round(4), least_loss=((rise_s - reach_s) / felt_s).round(4))
        )
        return routes.filter(pl.col("journeys") >= LEAST_ROUTE_JOURNEYS).sort("least_loss", "route_id", descending=True)


def _variance_of_mean(values: Floats) -> float:
    values = values[np.isfinite(values)]
    return float(values.var(ddof=1, dtype=np.float64) / len(values)) if len(values) > 1 else 0.0
