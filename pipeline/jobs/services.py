"""The warehouse's `services`: how many riders a departure in each minute would serve."""

import datetime as dt

import numpy as np
import polars as pl

from pipeline.scheduling.coverage import candidate_services
from pipeline.scheduling.problem import Problem

MARGIN_MINUTES = 60  # listed before each pattern's first trip, and after its last


def services_table(problem: Problem, date: dt.date, threshold_s: int) -> pl.DataFrame:
    """Return a row for each pattern and each minute in which it might leave.

    Args:
        threshold_s: A departure serves the riders who would wait no longer than this for it.
    """
    riders, slot = candidate_services(problem, threshold_s), np.arange(problem.slots)
    is_candidate = np.zeros(riders.shape, np.bool_)
    for pattern in np.unique(problem.today.pattern):
        todays = problem.todays_slots(pattern)
        is_candidate[pattern] = (slot >= todays[0] - MARGIN_MINUTES) & (slot <= todays[-1] + MARGIN_MINUTES)
    return problem.network.patterns[np.nonzero(is_candidate)[0]].select(
        "route_id",
        "direction_id",
        "pattern_id",
        service_date=date,
        departure_s=problem.departure_s[is_candidate],
        arrival_s=problem.arrival_s[is_candidate],
        riders=riders[is_candidate],
    )
