"""Draws whole trips' moving times toward the timetable's, as far as few recorded trips leave them in doubt.

Links are fitted one by one, and each is sure of itself. But the same few buses timed all of a pattern's links, so one
slow driver makes them all slow together, and that error adds up along the trip. The agency's own times know something
too. Empirical Bayes weighs the two: once for a pattern's level, and once for its shape through the day.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array

from pipeline.foundation.arrays import Floats, owners
from pipeline.inference.running_times.link_fit import LEAST_S, QUARTERS_AN_HOUR
from pipeline.network.driving import Driving
from pipeline.network.links import Traffic, without_overtaking

LEAST_SIGNAL_SHARE = 0.4  # of how far the fit is from the timetable, so much at least is taken to be real
TRIPS_A_BUS = 6  # about how many of a pattern's trips one bus makes in a day, all with its driver's pace


def within_an_hour(by_quarter: Floats) -> Floats:
    """Add up values around each quarter hour, with Gaussian weights that are 1 there and have a deviation of an hour.

    Args:
        by_quarter: Any array whose last axis is the quarter hours.
    """
    smooth = gaussian_filter1d(by_quarter, QUARTERS_AN_HOUR, mode="constant")
    return np.asarray(smooth * QUARTERS_AN_HOUR * np.sqrt(2 * np.pi))


def toward_timetable(driving: Driving, scheduled: Traffic, observations: Floats) -> Traffic:
    """Return the model's moving times, with each pattern's drawn toward the timetable's.

    Args:
        driving: With its spread measured.
        scheduled: The feed's times, which are first scaled by how the whole network compares with them at each hour.
        observations: [link, quarter hour]: how many buses were timed.
    """
    moving, habits, has_link = driving.moving, driving.habits, driving.moving.link >= 0
    cells = owners(moving.first_call)[has_link], moving.link[has_link]
    links_of = csr_array((np.ones(has_link.sum()), cells), (len(moving.first_call) - 1, len(moving.seconds)))

    # From here on, arrays are [pattern, quarter hour].
    fitted_s, scheduled_s = links_of @ moving.seconds, np.maximum(links_of @ scheduled.seconds, LEAST_S)
    trips = links_of @ (observations * moving.seconds) / fitted_s
    if not trips.any():
        return moving
    near_trips = within_an_hour(trips)
    log_pace = np.log(fitted_s / scheduled_s)
    log_pace -= np.average(log_pace, axis=0, weights=near_trips + 1e-9)
    level = np.average(log_pace, axis=1, weights=trips + 1e-9, keepdims=True)
    shape = log_pace - level

    noise = habits.pace_sd**2 + links_of @ (driving.link_cv[:, None] * moving.seconds) ** 2 / fitted_s**2
    level_noise = noise.mean(axis=1, keepdims=True) + TRIPS_A_BUS * habits.block_pace_sd**2
    level_doubt = _doubt(level, trips.sum(axis=1, keepdims=True), level_noise)
    shape_doubt = _doubt(shape, near_trips, noise + habits.block_pace_sd**2)
    log_factor = -level_doubt * level - shape_doubt * shape

    # A link that several patterns share goes by those with the most trips.
    weight = near_trips + 1e-9
    link_factor = np.exp((links_of.T @ (weight * log_factor)) / (links_of.T @ weight))
    return moving._replace(seconds=without_overtaking(moving.seconds * link_factor))


def _doubt(departure: Floats, trips: Floats, noise: Floats) -> Floats:
    """Return the share of each departure from the timetable that is likely to be chance.

    Args:
        trips: How many recorded trips each rests on.
        noise: The variance of one such trip.
    """
    seen, chance = np.average(departure**2, weights=trips), (noise * np.minimum(trips, 1)).sum() / trips.sum()
    signal = max(seen - chance, LEAST_SIGNAL_SHARE * seen)
    return np.asarray(noise / (noise + trips * signal + 1e-12))
