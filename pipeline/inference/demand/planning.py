"""Who goes by the timetable, and how early they come.

Each rider has a headway above which they look the bus up. Fan and Machemehl (2009, "Do transit users just wait for
buses or wait with strategies?", Transportation Research Record 2111) found that riders in Austin begin to time their
arrivals at about 11 minutes, and that hardly any do not at 38. We take those as the median and the 95th percentile of
a lognormal distribution. It gives 15% at 5 minutes, 66% at 15 and 91% at 30.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats

MEDIAN_S = 11 * 60
SIGMA = math.log(38 / 11) / 1.645
MARGIN_SHAPE, MARGIN_SCALE_S = 3, 60  # a gamma distribution: three minutes early on average, and seldom under one
# A stated `timed_share` goes by the timetable where buses are further apart than this, and comes up to this early.
STATED_ABOVE_S, STATED_MARGIN_S = 900, 300


class Planning(NamedTuple):
    """Each rider's habits."""

    plans_above_s: Floats  # infinite for one who always just comes
    margin_s: Floats


def draw_planning(riders: int, timed_share: float | None, rng: np.random.Generator) -> Planning:
    """By the published curve, unless the settings state a share."""
    if timed_share is None:
        return Planning(
            rng.lognormal(math.log(MEDIAN_S), SIGMA, riders), rng.gamma(MARGIN_SHAPE, MARGIN_SCALE_S, riders)
        )
    is_timed = rng.random(riders) < timed_share
    return Planning(np.where(is_timed, STATED_ABOVE_S, np.inf), rng.random(riders) * STATED_MARGIN_S)
