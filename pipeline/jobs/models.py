"""Loads what the solvers and the scorer need: from a run's stored model, or from a table of given riders."""

import datetime as dt

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, integers
from pipeline.foundation.errors import InputError
from pipeline.foundation.memory import remembered
from pipeline.inference.demand.samples import day_to_score, days_to_learn, pooled, routes_of
from pipeline.inference.running_times.stored import read_driving
from pipeline.inference.stored_model import StoredModel
from pipeline.network.patterns import Network
from pipeline.network.service import published
from pipeline.scheduling.model import LearnedModel, Model, given_model, learning_days
from pipeline.scheduling.riders import index_riders
from pipeline.simulation.journeys import Journeys, index_journeys
from pipeline.simulation.road import Road

MOST_DAYS, ENOUGH_JOURNEYS = 10, 300_000  # the solvers simulate the newest days, up to either of these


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
    network, days, limits = stored.network, days_to_learn(stored), stored.index.punctuality
    today, rides = network.service_on(date), pooled(days)
    journeys: list[Journeys] = []
    for day in reversed(days[-MOST_DAYS:]):
        if sum(earlier.total for earlier in journeys) < ENOUGH_JOURNEYS:
            journeys.append(index_journeys(day.rides, network, day.share))
    if not (journeys := [day for day in journeys if day.total]):
        raise _too_few_rides(stored, stored.index.history.learned_from[-1])
    return LearnedModel(
        network=network,
        published=published(network, today),
        riders=index_riders(rides.riders, network, today, rides.days),
        p85_pace=_p85_pace(stored),
        empty_running=stored.empty_running,
        road=Road(network, read_driving(network, stored.folder), today, limits.early_s, limits.late_s),
        traffic=stored.traffic,
        days=learning_days(journeys),
        is_known=network.on_routes(routes_of(rides.riders.lazy()))
        & network.on_routes(routes_of(day_to_score(stored).rides)),
    )


@remembered
def kept_back_model(stored: StoredModel, date: dt.date) -> LearnedModel:
    """Return the model that timetables for a date are scored on, which has the journeys of the day kept back."""
    day = day_to_score(stored)
    journeys = index_journeys(day.rides, stored.network, day.share)
    if not journeys.total:
        raise _too_few_rides(stored, stored.index.history.scored_on)
    return learned_model(stored, date).with_day_kept_back(journeys)


def _too_few_rides(stored: StoredModel, day: dt.date) -> InputError:
    return InputError(f"{stored.network.feed.path}: too few of the rides of {day} fit a route of this feed to plan on.")


def _p85_pace(stored: StoredModel) -> Floats:
    """Return [pattern, hour]: the 85th percentile running time over the mean, or 1 where no trip was seen."""
    times = stored.table("running_times").collect().join(stored.network.patterns, on="pattern_id")
    hour = integers(times["start_s"]) // 3600
    pace = np.ones((stored.network.patterns.height, hour.max(initial=0) + 1))
    pace[integers(times["pattern"]), hour] = times["p85_s"] / times["mean_s"].clip(1)
    return pace
