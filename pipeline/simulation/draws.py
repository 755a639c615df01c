"""Common random numbers: a trip meets the same traffic in every timetable that has it, which sharpens comparisons."""

import math

import numpy as np

from pipeline.foundation.arrays import Ints, integers, kernel
from pipeline.network.timetable import Timetable


def random_keys(trips: Timetable, today: Timetable) -> Ints:
    """Return, for each trip, the key of its random numbers: the number of today's nearest trip on its pattern.

    Where several trips are nearest to the same one, the closest takes its number, and the others get new ones.
    """
    nearest = today.nearest(trips.pattern, trips.departure_s)
    apart_s = np.abs(trips.departure_s - today.departure_s[nearest])
    order = np.lexsort((apart_s, nearest))
    rank = np.empty(trips.trips, np.int64)  # 0 for the closest to each of today's trips
    rank[order] = np.arange(trips.trips) - np.searchsorted(nearest[order], nearest[order])
    return integers(nearest + rank * today.trips)


@kernel
def uniform(day: int, random_key: int, draw: int) -> float:
    """Return a uniform random number between 0 and 1 that depends on the arguments alone, by the SplitMix64 hash.

    Args:
        day: The number of the simulated day.
        random_key: The trip's.
        draw: Which of that trip's numbers is wanted.
    """
    bits = (np.uint64(day) << np.uint64(44)) + (np.uint64(random_key) << np.uint64(16)) + np.uint64(draw + 1)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2.0**53


@kernel
def lognormal_factor(day: int, random_key: int, draw: int, spread: float) -> float:
    """Return a lognormal random factor whose mean is 1, by the Box-Muller transform.

    Args:
        draw: The first of the two numbers of `uniform` that it uses up.
        spread: The factor's standard deviation.
    """
    radius = math.sqrt(-2 * math.log(uniform(day, random_key, draw)))
    normal = radius * math.cos(2 * math.pi * uniform(day, random_key, draw + 1))
    log_variance = math.log1p(spread**2)
    return math.exp(math.sqrt(log_variance) * normal - log_variance / 2)
