"""Made-up traffic for any timetable: near to its running times, but not the same, and slower at the peaks."""

import numpy as np

from pipeline.foundation.arrays import Floats
from pipeline.network.driving import START_SHARES, USUAL_LINK_NOISE, Driving, Habits, same_starts
from pipeline.network.links import QUARTERS, find_links, without_overtaking
from pipeline.network.patterns import Network
from pipeline.network.service import Service

PEAKS_H, PEAK_SLOWING = (8.0, 17.25), 0.2
ROUTE_SPREAD, LINK_SPREAD, TRIP_SPREAD = 0.04, 0.12, 0.2  # the first two are the same every day
FASTEST_M_PER_S, LEAST_LINK_S = 25, 8
# Drivers are like those of real records: few wait at timepoints, some set off early, and a slow bus stays slow.
HABITS = Habits(pace_sd=0.06, block_pace_sd=0.03, delay_growth=0.05)
WAIT_SHARE = 0.2
START_DELAYS_S = {0.0: -120, 0.1: -55, 0.5: 40, 0.9: 200, 1.0: 360}  # by the share of trips that set off sooner
STOPS_TO_A_HOLD = 8  # where the feed times every stop


def made_up_driving(network: Network, service: Service, moving_share: float) -> Driving:
    """Make up how buses are driven: each link's time by quarter of an hour, and the calls at which some wait.

    Args:
        network: The feed whose running times are varied.
        service: The timetable whose timepoints say where drivers may wait for their published time.
        moving_share: About what share of its published time a bus spends moving, outside the peaks.
    """
    links = find_links(network, moving=True)
    rng = np.random.default_rng(0)
    calls = np.flatnonzero(links.scheduled.link >= 0)
    call = calls[np.unique(links.scheduled.link[calls], return_index=True)[1]]  # by link: one call that leads to it
    route = network.patterns["route_id"].rle_id().to_numpy()[network.call_pattern[call]]
    pace = rng.lognormal(0, ROUTE_SPREAD, route.max() + 1)[route] * rng.lognormal(0, LINK_SPREAD, len(call))
    hours = (np.arange(QUARTERS) + 0.5) / 4
    peaks = sum(rng.exponential(PEAK_SLOWING, (len(call), 1)) * np.exp(-((hours - peak) ** 2) / 2) for peak in PEAKS_H)
    seconds = links.scheduled.seconds * moving_share * pace[:, None] * (1 + peaks)
    least_s = np.fmax(_lengths_m(network)[call] / FASTEST_M_PER_S, LEAST_LINK_S)
    seconds = np.maximum(seconds, least_s[:, None])
    is_marked = np.bincount(service.trips.calls(network.first_call), service.is_marked, len(network.stop)) > 0
    holds = is_marked | (network.calls["position"].to_numpy() % STOPS_TO_A_HOLD == 0)
    return Driving(
        moving=links.traffic(without_overtaking(seconds)),
        link_cv=np.full(len(call), TRIP_SPREAD),
        link_noise=USUAL_LINK_NOISE,
        holds=holds,
        wait_share=np.full(network.patterns.height, WAIT_SHARE),
        start_delays_s=same_starts(
            network.patterns.height, np.interp(START_SHARES, list(START_DELAYS_S), list(START_DELAYS_S.values()))
        ),
        day_paces=np.ones(1),
        habits=HABITS,
    )


def _lengths_m(network: Network) -> Floats:
    """Return the straight distance from each call to the next, or NaN without coordinates."""
    return np.asarray(np.hypot(*np.diff(network.stops.select("x_m", "y_m").to_numpy()[network.stop], axis=0).T))
