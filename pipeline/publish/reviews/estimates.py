"""Estimates a change from a few days on each side, with a 95% interval that covers how days differ.

Days are the units, since all the buses of a day share its traffic and its weather.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from pipeline.foundation.arrays import Floats

LEAST_DAYS = 3  # on each side: two say next to nothing of how days differ
LEAST_DAYS_FOR_TRAFFIC = 4  # a slope takes one more
LEAST_PACE_SD = 0.001  # days whose traffic is more alike than this cannot show what traffic does
UPPER_QUANTILE = 0.975


class DailyValues(NamedTuple):
    """One figure on the days of one side."""

    value: Floats  # [day]
    pace: Floats  # [day]: how slow its traffic was, as from `day_paces`; NaN if that is not known


class Estimate(NamedTuple):
    """A change, with the ends of its 95% interval."""

    change: float
    low: float
    high: float
    allows_for_traffic: bool

    @property
    def is_clear(self) -> bool:
        """Whether the interval leaves zero out."""
        return self.low > 0 or self.high < 0


class _Level(NamedTuple):
    """One side's mean, with the variance of that mean and its degrees of freedom."""

    mean: float
    variance: float
    freedom: int
    slope: float = 0.0  # against the pace, if that is allowed for


def plain_change(before: DailyValues, since: DailyValues) -> Estimate | None:
    """Return the difference of the two sides' means, or None if either has too few days."""
    if min(len(before.value), len(since.value)) < LEAST_DAYS:
        return None
    return _difference(_mean_level(before), _mean_level(since), pace=None)


def change_in_like_traffic(before: DailyValues, since: DailyValues) -> Estimate | None:
    """Return the change at the average traffic of all the days, or `plain_change` if too few have a pace.

    This is regression adjustment. Each side has its own slope, as a timetable with more slack suffers less on a slow
    day. The further apart the two sides' traffic is, the wider the interval.
    """
    paced = [DailyValues(*(column[np.isfinite(side.pace)] for column in side)) for side in (before, since)]
    if any(len(side.pace) < LEAST_DAYS_FOR_TRAFFIC or side.pace.std() < LEAST_PACE_SD for side in paced):
        return plain_change(before, since)
    paces = np.concatenate([side.pace for side in paced])
    pace = _mean_level(DailyValues(paces, paces))
    return _difference(_level_at(paced[0], pace.mean), _level_at(paced[1], pace.mean), pace)


def should_subtract_control(own: Estimate | None, control: Estimate | None, difference: Estimate | None) -> bool:
    """Return whether to take a control's change out of an estimate.

    A few routes differ from day to day far more than a network does. So it is taken out only if it is clear, or if
    that sharpens the estimate, as when the control shows what the days had in common.

    Args:
        own: The change without the control.
        control: The control's own change.
        difference: The difference in differences.
    """
    if not (own and control and difference):
        return False
    return control.is_clear or difference.high - difference.low <= own.high - own.low


def _mean_level(side: DailyValues) -> _Level:
    """Return a side's mean over its days."""
    days = len(side.value)
    return _Level(float(side.value.mean()), float(side.value.var(ddof=1)) / days, days - 1)


def _level_at(side: DailyValues, pace: float) -> _Level:
    """Return a side's mean at a given pace, by least squares on its days' paces."""
    days, slower, gap = len(side.value), side.pace - side.pace.mean(), pace - side.pace.mean()
    slope = slower @ side.value / (slower @ slower)
    residual = side.value - side.value.mean() - slope * slower
    variance = residual @ residual / (days - 2) * (1 / days + gap**2 / (slower @ slower))
    return _Level(float(side.value.mean() + slope * gap), float(variance), days - 2, float(slope))


def _difference(before: _Level, since: _Level, pace: _Level | None) -> Estimate:
    """Return the difference of two levels, with Welch's interval.

    Args:
        pace: The mean pace at which both were taken, if any. Other days would have had another, which matters as far
            as the two slopes differ.
    """
    terms = [(side.variance, side.freedom) for side in (before, since)]
    if pace:
        terms.append(((since.slope - before.slope) ** 2 * pace.variance, pace.freedom))
    change, variance, reach = since.mean - before.mean, sum(term for term, _ in terms), 0.0
    if variance > 0:
        freedom = 1 / sum((term / variance) ** 2 / term_freedom for term, term_freedom in terms)
        reach = float(stdtrit(freedom, UPPER_QUANTILE) * np.sqrt(variance))
    return Estimate(change, change - reach, change + reach, allows_for_traffic=pace is not None)
