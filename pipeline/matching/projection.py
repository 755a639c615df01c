"""Finds every place on a pattern's line that a position could be, through a grid over the map."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts, integers, kernel, owners, ranges
from pipeline.network.paths import Paths, project

CELL_M = 150.0
ROWS = 2**24  # of cells from south to north, which is more than the globe has


class SegmentGrid(NamedTuple):
    """The segments that come within reach of each cell, in the order of their patterns and along them."""

    cell: Ints  # ascending
    first: Ints
    segment: Ints  # by the point at which it begins
    point_pattern: Ints


class Projections(NamedTuple):
    """Places on lines, in the order of the positions that they are for."""

    position: Ints
    pattern: Ints
    along_m: Floats
    misfit: Floats  # 0 on the line, and 1 at the end of its reach


def grid_of(paths: Paths) -> SegmentGrid:
    """Put each segment in the cells that it can reach."""
    segment = np.flatnonzero(paths.reach_m > 0)
    # Long segments are cut into pieces, so that the box around a diagonal one stays small.
    pieces = integers((paths.along_m[segment + 1] - paths.along_m[segment]) // (paths.reach_m[segment] + CELL_M)) + 1
    piece = ranges(np.zeros(len(segment), np.int64), pieces)
    segment, pieces = np.repeat(segment, pieces), np.repeat(pieces, pieces)
    corner, size = [], []
    for axis in (paths.x_m, paths.y_m):
        ends = axis[segment] + np.stack([piece, piece + 1]) / pieces * (axis[segment + 1] - axis[segment])
        corner.append(integers((ends.min(axis=0) - paths.reach_m[segment]) // CELL_M))
        size.append(integers((ends.max(axis=0) + paths.reach_m[segment]) // CELL_M) - corner[-1] + 1)
    box, within = owners(firsts(size[0] * size[1])), ranges(np.zeros(len(segment), np.int64), size[0] * size[1])
    cell = (corner[0][box] + within // size[1][box]) * ROWS + corner[1][box] + within % size[1][box]
    order = np.argsort(cell, kind="stable")
    cell, segment = cell[order], segment[box[order]]
    is_new = np.append(True, (np.diff(cell) != 0) | (np.diff(segment) != 0))[: len(cell)]
    cells, counts = np.unique(cell[is_new], return_counts=True)
    return SegmentGrid(cells, firsts(counts), integers(segment[is_new]), owners(paths.first_point))


@kernel
def projections(paths: Paths, grid: SegmentGrid, x_m: Floats, y_m: Floats) -> Projections:
    """Each point of a line that is nearer to a position than the points around it, and within reach."""
    start, end = np.zeros(len(x_m), np.int64), np.zeros(len(x_m), np.int64)
    for position in range(len(x_m)):
        cell = int(x_m[position] // CELL_M) * ROWS + int(y_m[position] // CELL_M)
        place = np.searchsorted(grid.cell, cell)
        if place < len(grid.cell) and grid.cell[place] == cell:
            start[position], end[position] = grid.first[place], grid.first[place + 1]
    most, count = (end - start).sum(), 0
    found = Projections(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most), np.empty(most))
    line_x, line_y, line_m, reach_m, segment = paths.x_m, paths.y_m, paths.along_m, paths.reach_m, grid.segment
    positions, patterns, along_m, misfit = found
    for position in range(len(x_m)):
        x, y = x_m[position], y_m[position]
        for at in segment[start[position] : end[position]]:
            share, off_m = project(x, y, line_x[at], line_y[at], line_x[at + 1], line_y[at + 1])
            # A corner counts once, as the end of the segment before it, and only if the line then leads away.
            if off_m > reach_m[at] or (share == 0 and at > 0 and reach_m[at - 1] > 0):
                continue
            is_corner = share == 1 and reach_m[at + 1] > 0
            if is_corner and project(x, y, line_x[at + 1], line_y[at + 1], line_x[at + 2], line_y[at + 2])[0] > 0:
                continue
            positions[count], patterns[count] = position, grid.point_pattern[at]
            along_m[count], misfit[count] = line_m[at] + share * (line_m[at + 1] - line_m[at]), off_m / reach_m[at]
            count += 1
    return Projections(positions[:count], patterns[:count], along_m[:count], misfit[:count])
