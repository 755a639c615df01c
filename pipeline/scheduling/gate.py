"""What a manager asks of a plan's scores. The checker asks whether it keeps its rules and its budget."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints
from pipeline.network.patterns import Network
from pipeline.scheduling.objections import Objection
from pipeline.scheduling.scored import Scored, mean_of, means_along

STANDARD_ERRORS = 1.96  # a 95% interval
WITH_INTERVALS = ("felt_s", "mean_wait_s", "served_share", "on_time_share", "stranded_share", "left_behind_share")
NOTICED_SHARE = 0.0005  # of journeys: a smaller rise in those stranded or left behind is beyond what the model can tell
LEAST_SAVING = 0.01  # of the bus hours, for a plan that saves no bus to count as cheaper
CUTTING_NOISE = 0.005  # of the pay: two cuts of the same blocks may differ by this
LEAST_ROUTE_JOURNEYS = 30  # with fewer, a route's loss cannot be told from chance


class Change(NamedTuple):
    """A score after, less the same score before, with its 95% interval."""

    mean: float
    low: float
    high: float


def felt_in_words(change: Change) -> str:
    """As in "a journey feels 0.3 minutes shorter, give or take 0.4"."""
    if not any(change):
        return "journeys are just the same"
    way = "longer" if change.mean > 0 else "shorter"
    reach_s = change.high - change.mean
    return f"a journey feels {abs(change.mean) / 60:.1f} minutes {way}, give or take {reach_s / 60:.1f}"


def _variance_of_mean(values: Floats) -> float:
    values = values[np.isfinite(values)]
    return float(values.var(ddof=1, dtype=np.float64) / len(values)) if len(values) > 1 else 0.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two timetables, scored on the same journeys and the same draws."""

    network: Network
    before: Scored
    after: Scored

    @cached_property
    def changes(self) -> dict[str, Change]:
        """The noise is of two kinds: which journeys happened to be made, and which days happened to be drawn."""
        found = {}
        for name in WITH_INTERVALS if self.before.driven else ():
            before, after = self.before.samples[name], self.after.samples[name]
            variance = _variance_of_mean(means_along(after, 1) - means_along(before, 1))
            if name != "on_time_share":
                variance += _variance_of_mean(means_along(after, 0) - means_along(before, 0))
            mean, reach = mean_of(after) - mean_of(before), STANDARD_ERRORS * variance**0.5
            found[name] = Change(*(round(value, 6) for value in (mean, mean - reach, mean + reach)))
        return found

    @cached_property
    def call(self) -> Ints:
        """Where each journey is counted: by turns, where it begins before and where after.

        Counted by one side alone, a fast route would seem to lose, as some of its riders always chance on a slow one.
        """
        return np.where(np.arange(len(self.before.call)) % 2, self.after.call, self.before.call)

    @cached_property
    def route_losses(self) -> pl.DataFrame:
        """The share by which the felt time of each route's riders surely rises, the worst first."""
        before, after = (side.by_journey("felt_s", 0) for side in (self.before, self.after))
        pattern = self.network.call_pattern[self.call]
        journeys = pl.DataFrame(
            {"route_id": self.network.patterns["route_id"].gather(pattern), "before": before, "rise": after - before}
        )
        rise = pl.col("rise")
        routes = (
            journeys.filter(self.call >= 0)
            .group_by("route_id")
            .agg(
                journeys=pl.len(),
                loss=(rise.mean() / pl.col("before").mean()).round(4),
                least_loss=(
                    (rise.mean() - STANDARD_ERRORS * rise.std() / pl.len().sqrt()) / pl.col("before").mean()
                ).round(4),
            )
        )
        return routes.filter(pl.col("journeys") >= LEAST_ROUTE_JOURNEYS).sort("least_loss", "route_id", descending=True)

    @property
    def is_cheaper(self) -> bool:
        """Whether it takes fewer buses, or noticeably fewer bus hours or paid hours, and no more of any."""
        before, after = self.before.scores, self.after.scores
        hours = [(after.bus_hours, before.bus_hours), (after.paid_hours or 0, before.paid_hours or 0)]
        saves = after.fleet < before.fleet or any(new < old * (1 - LEAST_SAVING) for new, old in hours)
        return saves and after.fleet <= before.fleet and after.bus_hours <= before.bus_hours and self.pay_over <= 0

    @property
    def pay_over(self) -> float:
        """The share by which the pay is over its budget: today's, and as much more as the bus hours are."""
        before, after = self.before.scores, self.after.scores
        if not (before.paid_hours and after.paid_hours):
            return 0.0
        return after.paid_hours / (before.paid_hours * max(after.bus_hours / before.bus_hours, 1)) - 1 - CUTTING_NOISE

    def over_pay(self) -> list[Objection]:
        """An objection if the pay is over its budget."""
        hours = (side.scores.paid_hours for side in (self.after, self.before))
        return (
            [Objection("limit", "its drivers are paid for {:,.1f} hours, and today's for {:,.1f}".format(*hours))]
            if self.pay_over > 0
            else []
        )

    @property
    def is_better(self) -> bool:
        """Whether journeys are better by more than the noise, or as good for less."""
        felt = self.changes["felt_s"]
        return felt.high < 0 or (self.is_cheaper and felt.low <= 0)

    def harms(self, max_route_loss: float) -> Iterator[Objection]:
        """More riders stranded or left behind, and a route whose riders lose too much."""
        for name, what in (("stranded_share", "stranded"), ("left_behind_share", "left behind by a full bus")):
            if self.changes[name].low > 0 and self.changes[name].mean > NOTICED_SHARE:
                shares = (getattr(side.scores, name) for side in (self.after, self.before))
                yield Objection("harm", "{:.2%} of riders are {what}, against {:.2%} today".format(*shares, what=what))
        if (losers := self.route_losses.filter(pl.col("least_loss") > max_route_loss)).height:
            name = self.network.route_names.get(losers["route_id"][0], losers["route_id"][0])
            reason = (
                f"journeys on route {name} feel {losers['loss'][0]:.0%} longer, and max_route_loss is {max_route_loss}"
            )
            yield Objection("harm", reason)
