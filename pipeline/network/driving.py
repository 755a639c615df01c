"""How buses are driven on a network: what inference measures, and what the simulation plays out."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.network.links import Traffic

START_SHARES = (np.arange(40) + 0.5) / 40  # the quantiles by which the spread of starts is kept
START_BAND_S, START_BANDS = 3 * 3600, 11  # it is kept for each of these parts of the service day

# Until the shape of links' noise is seen, it is lognormal: a bus can lose more time than it can gain.
_LOGNORMAL = np.exp(0.25 * ndtri((np.arange(500) + 0.5) / 500))
USUAL_LINK_NOISE: Floats = (_LOGNORMAL - _LOGNORMAL.mean()) / _LOGNORMAL.std()


class Habits(NamedTuple):
    """The driving parameters that all buses share. The defaults stand until the data say otherwise.

    Those for dwells are from the Transit Capacity and Quality of Service Manual, third edition, chapter 6.
    """

    stop_s: float = 10.0  # to pull in, open and close the doors, and pull out
    board_s: float = 2.75  # for each rider who taps a card
    alight_s: float = 1.75  # for each rider who gets off
    pace_sd: float = 0.05  # the standard deviation of a whole trip's moving time, as a share of it
    block_pace_sd: float = 0.0  # the same, for the part that lasts through all of a bus's trips
    delay_growth: float = 0.0  # the share by which a bus's delay grows in an hour of moving, as it meets more riders
    turn_s: float = 60.0  # the least that a late bus stands between trips, if it is given that long
    missed_share: float = 0.0  # the share of trips that do not run


class Driving(NamedTuple):
    """A model of running times in four parts: starting, moving, dwelling, and holding for the timetable."""

    moving: Traffic  # from leaving one stop to reaching the next, on an average day
    link_cv: Floats  # [link]: its moving time's standard deviation over its mean, apart from any pace
    link_noise: Floats  # equally likely errors of a link about its mean, in standard deviations
    holds: Bools  # [call]: whether those drivers who wait for the published time do so there
    wait_share: Floats  # [pattern]: the share of its drivers who wait
    start_delays_s: Floats  # [pattern, band of the day, `START_SHARES`]: how late a bus sets off that is ready in time
    day_paces: Floats  # [day]: its moving times over the average day's. Simulated days take these in turn.
    habits: Habits


def same_starts(patterns: int, delays_s: Floats) -> Floats:
    """Return `Driving.start_delays_s` for a network on which all trips start alike.

    Args:
        delays_s: By `START_SHARES`.
    """
    return np.tile(delays_s.astype(np.float64), (patterns, START_BANDS, 1))


def start_band(start_s: Ints) -> Ints:
    """Return the band of the day of each of some published starts."""
    return integers(np.clip(start_s // START_BAND_S, 0, START_BANDS - 1))
