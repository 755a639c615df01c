"""Measures how a day's traffic differed from the average: over the whole network, and by route, hour and link."""

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, integers, ranges
from pipeline.inference.running_times.prediction import TiedVisits, predict_runs, sum_over_runs
from pipeline.network.driving import Driving
from pipeline.network.links import QUARTER_S, QUARTERS, Traffic, within_hours, without_overtaking
from pipeline.network.patterns import Network

ROUNDS = 3  # holds hide a part of any change of pace, so it takes a few steps to find
PRIOR_MOVING_S = 3600.0  # a pace is drawn toward 1, as if by this much more driving at the usual speed
# A route's is drawn much further, by about four buses' driving, lest one slow driver pass for traffic.
PRIOR_ROUTE_MOVING_S = 36_000.0
PRIOR_TRAVERSALS = 40.0  # and a link's, as if by this many more buses
LEAST_PACE = 0.2


def day_pace(driving: Driving, visits: TiedVisits) -> float:
    """Return one day's moving times over the model's, by Gauss-Newton steps."""
    pace = 1.0
    for _ in range(ROUNDS):
        runs, predicted = predict_runs(at_pace(driving, pace), visits)
        paced_s = sum_over_runs(predicted.influence * predicted.moving_s, runs)  # the time that a pace acts on
        weight = paced_s / runs.variance
        prior = PRIOR_MOVING_S * weight.mean() if len(weight) else 1.0
        pace *= max(
            1 + ((weight * runs.error_s).sum() + prior * (1 / pace - 1)) / (weight @ paced_s + prior), LEAST_PACE
        )
    return float(pace)


def at_pace(driving: Driving, pace: Floats | float) -> Driving:
    """Return the model with its moving times multiplied by one factor, or by one for each [link, quarter hour]."""
    return driving._replace(moving=driving.moving._replace(seconds=driving.moving.seconds * pace))


def traffic_of_days(driving: Driving, network: Network, days: list[TiedVisits], paces: list[float]) -> Traffic:
    """Return the moving times of some days that were not learned from, apart from each day's overall pace.

    They are the model's, corrected for each route through the day and then for each link, as far as the days show.

    Args:
        paces: By day, from `day_pace`.
    """
    link = driving.moving.link
    route = np.zeros(len(driving.link_cv), np.int64)  # by link: one route that uses it
    route[link[link >= 0]] = integers(network.patterns["route_id"].rle_id())[network.call_pattern[link >= 0]]

    for _ in range(ROUNDS - 1):
        sums_s = _sums_by_group(driving, days, paces, route)
        excess_s, usual_s = within_hours(sums_s, 1.0)
        driving = at_pace(driving, np.maximum(1 + excess_s / (usual_s + PRIOR_ROUTE_MOVING_S), LEAST_PACE)[route])
    excess_s, usual_s = _sums_by_group(driving, days, paces, np.arange(len(route))).sum(axis=2)
    link_pace = 1 + excess_s / (usual_s + PRIOR_TRAVERSALS * driving.moving.seconds.mean(axis=1))
    seconds = driving.moving.seconds * np.maximum(link_pace, LEAST_PACE)[:, None]
    return driving.moving._replace(seconds=without_overtaking(seconds))


def _sums_by_group(driving: Driving, days: list[TiedVisits], paces: list[float], group: Ints) -> Floats:
    """Return [2, group, quarter hour]: the seconds by which buses took longer than predicted, and those predicted.

    A run's error is shared among its links. One that a hold hid counts for little. `group` is by link.
    """
    sums_s = np.zeros((2, (group.max() + 1) * QUARTERS))
    for visits, pace in zip(days, paces, strict=True):
        runs, predicted = predict_runs(at_pace(driving, pace), visits)
        links_of_run = runs.end - runs.start
        visit = ranges(runs.start, links_of_run)
        influence, moving_s = predicted.influence[visit], predicted.moving_s[visit]
        error = np.repeat(runs.error_s / np.maximum(runs.leverage_s, moving_s.min(initial=1)), links_of_run)
        quarter = integers(np.clip(predicted.leaves_s[visit] // QUARTER_S, 0, QUARTERS - 1))
        cell = group[driving.moving.link[visits.call[visit]]] * QUARTERS + quarter
        for sum_s, seconds in zip(sums_s, (influence**3 * moving_s * error, influence**2 * moving_s), strict=True):
            sum_s += np.bincount(cell, seconds, len(sum_s))
    return sums_s.reshape(2, -1, QUARTERS)
