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
        return np.array([METRES_PER_DEGREE * np.cos(np.radians(self.lat)), METRES_PER_DEGREE])

    def points(self, lat: ArrayLike, lon: ArrayLike) -> Floats:
        """Latitudes and longitudes as points in metres."""
        points: Floats = np.stack([np.subtract(lon, self.lon), np.subtract(lat, self.lat)], axis=-1) * self._scale
        return points

    def lon_lat(self, points: Floats) -> Floats:
        """Points as longitude and latitude, to six decimals."""
        degrees: Floats = (points / self._scale + (self.lon, self.lat)).round(6)
        return degrees


def apart_m(these: Floats, those: Floats) -> Floats:
    """The straight distance between points, which are paired as NumPy broadcasts them."""
    offset = these - those
    distance_m: Floats = np.hypot(offset[..., 0], offset[..., 1])
    return distance_m


def along_m(line: Floats) -> Floats:
    """How far each point of a line is from its start."""
    return np.concatenate([[0], apart_m(line[1:], line[:-1]).cumsum()])


def centre(points: Floats, weights: Floats, start: Floats, spread_m: float) -> Floats:
    """The middle of the crowd of points around `start`, by mean shift. Far points have next to no pull."""
    for _ in range(MEAN_SHIFTS):
        pull = weights / (1 + (apart_m(points, start) / spread_m) ** 2) ** 2
        start = pull @ points / pull.sum()
    return start
