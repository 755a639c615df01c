"""Fits each link's time through the day to the sums of what was observed, by empirical Bayes.

    seconds[link, quarter] = level[link] * curve[quarter] * (1 + deviation[link, quarter])

`curve` is the network's daily rhythm. `deviation` is the link's departure from it: a line through hourly knots, drawn
from a Gaussian whose covariance is learned from all links together. So a link with few buses borrows the shapes that
are usual in the network, and a busy one follows its own data.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pipeline.foundation.arrays import Floats
from pipeline.network.links import QUARTERS, without_overtaking

QUARTERS_AN_HOUR = 4
DAYTIME_QUARTERS = slice(6 * QUARTERS_AN_HOUR, 22 * QUARTERS_AN_HOUR)  # over which a "usual" time is averaged

KNOT_HOURS = np.arange(4.0, 27.0)
QUARTER_MIDDLE_HOURS = (np.arange(QUARTERS) + 0.5) / QUARTERS_AN_HOUR
# [quarter hour, knot]: the weights of linear interpolation between the knots.
BASIS = np.stack([np.interp(QUARTER_MIDDLE_HOURS, KNOT_HOURS, knot) for knot in np.eye(len(KNOT_HOURS))], axis=1)

# Until the links say otherwise, deviations are about 15% and change over two hours. That is worth this many links.
PRIOR_COVARIANCE = 0.15**2 * np.exp(-np.abs(KNOT_HOURS - KNOT_HOURS[:, None]) / 2)
PRIOR_LINKS = 10
COVARIANCE_ROUNDS = 15  # of expectation-maximisation, for a fit that is kept
COVARIANCE_SAMPLE = 1000  # about this many links are enough to learn the covariance from

PRIOR_NOISE = 0.25**2  # the relative variance of one bus's time on a link
POOLED_NOISE_PAIRS = 10  # in a link's noise, the network's is worth this many pairs of quarter hours
TIMETABLE_VARIANCE = 0.5**2  # the relative variance of the feed's time for a link

CURVE_ROUNDS = 3  # of fitting the levels and the curve in turn
CURVE_WIDTHS = (8, 2, 0.5)  # in quarter hours: the standard deviations of the windows that smooth the curve
CURVE_PRIOR_WEIGHT = 20  # in each window, the curve from the wider one is worth about this many observations

# Floors that keep freak data from giving a time or a variance of zero.
LEAST_S = 1.0
LEAST_CURVE = 0.1
LEAST_SHAPE = 0.2  # of 1 + deviation
LEAST_NOISE = 1e-4


class LinkSums(NamedTuple):
    """Observed link times, summed. A bus that is timed over one link alone has a weight of 1."""

    weight: Floats  # [link, quarter hour]: the sum of the observations' weights
    weighted_s: Floats  # [link, quarter hour]: the sum of their times, each multiplied by its weight
    observations: Floats  # [link, quarter hour]: their number


def fit_link_times(sums: LinkSums, scheduled_s: Floats, learning_rounds: int = COVARIANCE_ROUNDS) -> Floats:
    """Fit each link's time through the day to its observed times.

    Args:
        scheduled_s: [link, quarter hour]: the feed's seconds, which a link that was never observed keeps.
        learning_rounds: The rounds of expectation-maximisation for the covariance. Fewer give a quicker, rougher fit.

    Returns:
        [link, quarter hour]: the fitted seconds, which never fall so fast that a later bus would overtake.
    """
    seconds = scheduled_s.copy()
    is_observed = sums.weight.sum(axis=1) > 0
    if is_observed.any():
        weight, weighted_s = sums.weight[is_observed], sums.weighted_s[is_observed]
        level_s, curve = _fit_levels_and_curve(weight, weighted_s)
        usual_s = level_s[:, None] * curve
        deviation = np.divide(weighted_s, weight * usual_s, out=np.ones_like(usual_s), where=weight > 0) - 1
        noise = _noise_variances(deviation, weight)
        smooth_deviation = _smooth_deviations(deviation, weight / noise[:, None], learning_rounds)
        level_s = _shrink_toward_timetable(level_s, weight.sum(axis=1) / noise, scheduled_s[is_observed].mean(axis=1))
        seconds[is_observed] = level_s[:, None] * curve * np.maximum(1 + smooth_deviation, LEAST_SHAPE)
    return without_overtaking(np.maximum(seconds, LEAST_S))


def _fit_levels_and_curve(weight: Floats, weighted_s: Floats) -> tuple[Floats, Floats]:
    """Return each link's level in seconds, and the network's factor for each quarter hour, by fitting them in turn."""
    curve = np.ones(QUARTERS)
    for _ in range(CURVE_ROUNDS):
        level_s = np.maximum(weighted_s.sum(axis=1) / (weight * curve).sum(axis=1), LEAST_S)
        observed_s = weighted_s.sum(axis=0)
        at_level_s = (weight * level_s[:, None]).sum(axis=0)
        curve = np.ones(QUARTERS)
        # From wide to narrow, each window moves the curve as far as its data warrant.
        for width in CURVE_WIDTHS:
            prior_s = CURVE_PRIOR_WEIGHT * level_s.mean() / width
            smooth_observed_s = gaussian_filter1d(observed_s, width)
            smooth_at_level_s = gaussian_filter1d(at_level_s, width)
            curve = (smooth_observed_s + prior_s * curve) / (smooth_at_level_s + prior_s)
    return level_s, np.maximum(curve, LEAST_CURVE)


def _noise_variances(deviation: Floats, weight: Floats) -> Floats:
    """Return each link's relative variance for a weight of 1, from the jumps between neighbouring quarter hours."""
    weight_product = weight[:, 1:] * weight[:, :-1]
    weight_sum = weight[:, 1:] + weight[:, :-1]
    is_pair = weight_product > 0
    # A jump's variance is the noise times 1 / w1 + 1 / w2, and this is the inverse of that factor.
    jump_weight = np.divide(weight_product, weight_sum, out=np.zeros_like(weight_product), where=is_pair)
    squared_jumps = (np.diff(deviation, axis=1) ** 2 * jump_weight).sum(axis=1)
    pairs = is_pair.sum(axis=1)
    pooled_noise = (squared_jumps.sum() + PRIOR_NOISE) / (pairs.sum() + 1)
    noise = (squared_jumps + POOLED_NOISE_PAIRS * pooled_noise) / (pairs + POOLED_NOISE_PAIRS)
    return np.asarray(np.maximum(noise, LEAST_NOISE))


def _smooth_deviations(deviation: Floats, precision: Floats, rounds: int) -> Floats:
    """Return the posterior mean of each link's deviation. It and both arrays are indexed by [link, quarter hour].

    With B the basis and P a link's precisions, its knots have the information B'PB and the evidence B'P deviation.
    """
    knots = len(KNOT_HOURS)
    basis_products = (BASIS[:, :, None] * BASIS[:, None, :]).reshape(QUARTERS, -1)
    information = (precision @ basis_products).reshape(-1, knots, knots)
    evidence = ((precision * deviation) @ BASIS)[:, :, None]
    step = max(len(deviation) // COVARIANCE_SAMPLE, 1)
    covariance = _learn_covariance(information[::step], evidence[::step], rounds)
    knot_means = np.linalg.solve(information + np.linalg.inv(covariance), evidence)[:, :, 0]
    return np.asarray(knot_means @ BASIS.T)


def _learn_covariance(information: Floats, evidence: Floats, rounds: int) -> Floats:
    """Return [knot, knot]: the covariance of the links' deviations, by expectation-maximisation.

    `information` is indexed by [link, knot, knot], and `evidence` by [link, knot, 1].
    """
    covariance: Floats = PRIOR_COVARIANCE
    for _ in range(rounds):
        posterior_covariance = np.linalg.inv(information + np.linalg.inv(covariance))
        posterior_mean = (posterior_covariance @ evidence)[:, :, 0]
        second_moment = posterior_mean.T @ posterior_mean + posterior_covariance.sum(axis=0)
        covariance = (second_moment + PRIOR_LINKS * PRIOR_COVARIANCE) / (len(posterior_mean) + PRIOR_LINKS)
    return covariance


def _shrink_toward_timetable(level_s: Floats, precision: Floats, scheduled_s: Floats) -> Floats:
    """Return each link's level, drawn toward its scheduled time where it was hardly observed.

    The scheduled times are first scaled by how the observed links compare with theirs. All arrays are indexed by link.
    """
    scaled_s = scheduled_s * (level_s * precision).sum() / max((scheduled_s * precision).sum(), 1e-9)
    return np.asarray((level_s * precision + scaled_s / TIMETABLE_VARIANCE) / (precision + 1 / TIMETABLE_VARIANCE))
