"""What a timetable is like for each journey and each trip: the samples of which every score is a mean.

There are two ways to find out. On paper, buses keep to their published times. On the road, their day is simulated.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.network.patterns import Network
from pipeline.network.recorded import RecordedDay
from pipeline.network.service import Service
from pipeline.scheduling.blocks.costs import CostedBlocks
from pipeline.scheduling.replays import punctuality_rows, replayed_trips
from pipeline.scheduling.riders import Riders
from pipeline.scheduling.scoring import GIVE_UP_S, ride
from pipeline.scheduling.seats import ride_within
from pipeline.simulation.felt import STRANDED_S
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.road import Driven, Road


class ScoreSettings(NamedTuple):
    """The settings of a plan that its scores depend on."""

    threshold_s: int  # a rider whose bus comes within this is served
    capacity: int  # riders on one bus
    wait_weight: float  # how many times as long a minute feels at a stop as aboard
    leaves_behind: bool  # whether a full bus leaves riders behind on paper too, as it always does on the road
    route_capacities: Mapping[str, int] = MappingProxyType({})  # of the routes that have other buses

    def capacities(self, network: Network) -> Ints:
        """Return, by pattern, the riders that one of its buses takes."""
        return integers(
            [self.route_capacities.get(route_id, self.capacity) for route_id in network.patterns["route_id"]]
        )


class DemandDay(NamedTuple):
    """One day's journeys, and the simulated days on which they are made."""

    journeys: Journeys
    draws: range  # the numbers that seed those days


class Samples(NamedTuple):
    """How one timetable's journeys and trips went. Several days' journeys lie end to end."""

    # By the name of the field of `Scores` that is their mean, so "mean_wait_s" has each journey's own wait.
    # Each is [draw, journey, trip or departure], NaN where it does not apply.
    figures: dict[str, Floats]
    wanted_s: Floats  # by journey: when its rider wanted to go
    first_call: Ints  # by journey: where it began, or would have; -1 if no pattern goes its way
    just_comes: Bools  # by journey: whether its rider came without looking at the timetable
    arrival_s: Ints  # by trip: when it really ends, on average on the first day
    peak_load: Floats  # by trip: the most riders aboard, on the first day
    driven: Sequence[Driven]  # by day of demand: the simulation in full. There is none on paper.
    draw_day: Ints  # by draw: a number for the real day whose pace it has; all the same if it has no one day's
    rest_share: float | None  # the time that drivers really stand between trips, over the time that they drive
    replayed: pl.DataFrame | None  # from `replayed_trips`, if there are real days to replay


def sample_on_paper(network: Network, service: Service, riders: Riders, settings: ScoreSettings) -> Samples:
    """Put each rider on the first bus that goes their way, with every bus on time. There is one draw.

    Args:
        service: The timetable to ride.
        riders: Each comes to their stop at a given time.
    """
    trips, capacity = service.trips, settings.capacities(network)[service.trips.pattern]
    ridership, figures = ride(network, trips, riders, service.leaves_s), {}
    if settings.leaves_behind:
        wait_with_room_s = ridership.wait_s
        ridership = ride_within(network, trips, riders, service.leaves_s, capacity)
        figures = {"left_behind_share": ridership.wait_s > wait_with_room_s}
    is_stranded = ridership.wait_s >= GIVE_UP_S
    ride_s = np.append(trips.times_s, 0)[ridership.alighted] - riders.arrival_s - ridership.wait_s
    figures |= {
        "served_share": ridership.wait_s <= settings.threshold_s,
        "mean_wait_s": ridership.wait_s,
        "stranded_share": is_stranded,
        "overloaded_trip_share": ridership.peak_load > capacity,
        "felt_s": np.where(is_stranded, STRANDED_S, ride_s + settings.wait_weight * ridership.wait_s),
    }
    return Samples(
        figures={name: values[None].astype(np.float64) for name, values in figures.items()},
        wanted_s=riders.arrival_s,
        first_call=_boarding_calls(network, service, ridership.boarded, riders.first_call),
        just_comes=np.ones(riders.total, np.bool_),
        arrival_s=trips.arrival_s,
        peak_load=ridership.peak_load,
        driven=(),
        draw_day=np.zeros(1, np.int64),
        rest_share=None,
        replayed=None,
    )


def sample_on_the_road(
    road: Road,
    service: Service,
    blocks: CostedBlocks,
    days: Sequence[DemandDay],
    recorded: Sequence[RecordedDay],
    settings: ScoreSettings,
) -> Samples:
    """Simulate a timetable with each day's journeys, and replay real days under it.

    Args:
        service: The timetable to drive.
        blocks: Which trips share a bus, and so pass their delays on.
        days: The demand. Every day has the same number of draws.
        recorded: The real days to replay, if any.
    """
    driven = [
        road.drive(
            service, blocks.onward, blocks.deadhead_s, *day, settings.capacities(road.network), settings.wait_weight
        )
        for day in days
    ]
    by_day = [_figures_of(road, service, day, settings) for day in driven]
    first_calls = [
        _boarding_calls(road.network, service, day.first_day.on[journeys.first_leg[:-1]], journeys.first_call)
        for (journeys, _), day in zip(days, driven, strict=True)
    ]
    ends_late_s = means_along(driven[0].late_s[:, service.trips.first_time[1:] - 1], 0)
    replayed = road.replay(service, blocks.onward, blocks.deadhead_s, recorded) if recorded else None
    return Samples(
        figures={name: _end_to_end([figures[name] for figures in by_day]) for name in by_day[0]},
        wanted_s=np.concatenate([day.journeys.wanted_s for day in days]),
        first_call=np.concatenate(first_calls),
        just_comes=~np.concatenate([day.intentions.plans for day in driven]),
        arrival_s=service.trips.arrival_s + integers(np.nan_to_num(ends_late_s).round()),
        peak_load=driven[0].peak_load.mean(axis=0),
        driven=driven,
        draw_day=np.array(days[0].draws) % (len(road.driving.day_paces) if len(days) == 1 else 1),
        rest_share=float(np.mean([_rest_share(service, blocks, day) for day in driven])),
        replayed=replayed_trips(road.network, service, replayed) if replayed else None,
    )


def _rest_share(service: Service, blocks: CostedBlocks, driven: Driven) -> float:
    """Return the time that buses really stand at their turns, less any empty drive, over their time in service."""
    start_s = service.trips.departure_s + driven.late_s[:, service.trips.first_time[:-1]]  # [draw, trip]
    before = np.flatnonzero(~blocks.pulls_in)
    stand_s = start_s[:, blocks.onward[before]] - (start_s + driven.running_s)[:, before] - blocks.deadhead_s[before]
    return float(np.nansum(stand_s.clip(0)) / max(np.nansum(driven.running_s), 1))


def _figures_of(road: Road, service: Service, driven: Driven, settings: ScoreSettings) -> dict[str, Floats]:
    """Return `Samples.figures` for one day's journeys. A trip that fills up counts as overloaded."""
    felt, late_s = driven.felt, driven.late_s[:, punctuality_rows(road.network, service)]
    return {
        "served_share": (felt.wait_s <= settings.threshold_s).astype(np.float32),
        "mean_wait_s": felt.wait_s,
        "stranded_share": felt.stranded,
        "overloaded_trip_share": (driven.peak_load >= settings.capacities(road.network)[service.trips.pattern]).astype(
            np.float32
        ),
        "felt_s": felt.felt_s,
        "transfer_wait_s": felt.transfer_wait_s,
        "missed_connection_share": felt.missed_connection,
        "left_behind_share": felt.left_behind,
        "on_time_share": np.where(np.isnan(late_s), late_s, (late_s >= -road.early_s) & (late_s <= road.late_s)),
        "early_share": np.where(np.isnan(driven.late_s), driven.late_s, driven.late_s < -road.early_s),
    }


def _end_to_end(days: Sequence[Floats]) -> Floats:
    """Join several days' [draw, item] arrays along their items. One day's, which may be a city's, is not copied."""
    return days[0] if len(days) == 1 else np.concatenate(days, axis=1)


def _boarding_calls(network: Network, service: Service, boarded: Ints, otherwise: Ints) -> Ints:
    """Return the call of each rider's `boarded` row of the service, or `otherwise` for one who never boarded."""
    return np.where(boarded >= 0, np.append(service.trips.calls(network.first_call), -1)[boarded], otherwise)


def mean_of(values: Floats) -> float:
    """Return the mean of the values that are not NaN, or 0 if there are none.

    Args:
        values: Of any shape.
    """
    return float(np.nansum(values, dtype=np.float64) / max(np.isfinite(values).sum(), 1))


def means_along(values: Floats, axis: int) -> Floats:
    """Return the means along one axis, leaving out NaN. A mean of no values is NaN.

    Args:
        values: [draw, item], as in `Samples.figures`.
        axis: 0 for each item's mean over the draws, and 1 for each draw's over the items.
    """
    count = np.isfinite(values).sum(axis=axis)
    return np.where(count > 0, np.nansum(values, axis=axis, dtype=np.float64) / np.maximum(count, 1), np.nan)
