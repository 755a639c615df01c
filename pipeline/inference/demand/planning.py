"""Draws which riders go by the timetable, and how early they come.

Each rider has a headway above which they look the bus up. Fan and Machemehl (2009, "Do transit users just wait for
buses or wait with strategies?", Transportation Research Record 2111) found that riders in Austin begin to time their
arrivals at about 11 minutes, and that hardly any do not at 38. We take those as the median and the 95th percentile of
a lognormal distribution. It gives 15% at 5 minutes, 66% at 15 and 91% at 30.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats

NORMAL_95TH_PERCENTILE = 1.645
MEDIAN_HEADWAY_S = 11 * 60
LOG_HEADWAY_SD = math.log(38 / 11) / NORMAL_95TH_PERCENTILE

# Margins have a gamma distribution: three minutes on average, and seldom under one.
MARGIN_SHAPE = 3
MARGIN_SCALE_S = 60

# Where the settings state a `timed_share`, those riders all plan above one headway, and their margins are uniform.
STATED_HEADWAY_S = 900
STATED_MOST_MARGIN_S = 300


class Planning(NamedTuple):
    """When each rider goes by the timetable, and how early they then come."""

    plans_above_s: Floats  # [rider]: the headway above which they look the bus up; infinite if they never do
    margin_s: Floats  # [rider]: how long before the published time they come, when they do


def draw_planning(riders: int, timed_share: float | None, rng: np.random.Generator) -> Planning:
    """Draw each rider's habits of planning.

    Args:
        riders: How many to draw for.
        timed_share: The share who go by the timetable where buses are sparse, or None to follow the published curve.
    """
    if timed_share is None:
        plans_above_s = rng.lognormal(math.log(MEDIAN_HEADWAY_S), LOG_HEADWAY_SD, riders)
        margin_s = rng.gamma(MARGIN_SHAPE, MARGIN_SCALE_S, riders)
    else:
        plans_above_s = np.where(rng.random(riders) < timed_share, STATED_HEADWAY_S, np.inf)
        margin_s = rng.random(riders) * STATED_MOST_MARGIN_S
    return Planning(plans_above_s, margin_s)
