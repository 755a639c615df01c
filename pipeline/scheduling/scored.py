"""One timetable, scored: by simulation if there are taps, and else as the papers do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, owners
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.scheduling.blocks.costs import CostedBlocks
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.scoring import GIVE_UP_S, Scores, ride
from pipeline.scheduling.seats import ride_within
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.road import STRANDED_S, Driven, Road


class Measure(NamedTuple):
    """The settings that scores depend on."""

    threshold_s: int
    capacity: int
    wait_weight: float
    leaves_behind: bool  # whether a full bus does so on paper too


@dataclass(frozen=True, eq=False)
class Scored:
    """A timetable with its blocks and its scorecard, and what each of its journeys was like."""

    service: Service
    costed_blocks: CostedBlocks
    scores: Scores
    samples: dict[str, Floats]  # [draw, journey or trip]: the figures of which a score is the mean, by its name
    wanted_s: Floats  # of each journey, as is the next
    call: Ints  # where it began, or would have; -1 if no pattern goes its way
    peak_load: Floats  # of each trip
    driven: Driven | None = None

    def by_journey(self, score: str, otherwise: float) -> Floats:
        """Each journey's mean over the draws, with this in place of a figure that it does not have."""
        return np.asarray(np.nan_to_num(self.samples[score], nan=otherwise).mean(axis=0, dtype=np.float64))


def mean_of(values: Floats) -> float:
    """The mean of the values that are not NaN, or 0."""
    return float(np.nansum(values, dtype=np.float64) / max(np.isfinite(values).sum(), 1))


def means_along(values: Floats, axis: int) -> Floats:
    """As `mean_of`, along one axis, with NaN where there is no value."""
    count = np.isfinite(values).sum(axis=axis)
    return np.where(count > 0, np.nansum(values, axis=axis, dtype=np.float64) / np.maximum(count, 1), np.nan)


def _scores(service: Service, costed_blocks: CostedBlocks, samples: dict[str, Floats], **others: float) -> Scores:
    means = {name: mean_of(values) for name, values in samples.items()} | others
    waits_s = samples["mean_wait_s"][np.isfinite(samples["mean_wait_s"])]
    rounded: dict[str, Any] = {name: round(value, 2 if name.endswith("_s") else 6) for name, value in means.items()}
    return Scores(
        p95_wait_s=round(float(np.quantile(waits_s, 0.95))) if len(waits_s) else 0,
        trips=service.trips.trips,
        service_hours=round(service.trips.hours, 2),
        fleet=costed_blocks.buses,
        bus_hours=round(costed_blocks.bus_hours, 2),
        **rounded,
    )


def on_paper(
    network: Network, service: Service, costed_blocks: CostedBlocks, riders: Riders, measure: Measure
) -> Scored:
    """Buses keep to their published times, and riders come when their table says."""
    trips, choices = service.trips, riders.choices
    riding = ride(network, trips, riders, service.leaves_s)
    passed = {}
    if measure.leaves_behind:
        free_s, riding = riding.wait_s, ride_within(network, trips, riders, service.leaves_s, measure.capacity)
        passed = {"left_behind_share": riding.wait_s > free_s}
    is_stranded = riding.wait_s >= GIVE_UP_S
    ride_s = np.append(trips.times_s, 0)[riding.alighted] - riders.arrival_s - riding.wait_s
    samples = {
        "served_share": riding.wait_s <= measure.threshold_s,
        "mean_wait_s": riding.wait_s,
        "stranded_share": is_stranded,
        "overloaded_trip_share": riding.peak_load > measure.capacity,
        "felt_s": np.where(is_stranded, STRANDED_S, ride_s + measure.wait_weight * riding.wait_s),
        **passed,
    }
    figures = {name: values[None] * 1.0 for name, values in samples.items()}
    pair = owners(riders.first)
    call = np.where(np.diff(choices.first)[pair] > 0, np.append(choices.board, -1)[choices.first[pair]], -1)
    call[riding.boarded >= 0] = trips.calls(network.first_call)[riding.boarded[riding.boarded >= 0]]
    return Scored(
        service,
        costed_blocks,
        _scores(service, costed_blocks, figures),
        figures,
        riders.arrival_s,
        call,
        riding.peak_load,
    )


def on_the_road(
    road: Road, service: Service, costed_blocks: CostedBlocks, journeys: Journeys, draws: range, measure: Measure
) -> Scored:
    """Simulate these days. A full bus leaves riders behind, so a trip that fills up counts as overloaded."""
    driven = road.drive(
        service, costed_blocks.onward, costed_blocks.deadhead_s, journeys, draws, measure.capacity, measure.wait_weight
    )
    felt, is_timed = driven.felt, np.isfinite(driven.late_s)
    late_s = driven.late_s[:, service.timed_departures]
    samples = {
        "served_share": (felt.wait_s <= measure.threshold_s).astype(np.float32),
        "mean_wait_s": felt.wait_s,
        "stranded_share": felt.stranded,
        "overloaded_trip_share": (driven.peak_load >= measure.capacity) * 1.0,
        "felt_s": felt.felt_s,
        "transfer_wait_s": felt.transfer_wait_s,
        "missed_connection_share": felt.missed_connection,
        "left_behind_share": felt.left_behind,
        "on_time_share": np.where(np.isnan(late_s), np.nan, (late_s >= -road.early_s) & (late_s <= road.late_s)),
    }
    scores = _scores(
        service,
        costed_blocks,
        samples,
        early_share=float((driven.late_s < -road.early_s).sum() / max(is_timed.sum(), 1)),
    )
    call, on = journeys.first_call, driven.first_day.on[journeys.first_leg[:-1]]
    call[on >= 0] = service.trips.calls(road.network.first_call)[on[on >= 0]]
    return Scored(
        service, costed_blocks, scores, samples, journeys.wanted_s, call, driven.peak_load.mean(axis=0), driven
    )


def together(days: Sequence[Scored]) -> Scored:
    """One timetable's scores on several days' journeys, as if they were one day's. `driven` is the first day's."""
    first = days[0]
    if len(days) == 1:
        return first
    samples = {name: np.concatenate([day.samples[name] for day in days], axis=1) for name in first.samples}
    means = {name: mean_of(values) for name, values in samples.items()}
    wanted_s, call = np.concatenate([day.wanted_s for day in days]), np.concatenate([day.call for day in days])
    return replace(first, scores=first.scores._replace(**means), samples=samples, wanted_s=wanted_s, call=call)  # type: ignore[arg-type]
