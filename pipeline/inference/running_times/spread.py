"""Measures how much moving times vary, from the errors of predicted runs, by the method of moments.

Beyond the day's own pace, the variation has four parts: delay that feeds on itself, a pace that lasts through a bus's
day, a pace that one trip has throughout, and each link's own noise.
"""

import math

import numpy as np
from scipy.optimize import nnls

from pipeline.foundation.arrays import Floats, Ints, ranges, sums_by
from pipeline.inference.running_times.link_fit import DAYTIME_QUARTERS
from pipeline.inference.running_times.prediction import (
    LEAST_MOVING_S,
    TIMING_VARIANCE,
    PredictedRuns,
    PredictedVisits,
    TiedVisits,
    predict_runs,
    sum_over_runs,
)
from pipeline.inference.running_times.stretches import MAD_TO_SD
from pipeline.network.driving import USUAL_LINK_NOISE, Driving, Habits

# Runs of a few minutes are used. In shorter ones, the errors of the records hide how delays add up along a trip.
RUN_S = 240
PRIOR_RUNS = 40  # a measured spread counts as much as its default once it rests on this many runs
LEAST_SHAPING_RUNS = 2000  # with fewer, the tails of the errors are not known
FAR_DEVIATIONS = 3.0
DEFAULT_LINK_CV = 0.25  # a link's standard deviation over its mean
MOST_LINK_CV, MOST_DELAY_GROWTH = 1.0, 1.0  # more than this is a fault of the data
GROWTH_PRIOR_SD = 0.3  # how far delay's growth may be from 0, before any data


def with_spread(driving: Driving, visits: TiedVisits, start_delay_s: Floats) -> Driving:
    """Return the model with its links' noise, and the paces and the growth of delay in its habits, measured.

    Args:
        visits: Their `day` indexes the model's `day_paces`.
        start_delay_s: By visit: how much later than usual its trip began; NaN unless its bus was ready in time.
    """
    runs, predicted = predict_runs(driving, _ends_of_longer_runs(visits))
    paced_s = sum_over_runs(predicted.influence * predicted.moving_s, runs)  # the time that a pace acts on
    runs = runs._replace(error_s=runs.error_s - (driving.day_paces[visits.day[runs.start]] - 1) * paced_s)
    trip = visits.trip[runs.start]
    growth = _delay_growth(start_delay_s[runs.start], trip, runs, paced_s)
    behind_s = _earlier_total(runs.error_s, trip) + np.nan_to_num(start_delay_s[runs.start])
    runs = runs._replace(error_s=runs.error_s - growth * behind_s * paced_s / 3600)

    # A few long delays would make every bus seem erratic. They are left to the shape of the links' noise.
    runs = runs._replace(error_s=_winsorised(runs))
    # Each run is paired with the next but one, since neighbours share the timing error of the visit between them.
    earlier = np.flatnonzero(trip[:-2] == trip[2:])
    pace_variance = _pace_covariance(runs.error_s, paced_s, runs.variance, earlier, earlier + 2, Habits().pace_sd ** 2)
    block_variance = min(_block_pace_variance(visits, runs, paced_s), pace_variance)
    other_variance = pace_variance * paced_s**2 + 2 * _timing_variance(runs, trip, paced_s, pace_variance)
    habits = driving.habits._replace(
        pace_sd=math.sqrt(pace_variance - block_variance), block_pace_sd=math.sqrt(block_variance), delay_growth=growth
    )
    driving = driving._replace(link_cv=_link_cvs(driving, visits, runs, predicted, other_variance), habits=habits)
    return driving._replace(link_noise=_link_noise(driving, visits))


def _winsorised(runs: PredictedRuns) -> Floats:
    """Return the runs' errors, cut off at `FAR_DEVIATIONS` by the median absolute deviation."""
    sd_s = np.sqrt(runs.variance)
    most_s = FAR_DEVIATIONS * MAD_TO_SD * np.median(np.abs(runs.error_s) / sd_s) * sd_s if len(sd_s) else sd_s
    return np.asarray(np.clip(runs.error_s, -most_s, most_s))


def _timing_variance(runs: PredictedRuns, trip: Ints, paced_s: Floats, pace_variance: float) -> float:
    """Return the variance of a visit's recorded time. Its error adds to one run what it takes from the next."""
    earlier = np.flatnonzero(np.diff(trip) == 0)
    products = (
        runs.error_s[earlier] * runs.error_s[earlier + 1] - pace_variance * paced_s[earlier] * paced_s[earlier + 1]
    )
    weight, trust = 1 / (runs.variance[earlier] * runs.variance[earlier + 1]), _trust(len(earlier))
    measured = -float(np.average(products, weights=weight)) if len(earlier) else 0.0
    return trust * max(measured, 0.0) + (1 - trust) * TIMING_VARIANCE


def _link_noise(driving: Driving, visits: TiedVisits) -> Floats:
    """Return `Driving.link_noise`: the shape of the errors that were seen, on runs that no hold hid.

    Real links are mostly near their usual time and now and then far over it, which no one deviation can say.
    """
    runs, predicted = predict_runs(driving, visits)
    link_sd_s = driving.link_cv[driving.moving.link[visits.call]] * predicted.moving_s
    is_clear = sum_over_runs(predicted.hold_s, runs) < 1
    errors = (runs.error_s / np.sqrt(sum_over_runs(link_sd_s**2, runs) + 2 * TIMING_VARIANCE))[is_clear]
    if len(errors) < LEAST_SHAPING_RUNS or not errors.std():
        return USUAL_LINK_NOISE
    noise = np.array([part.mean() for part in np.array_split(np.sort(errors), len(USUAL_LINK_NOISE))])
    return np.asarray((noise - noise.mean()) / noise.std())


def _ends_of_longer_runs(visits: TiedVisits) -> TiedVisits:
    """Return the visits with only some still timed: one in each `RUN_S`, and any where the driver may have waited."""
    timed = np.flatnonzero(visits.is_timed)
    period = visits.trip[timed] * 2**20 + visits.due_s[timed] // RUN_S
    is_timed = visits.is_timed & (visits.wait_chance > 0.5)
    is_timed[timed[np.diff(period, prepend=-1) != 0]] = True
    return visits._replace(is_timed=is_timed)


def _earlier_total(values: Floats, trip: Ints) -> Floats:
    """Return, for each run, the sum of a value over the earlier runs of its `trip`."""
    total = np.cumsum(values) - values
    return np.asarray(total - total[np.searchsorted(trip, trip)])


def _trust(run_count: int) -> float:
    """Return the weight, from 0 to 1, that a measurement from so many runs has against its default."""
    return run_count / (run_count + PRIOR_RUNS)


def _delay_growth(start_delay_s: Floats, trip: Ints, runs: PredictedRuns, paced_s: Floats) -> float:
    """Return the share by which a delay grows in an hour, by regression of runs' errors on how late their trips began.

    A late start of a bus that was ready says nothing of its pace, so any effect of it is the delay's own. The first run
    of a trip is left out, as it shares any error in the time of the start. The arrays are by run.
    """
    exposure = start_delay_s * paced_s / 3600
    is_used = np.isfinite(exposure) & (np.diff(trip, prepend=-1) == 0)
    exposure, error_s, variance = exposure[is_used], runs.error_s[is_used], runs.variance[is_used]
    growth = (exposure * error_s / variance).sum() / ((exposure**2 / variance).sum() + GROWTH_PRIOR_SD**-2)
    return float(np.clip(growth, 0, MOST_DELAY_GROWTH))


def _pace_covariance(
    error_s: Floats, paced_s: Floats, variance: Floats, earlier: Ints, later: Ints, default: float
) -> float:
    """Return the variance of the pace that pairs of runs share, from the covariance of their errors.

    The first three arrays are by run, and the next two give each pair's runs.
    """
    paced_product = paced_s[earlier] * paced_s[later]
    weight = paced_product / (variance[earlier] * variance[later])
    measured = (weight * error_s[earlier] * error_s[later]).sum() / max((weight * paced_product).sum(), 1e-9)
    trust = _trust(len(earlier))
    return float(trust * max(measured, 0) + (1 - trust) * default)


def _block_pace_variance(visits: TiedVisits, runs: PredictedRuns, paced_s: Floats) -> float:
    """Return the variance of the pace that a bus's trips share, from each trip and the bus's next but one."""
    _, first_run, trip = np.unique(visits.trip[runs.start], return_index=True, return_inverse=True)
    error_s, paced_s, variance = (sums_by(trip, values) for values in (runs.error_s, paced_s, runs.variance))
    bus = visits.bus[runs.start[first_run]]
    order = np.lexsort((visits.due_s[runs.start[first_run]], bus))
    is_same_bus = bus[order[:-2]] == bus[order[2:]]
    return _pace_covariance(error_s, paced_s, variance, order[:-2][is_same_bus], order[2:][is_same_bus], 0.0)


def _link_cvs(
    driving: Driving, visits: TiedVisits, runs: PredictedRuns, predicted: PredictedVisits, other_variance: Floats
) -> Floats:
    """Return each link's coefficient of variation. `other_variance` is what pace and timing give each run, in s².

    Across the network, a link of t seconds has a variance of a * t + b * t², with a and b fitted by non-negative least
    squares. Each link's is then scaled by how far its own runs' squared errors are from that.
    """
    terms = [sum_over_runs(predicted.influence**2 * predicted.moving_s**power, runs) for power in (1, 2)]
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
