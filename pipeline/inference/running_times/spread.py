"""Measures how much moving times vary, from the errors of predicted runs, by the method of moments.

The variation has two parts: a pace that a whole trip shares, and each link's own noise.
"""

import math

import numpy as np
from scipy.optimize import nnls

from pipeline.foundation.arrays import Floats, ranges
from pipeline.inference.running_times.link_fit import DAYTIME_QUARTERS
from pipeline.inference.running_times.prediction import (
    LEAST_MOVING_S,
    TIMING_VARIANCE,
    PredictedRuns,
    PredictedVisits,
    TiedVisits,
)
from pipeline.network.driving import Driving, Habits

PRIOR_RUNS = 40  # a measured spread counts as much as its default once it rests on this many runs
DEFAULT_LINK_CV = 0.25  # a link's standard deviation over its mean
MOST_LINK_CV = 1.0  # more than this is a fault of the data


def with_spread(driving: Driving, visits: TiedVisits, runs: PredictedRuns, predicted: PredictedVisits) -> Driving:
    """Return the model with its `link_cv` and `habits.pace_sd` measured.

    Args:
        runs: The runs, with their errors under this model.
        predicted: The same prediction, visit by visit.
    """
    paced_s = _sum_over_runs(predicted.influence * predicted.moving_s, runs)  # the time that a trip's pace acts on
    pace_variance = _pace_variance(visits, runs, paced_s)
    other_variance = pace_variance * paced_s**2 + TIMING_VARIANCE
    link_cv = _link_cvs(driving, visits, runs, predicted, other_variance)
    return driving._replace(link_cv=link_cv, habits=driving.habits._replace(pace_sd=math.sqrt(pace_variance)))


def _sum_over_runs(values: Floats, runs: PredictedRuns) -> Floats:
    """Return, for each run, the sum of these values over its visits, less its last. `values` is indexed by visit."""
    running_total = np.append(0, np.cumsum(np.nan_to_num(values)))
    return np.asarray(running_total[runs.end] - running_total[runs.start])


def _trust(run_count: int) -> float:
    """Return the weight, from 0 to 1, that a measurement from so many runs has against its default."""
    return run_count / (run_count + PRIOR_RUNS)


def _pace_variance(visits: TiedVisits, runs: PredictedRuns, paced_s: Floats) -> float:
    """Return the variance of a trip's pace, from the covariance of the errors of its runs.

    Each run is paired with the next but one, since neighbours share the timing error of the visit between them.
    """
    earlier = np.flatnonzero(visits.trip[runs.start[:-2]] == visits.trip[runs.start[2:]])
    later = earlier + 2
    paced_product = paced_s[earlier] * paced_s[later]
    weight = paced_product / (runs.variance[earlier] * runs.variance[later])
    measured = (weight * runs.error_s[earlier] * runs.error_s[later]).sum() / max((weight * paced_product).sum(), 1e-9)
    trust = _trust(len(earlier))
    return float(trust * max(measured, 0) + (1 - trust) * Habits().pace_sd ** 2)


def _link_cvs(
    driving: Driving, visits: TiedVisits, runs: PredictedRuns, predicted: PredictedVisits, other_variance: Floats
) -> Floats:
    """Return each link's coefficient of variation. `other_variance` is what pace and timing give each run, in s².

    Across the network, a link of t seconds has a variance of a * t + b * t², with a and b fitted by non-negative least
    squares. Each link's is then scaled by how far its own runs' squared errors are from that.
    """
    terms = [_sum_over_runs(predicted.influence**2 * predicted.moving_s**power, runs) for power in (1, 2)]
    coefficients = np.zeros(len(terms))
    if len(runs.start):
        unexplained = runs.error_s**2 - other_variance
        coefficients, _ = nnls(np.stack(terms, axis=1) / runs.variance[:, None], unexplained / runs.variance)
    linear, quadratic = coefficients
    usual_s = np.maximum(driving.moving.seconds[:, DAYTIME_QUARTERS].mean(axis=1), LEAST_MOVING_S)
    trust = _trust(len(runs.start))
    squared_cv = trust * (linear / usual_s + quadratic) + (1 - trust) * DEFAULT_LINK_CV**2

    error_ratio = runs.error_s**2 / (coefficients @ np.stack(terms) + other_variance)
    link_count = runs.end - runs.start
    visit = ranges(runs.start, link_count)
    link = driving.moving.link[visits.call[visit]]
    share_of_run = (predicted.influence**2 * predicted.moving_s)[visit] / np.repeat(runs.leverage_s, link_count)
    ratio_total = np.bincount(link, share_of_run * np.repeat(error_ratio, link_count), len(usual_s))
    share_total = np.bincount(link, share_of_run, len(usual_s))
    link_cv = np.sqrt(squared_cv * (ratio_total + PRIOR_RUNS) / (share_total + PRIOR_RUNS))
    return np.asarray(np.minimum(link_cv, MOST_LINK_CV))
