"""A way to school: where it goes, how long is still to go at each point, and which points are passed on foot."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np

from pipeline.foundation.arrays import Bools, Floats
from pipeline.shuttles.school.plane import along_m

Mode = Literal["walk", "transit", "drive"]

WALK_M_PER_S = 1.25


class WayLeg(NamedTuple):
    """A part of a way that is all on foot, or all in one vehicle."""

    points: Floats  # [point, (east, north)], in metres
    elapsed_s: Floats  # [point]: since the leg before ended, so a wait comes before the first point
    on_foot: bool

    @classmethod
    def walked(cls, points: Floats) -> Self:
        """Return a leg at walking speed.

        Args:
            points: [point, (east, north)]: the line walked, in metres.
        """
        return cls(points, along_m(points) / WALK_M_PER_S, True)


class Way(NamedTuple):
    """A path from home to school, with the time still to go at each point and whether it is passed on foot."""

    mode: Mode
    points: Floats  # [point, (east, north)], in metres
    to_go_s: Floats  # [point]: the time from there to school
    on_foot: Bools  # [point]

    @classmethod
    def of(cls, mode: Mode, legs: Sequence[WayLeg]) -> Self:
        """Join legs end to end."""
        starts_s = np.cumsum([0, *(leg.elapsed_s[-1] for leg in legs)])
        elapsed_s = np.concatenate([start_s + leg.elapsed_s for start_s, leg in zip(starts_s, legs, strict=False)])
        on_foot = np.repeat([leg.on_foot for leg in legs], [len(leg.points) for leg in legs])
        return cls(mode, np.vstack([leg.points for leg in legs]), starts_s[-1] - elapsed_s, on_foot)

    @property
    def duration_s(self) -> float:
        """The time from home to school."""
        return float(self.to_go_s[0])

    def at(self, to_go_s: Floats) -> Floats:
        """Return where the student is at some moments, as [moment, (east, north)].

        Args:
            to_go_s: [moment]: the time still to go.
        """
        return np.column_stack([np.interp(-to_go_s, -self.to_go_s, axis) for axis in self.points.T])

    def walks(self) -> list[slice]:
        """Return each unbroken stretch on foot, as a slice of the points."""
        edges = np.flatnonzero(np.diff(self.on_foot, prepend=False, append=False))
        return [slice(start, end) for start, end in edges.reshape(-1, 2)]

    def with_walk(self, walk: slice, points: Floats) -> Self:
        """Return the way with another line in place of one of its walks, and the times before it moved to suit.

        Args:
            walk: One of `walks`.
            points: [point, (east, north)]: the new line.
        """
        taken_s = WayLeg.walked(points).elapsed_s
        walk_to_go_s = self.to_go_s[walk][-1] + taken_s[-1] - taken_s
        before, after = slice(walk.start), slice(walk.stop, None)
        return type(self)(
            self.mode,
            np.vstack([self.points[before], points, self.points[after]]),
            np.r_[self.to_go_s[before] + walk_to_go_s[0] - self.to_go_s[walk][0], walk_to_go_s, self.to_go_s[after]],
            np.r_[self.on_foot[before], np.full(len(points), True), self.on_foot[after]],
        )
