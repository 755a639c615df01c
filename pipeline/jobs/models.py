"""Loads what the solvers and the scorer need: from a run's stored model, or from a table of given riders."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, integers
from pipeline.foundation.errors import InputError
from pipeline.foundation.memory import remembered
from pipeline.inference.demand.assumed import assume_riders
from pipeline.inference.demand.samples import PassengerDay, day_to_score, days_to_learn, pooled, routes_of
from pipeline.inference.past_days import laid_on
from pipeline.inference.running_times.stored import read_driving
from pipeline.inference.stored_model import StoredModel
from pipeline.network.patterns import Network
from pipeline.network.recorded import RecordedDay
from pipeline.network.service import Service, published
from pipeline.scheduling.calibration import Corrections, corrected, find_corrections
from pipeline.scheduling.model import LearnedModel, Model, given_model, learning_days
from pipeline.scheduling.riders import index_riders
from pipeline.scheduling.self_check import misfit_routes
from pipeline.simulation.journeys import Journeys, index_journeys
from pipeline.simulation.road import Road
from pipeline.workspace.settings import Inference

MOST_DAYS, ENOUGH_JOURNEYS = 10, 300_000  # the solvers simulate the newest days, up to either of these
ENOUGH_CALLS = 2_500_000  # and replay the newest, up to as many days or this many of the timetable's calls
LEARNING_SEED, SCORING_SEED = 0, 1  # of riders who are assumed
# With no taps, a pattern is retimed only if this share of its links were timed, and its route this many times.
LEAST_TIMED_LINKS, LEAST_RECORDED_TRIPS = 0.75, 10


def model_of_riders(network: Network, passengers: pl.DataFrame, date: dt.date) -> Model:
    """Return the model of a date on the feed's own running times.

    Args:
        passengers: `origin`, `destination` and `arrival_s` of each rider.
    """
    today = network.service_on(date)
    return given_model(network, published(network, today), index_riders(passengers, network, today))


@remembered
def learned_model(stored: StoredModel, date: dt.date) -> LearnedModel:
    """Return the model that solvers get: a date's timetable, with the riders and the road of the days learned from."""
    model, corrections = _fitted_model(stored, date)
    return _without_misfits(
        replace(model, road=replace(model.road, driving=corrected(model.road.driving, corrections)))
    )


@remembered
def _fitted_model(stored: StoredModel, date: dt.date) -> tuple[LearnedModel, Corrections | None]:
    """Return a date's model as it was fitted, and the corrections that it needs."""
    network, history, limits = stored.network, stored.index.history, stored.index.punctuality
    service = published(network, network.service_on(date))
    days = days_to_learn(stored) if history.has_taps else [_assumed_day(stored, service, LEARNING_SEED)]
    rides, journeys = pooled(days), list[Journeys]()
    for day in reversed(days[-MOST_DAYS:]):
        if sum(earlier.total for earlier in journeys) < ENOUGH_JOURNEYS:
            journeys.append(index_journeys(day.rides, network, day.share))
    if not (journeys := [day for day in journeys if day.total]):
        raise _too_few_rides(stored, history.learned_from[-1])

    road = Road(network, read_driving(network, stored.folder), service.trips, limits.early_s, limits.late_s)
    replayed_days = min(max(ENOUGH_CALLS // len(service.trip), 1), MOST_DAYS, len(road.driving.day_paces))
    recorded = _recorded(stored, road, history.learned_from[::-1][:replayed_days])
    # With no taps, every trip keeps its start, so late buses go on holding up the same trips as they did.
    knows_buses = any(np.isfinite(day.inbound_s).any() for day in recorded)
    road = replace(road, passes_delays_on=history.has_taps or knows_buses)
    if history.has_taps:
        is_known = network.on_routes(routes_of(rides.riders.lazy()))
        is_known &= network.on_routes(routes_of(day_to_score(stored).rides))
    else:
        is_known = _is_well_recorded(stored, service, recorded)
    model = LearnedModel(
        network=network,
        published=service,
        riders=index_riders(rides.riders, network, service.trips, rides.days),
        p85_pace=_p85_pace(stored),
        empty_running=stored.empty_running,
        road=road,
        traffic=stored.traffic,
        days=learning_days(journeys),
        is_known=is_known,
        recorded=recorded,
        demand="taps" if history.has_taps else "assumed",
    )
    return model, find_corrections(model)


@remembered
def kept_back_model(stored: StoredModel, date: dt.date) -> LearnedModel:
    """Return the model that timetables for a date are scored on, with the riders and buses of the days kept back."""
    learned, history = learned_model(stored, date), stored.index.history
    day = day_to_score(stored) if history.has_taps else _assumed_day(stored, learned.published, SCORING_SEED)
    journeys = index_journeys(day.rides, stored.network, day.share)
    if not journeys.total:
        raise _too_few_rides(stored, history.scored_on)
    driving = corrected(read_driving(stored.network, stored.folder, kept_back=True), _fitted_model(stored, date)[1])
    road = replace(learned.road, driving=driving)
    return replace(learned, road=road, recorded=_recorded(stored, road, history.kept_back)).with_day_kept_back(journeys)


def _assumed_day(stored: StoredModel, service: Service, seed: int) -> PassengerDay:
    """Return a day of riders who are assumed to use a service."""
    rides, share = assume_riders(stored.network, service, stored.index.facts["inference"]["timed_share"], seed)
    return PassengerDay(rides.lazy(), share)


def _recorded(stored: StoredModel, road: Road, days: Sequence[dt.date]) -> list[RecordedDay]:
    """Return what ran on some days, laid on the road's timetable, with loads expanded as the riders are."""
    settings = Inference.model_validate(stored.index.facts["inference"])
    load_factor = stored.network.patterns["route_id"].replace_strict(
        settings.route_expansion_factors, default=settings.expansion_factor, return_dtype=pl.Float64
    )
    factor = load_factor.to_numpy() if stored.index.history.has_taps else np.full(len(load_factor), np.nan)
    return [laid_on(road.today, stored.past_day(day), road.driving, factor) for day in days]


def _is_well_recorded(stored: StoredModel, service: Service, recorded: Sequence[RecordedDay]) -> Bools:
    """Return, by pattern, whether enough buses were recorded on its links and on its route to retime it by."""
    network, trips = stored.network, service.trips
    runs = sum(np.logical_or.reduceat(day.is_measured, trips.first_time[:-1]) * 1 for day in recorded)
    route = integers(network.patterns["route_id"].rle_id())
    route_runs, route_trips = (np.bincount(route[trips.pattern], counted, route.max() + 1) for counted in (runs, None))
    link, is_timed = stored.traffic.link, np.zeros(len(stored.traffic.seconds) + 1, np.bool_)
    for day in recorded:
        is_timed[link[trips.calls(network.first_call)[:-1][day.is_measured[:-1] & day.is_measured[1:]]]] = True
    timed_links = np.bincount(network.call_pattern, is_timed[link] & (link >= 0))
    # A route may have few trips a day. It is then enough that each was recorded twice, or on the only day.
    has_runs = route_runs >= np.minimum(LEAST_RECORDED_TRIPS, min(len(recorded), 2) * route_trips)
    return np.asarray(has_runs[route] & (timed_links >= LEAST_TIMED_LINKS * (np.diff(network.first_call) - 1)))


def _without_misfits(model: LearnedModel) -> LearnedModel:
    """Return the model with the routes that it cannot simulate no longer known, and say why each unknown route is."""
    network, running = model.network, np.unique(model.published.trips.pattern)
    routes = network.patterns.with_columns(is_known=model.is_known)[running].filter("is_bus")
    unknown = routes.group_by("route_id").agg(pl.col("is_known").any()).filter(~pl.col("is_known"))["route_id"]
    too_few = "it has no riders to go by" if model.demand == "taps" else "too few of its trips were recorded"
    reasons = dict.fromkeys(unknown, too_few)
    for misfit in misfit_routes(model):
        reasons.setdefault(misfit.route_id, misfit.in_words())
    is_known = model.is_known & ~network.on_routes(list(reasons))
    return replace(model, is_known=is_known, unknown_routes=dict(sorted(reasons.items())))


def _too_few_rides(stored: StoredModel, day: dt.date) -> InputError:
    return InputError(f"{stored.network.feed.path}: too few of the rides of {day} fit a route of this feed to plan on.")


def _p85_pace(stored: StoredModel) -> Floats:
    """Return [pattern, hour]: the 85th percentile running time over the mean, or 1 where no trip was seen."""
    times = stored.table("running_times").collect().join(stored.network.patterns, on="pattern_id")
    hour = integers(times["start_s"]) // 3600
    pace = np.ones((stored.network.patterns.height, hour.max(initial=0) + 1))
    pace[integers(times["pattern"]), hour] = times["p85_s"] / times["mean_s"].clip(1)
    return pace
