"""Fits each link's time through the day to the sums of what was observed.

    seconds[link, quarter] = level[link] * curve[quarter] * (1 + own[link, quarter])

`curve` is the network's daily rhythm. `own` is the link's departure from it: a line through hourly
knots, drawn from a Gaussian whose covariance is learned from all links together. So a link with few
buses borrows the shapes that are usual in the network, and a busy one follows its own data.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pipeline.foundation.arrays import Floats
from pipeline.network.links import QUARTERS, without_overtaking

KNOT_HOURS = np.arange(4.0, 27.0)
HOURS = (np.arange(QUARTERS) + 0.5) / 4
BASIS = np.stack([np.interp(HOURS, KNOT_HOURS, knot) for knot in np.eye(len(KNOT_HOURS))], axis=1)

# Until the links say otherwise: shapes that stray by 15% and change over two hours, worth this many links.
PRIOR_COVARIANCE = 0.15**2 * np.exp(-np.abs(KNOT_HOURS - KNOT_HOURS[:, None]) / 2)
PRIOR_LINKS = 10
PRIOR_NOISE = 0.25**2  # the relative variance of one bus's time on a link
TIMETABLE_ERROR = 0.5**2  # and that of the feed's time for the link
LEAST_S = 1.0


class LinkSums(NamedTuple):
    """Observed times, summed by link and quarter hour. A bus timed over one link alone has a weight of 1."""

    weight: Floats
    weighted_s: Floats
    observations: Floats


def fit_link_times(sums: LinkSums, scheduled_s: Floats, learning_rounds: int = 15) -> Floats:
    """[link, quarter hour]: the fitted seconds, by empirical Bayes. A link never seen keeps its scheduled times."""
    seconds = scheduled_s.copy()
    ridden = sums.weight.sum(axis=1) > 0
    if ridden.any():
        weight, weighted_s = sums.weight[ridden], sums.weighted_s[ridden]
        level, curve = _level_and_curve(weight, weighted_s)
        usual = level[:, None] * curve
        own = np.divide(weighted_s, weight * usual, out=np.ones_like(usual), where=weight > 0) - 1
        noise = _noise(own, weight)
        shape = np.maximum(1 + _smoothed(own, weight / noise[:, None], learning_rounds), 0.2)
        level = _toward_timetable(level, weight.sum(axis=1) / noise, scheduled_s[ridden].mean(axis=1))
        seconds[ridden] = level[:, None] * curve * shape
    return without_overtaking(np.maximum(seconds, LEAST_S))


def _level_and_curve(weight: Floats, weighted_s: Floats) -> tuple[Floats, Floats]:
    curve = np.ones(QUARTERS)
    for _ in range(3):
        level = np.maximum(weighted_s.sum(axis=1) / (weight * curve).sum(axis=1), LEAST_S)
        seen_s, usual_s = weighted_s.sum(axis=0), (weight * level[:, None]).sum(axis=0)
        curve = np.ones(QUARTERS)
        # From wide to narrow, each window moves the curve as far as its data warrant.
        for width in (8, 2, 0.5):
            seen, usual = (gaussian_filter1d(sums, width) for sums in (seen_s, usual_s))
            doubt_s = 20 * level.mean() / width
            curve = (seen + doubt_s * curve) / (usual + doubt_s)
    return level, np.maximum(curve, 0.1)


def _noise(own: Floats, weight: Floats) -> Floats:
    """Each link's relative variance for a weight of 1, from the jumps between neighbouring quarter hours."""
    both = weight[:, 1:] * weight[:, :-1]
    worth = np.divide(both, weight[:, 1:] + weight[:, :-1], out=np.zeros_like(both), where=both > 0)
    jumps, pairs = (np.diff(own, axis=1) ** 2 * worth).sum(axis=1), (both > 0).sum(axis=1)
    pooled = (jumps.sum() + PRIOR_NOISE) / (pairs.sum() + 1)
    return np.asarray(np.maximum((jumps + 10 * pooled) / (pairs + 10), 1e-4))


def _smoothed(own: Floats, precision: Floats, rounds: int) -> Floats:
    """The posterior mean of each link's knots, with their covariance found by expectation-maximisation."""
    knots = len(KNOT_HOURS)
    information = (precision @ (BASIS[:, :, None] * BASIS[:, None, :]).reshape(QUARTERS, -1)).reshape(-1, knots, knots)
    evidence = ((precision * own) @ BASIS)[:, :, None]
    sample = slice(None, None, max(len(own) // 1000, 1))
    covariance = PRIOR_COVARIANCE
    for _ in range(rounds):
        doubt = np.linalg.inv(information[sample] + np.linalg.inv(covariance))
        mean = (doubt @ evidence[sample])[:, :, 0]
        covariance = (mean.T @ mean + doubt.sum(axis=0) + PRIOR_LINKS * PRIOR_COVARIANCE) / (len(mean) + PRIOR_LINKS)
    return np.asarray(np.linalg.solve(information + np.linalg.inv(covariance), evidence)[:, :, 0] @ BASIS.T)


def _toward_timetable(level: Floats, precision: Floats, scheduled_s: Floats) -> Floats:
    """A link that was hardly seen leans on its scheduled time, scaled as the other links' are."""
    scaled_s = scheduled_s * (level * precision).sum() / max((scheduled_s * precision).sum(), 1e-9)
    return np.asarray((level * precision + scaled_s / TIMETABLE_ERROR) / (precision + 1 / TIMETABLE_ERROR))
