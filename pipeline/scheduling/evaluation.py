"""The one scorer. Today's timetable, a search's candidates and a planner's edits all get their scorecards here."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats
from pipeline.network.service import Service
from pipeline.scheduling.baseline import Baseline
from pipeline.scheduling.blocks.costs import CostedBlocks
from pipeline.scheduling.blocks.own import spans_of
from pipeline.scheduling.model import Model
from pipeline.scheduling.problem import Schedule
from pipeline.scheduling.replays import ReplayScores, replay_scores
from pipeline.scheduling.samples import Samples, mean_of


class Scores(NamedTuple):
    """A timetable's scorecard: what it gives riders, and what it takes to run. docs/schedules.md defines each."""

    served_share: float
    mean_wait_s: float
    p95_wait_s: int
    stranded_share: float
    overloaded_trip_share: float
    trips: int
    service_hours: float
    fleet: int
    bus_hours: float
    felt_s: float
    bus_km: float | None = None  # None if the feed does not say where its stops are
    route_changes: int = 0
    layover_share: float = 0.0
    # These need the simulation, and so need records of past days.
    transfer_wait_s: float | None = None
    missed_connection_share: float | None = None
    left_behind_share: float | None = None
    on_time_share: float | None = None
    early_share: float | None = None
    rest_share: float | None = None
    # And these need `duties = true`.
    duties: int | None = None
    paid_hours: float | None = None


# All that a scorecard says where riders are assumed. The rest would only repeat the assumption.
SCORES_OF_BUSES = (
    "on_time_share",
    "early_share",
    "trips",
    "service_hours",
    "fleet",
    "bus_hours",
    "bus_km",
    "route_changes",
    "layover_share",
    "rest_share",
    "duties",
    "paid_hours",
)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A timetable with its costed blocks, its scorecard, and the samples behind that."""

    service: Service
    blocks: CostedBlocks
    as_driven: CostedBlocks  # the same, with each trip ending when its bus really does, and not when it is published to
    scores: Scores
    samples: Samples

    @cached_property
    def replay(self) -> ReplayScores | None:
        """How punctual real buses are under it, or None if there are none to replay."""
        return None if self.samples.replayed is None else replay_scores(self.samples.replayed)

    @property
    def felt_by_journey_s(self) -> Floats:
        """By journey: how long it feels, on average over the draws."""
        return np.asarray(self.samples.figures["felt_s"].mean(axis=0, dtype=np.float64))


def evaluate(model: Model, schedule: Schedule, baseline: Baseline) -> Evaluation:
    """Score a schedule. The same arguments always give the same scores, and all schedules meet the same draws.

    Args:
        model: The riders and the road to score it on.
        baseline: How its blocks are costed, and the settings that scores depend on.
    """
    service, blocks = schedule.service, baseline.cost(schedule)
    samples = model.sample(service, blocks, baseline.parameters.score_settings)
    means: dict[str, Any] = {
        name: round(mean_of(values), 2 if name.endswith("_s") else 6) for name, values in samples.figures.items()
    }
    waits_s = samples.figures["mean_wait_s"][np.isfinite(samples.figures["mean_wait_s"])]
    scores = Scores(
        p95_wait_s=round(float(np.quantile(waits_s, 0.95))) if len(waits_s) else 0,
        trips=service.trips.trips,
        service_hours=round(service.trips.hours, 2),
        fleet=blocks.buses,
        bus_hours=round(blocks.bus_hours, 2),
        bus_km=blocks.bus_km and round(blocks.bus_km, 1),
        route_changes=blocks.route_changes,
        layover_share=round(blocks.layover_s / max(3600 * service.trips.hours, 1), 4),
        rest_share=samples.rest_share and round(samples.rest_share, 4),
        **means,
    )
    as_driven = baseline.cost_model.cost(spans_of(service)._replace(arrival_s=samples.arrival_s), schedule.block)
    return Evaluation(service, blocks, as_driven, scores, samples)
