"""Flat coordinates. A point is metres east and north, and an array of points has one in each row."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pipeline.foundation.arrays import Floats
from pipeline.network.patterns import METRES_PER_DEGREE

MEAN_SHIFTS = 5  # more settle closer to the densest point, and take longer


class Plane(NamedTuple):
    """An equirectangular projection about one point, which is near enough to scale across a city."""

    lat: float
    lon: float

    @property
    def _scale(self) -> Floats:
        """The metres in a degree of longitude, and in one of latitude."""
        return np.array([METRES_PER_DEGREE * np.cos(np.radians(self.lat)), METRES_PER_DEGREE])

    def points(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """Project latitudes and longitudes to points in metres."""
        points: Floats = np.stack([np.subtract(lon, self.lon), np.subtract(lat, self.lat)], axis=-1) * self._scale
        return points

    def lon_lat(self, points: Floats) -> Floats:
        """Convert points back to (longitude, latitude), to six decimals.

        Args:
            points: [point, (east, north)], in metres, or a single point.
        """
        degrees: Floats = (points / self._scale + (self.lon, self.lat)).round(6)
        return degrees


def apart_m(these: Floats, those: Floats) -> Floats:
    """Return the straight distances between points, in metres.

    Args:
        these, those: [..., (east, north)]. They are paired as NumPy broadcasts them.
    """
    offset = these - those
    distance_m: Floats = np.hypot(offset[..., 0], offset[..., 1])
    return distance_m


def along_m(line: Floats) -> Floats:
    """Return how far each point of a line is from its start, in metres.

    Args:
        line: [point, (east, north)].
    """
    return np.concatenate([[0], apart_m(line[1:], line[:-1]).cumsum()])


def centre(points: Floats, weights: Floats, start: Floats, spread_m: float) -> Floats:
    """Return the middle of the crowd of points around a first guess, by mean shift.

    Args:
        points: [point, (east, north)], in metres.
        weights: [point]: how much it counts.
        start: The first guess.
        spread_m: A point at this distance has a quarter of its pull, and far ones next to none.
    """
    for _ in range(MEAN_SHIFTS):
        pull = weights / (1 + (apart_m(points, start) / spread_m) ** 2) ** 2
        start = pull @ points / pull.sum()
    return start
