"""Projects positions onto the patterns' lines, using a grid index to find the segments near each position."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts, integers, kernel, owners, ranges
from pipeline.network.paths import Paths, project

CELL_M = 150.0  # the side of a grid cell
GRID_ROWS = 2**24  # of cells from south to north, which is more than the globe has


class SegmentGrid(NamedTuple):
    """A spatial index: for each grid cell, the line segments that a position in it may be within reach of.

    A segment is numbered by the point of `Paths` at which it begins. Cells with no segment are left out.
    """

    cell: Ints  # by listed cell: column * GRID_ROWS + row, ascending
    first_segment: Ints  # by listed cell, and one more: where its segments begin in `segment`
    segment: Ints  # the cells' segments end to end, ascending within a cell
    point_pattern: Ints  # by point of `Paths`: the pattern whose line it is on


class Projections(NamedTuple):
    """The places on lines where positions may be, sorted by position. One position may have none, or several."""

    position: Ints  # by projection: the position that was projected
    pattern: Ints  # by projection: the pattern whose line it is on
    along_m: Floats  # by projection: the distance from the line's start
    misfit: Floats  # by projection: how far off the line the position is, from 0 (on it) to 1 (at the segment's reach)


def index_segments(paths: Paths) -> SegmentGrid:
    """Build the grid index of all the patterns' lines."""
    cell, segment = _cells_in_reach(paths)
    order = np.argsort(cell, kind="stable")
    cell, segment = cell[order], segment[order]
    is_distinct = np.ones(len(cell), np.bool_)
    is_distinct[1:] = (np.diff(cell) != 0) | (np.diff(segment) != 0)
    cells, segment_counts = np.unique(cell[is_distinct], return_counts=True)
    return SegmentGrid(cells, firsts(segment_counts), integers(segment[is_distinct]), owners(paths.first_point))


def _cells_in_reach(paths: Paths) -> tuple[Ints, Ints]:
    """Return the cells and the segments of all pairs in which the segment may reach the cell. Pairs may repeat."""
    segments = np.flatnonzero(paths.reach_m > 0)
    # Long segments are cut into pieces, so that the bounding box of a diagonal one stays small.
    length_m = paths.along_m[segments + 1] - paths.along_m[segments]
    piece_counts = integers(length_m // (paths.reach_m[segments] + CELL_M)) + 1
    segment = np.repeat(segments, piece_counts)  # by piece
    place_in_segment = ranges(np.zeros_like(piece_counts), piece_counts)
    end_shares = np.stack([place_in_segment, place_in_segment + 1]) / np.repeat(piece_counts, piece_counts)

    def box_side(point_m: Floats) -> tuple[Ints, Ints]:
        """Return the first cell of each piece's box along one axis, and the box's size in cells."""
        ends_m = point_m[segment] + end_shares * (point_m[segment + 1] - point_m[segment])
        first = integers((ends_m.min(axis=0) - paths.reach_m[segment]) // CELL_M)
        last = integers((ends_m.max(axis=0) + paths.reach_m[segment]) // CELL_M)
        return first, last - first + 1

    first_column, columns = box_side(paths.x_m)
    first_row, rows = box_side(paths.y_m)
    box_cells = columns * rows
    piece = owners(firsts(box_cells))  # by pair
    place_in_box = ranges(np.zeros_like(box_cells), box_cells)
    column = first_column[piece] + place_in_box // rows[piece]
    row = first_row[piece] + place_in_box % rows[piece]
    return column * GRID_ROWS + row, segment[piece]


@kernel
def project_positions(paths: Paths, grid: SegmentGrid, x_m: Floats, y_m: Floats) -> Projections:
    """Find every point of a line at which the distance to a position has a local minimum, and is within reach.

    Args:
        grid: The index of `paths`.
        x_m: The easting of each position.
        y_m: The northing of each position.
    """
    start, end = _nearby_segments(grid, x_m, y_m)
    capacity = (end - start).sum()
    positions = np.empty(capacity, np.int64)
    patterns = np.empty(capacity, np.int64)
    along_m = np.empty(capacity)
    misfit = np.empty(capacity)
    count = 0
    # Reading a tuple's field counts a reference, which is slow in the inner loop.
    line_x, line_y, line_m, reach_m = paths.x_m, paths.y_m, paths.along_m, paths.reach_m
    segments = grid.segment
    for position in range(len(x_m)):
        x, y = x_m[position], y_m[position]
        for point in segments[start[position] : end[position]]:
            share, off_m = project(x, y, line_x[point], line_y[point], line_x[point + 1], line_y[point + 1])
            if off_m > reach_m[point]:
                continue
            # A corner counts once, as the end of the segment before it, and only if the line then leads away.
            if share == 0 and point > 0 and reach_m[point - 1] > 0:
                continue
            if share == 1 and reach_m[point + 1] > 0:
                next_share, _ = project(
                    x, y, line_x[point + 1], line_y[point + 1], line_x[point + 2], line_y[point + 2]
                )
                if next_share > 0:
                    continue
            positions[count] = position
            patterns[count] = grid.point_pattern[point]
            along_m[count] = line_m[point] + share * (line_m[point + 1] - line_m[point])
            misfit[count] = off_m / reach_m[point]
            count += 1
    return Projections(positions[:count], patterns[:count], along_m[:count], misfit[:count])


@kernel
def _nearby_segments(grid: SegmentGrid, x_m: Floats, y_m: Floats) -> tuple[Ints, Ints]:
    """Return, for each position, where its cell's segments start and end in `grid.segment`."""
    start, end = np.zeros(len(x_m), np.int64), np.zeros(len(x_m), np.int64)
    for position in range(len(x_m)):
        cell = int(x_m[position] // CELL_M) * GRID_ROWS + int(y_m[position] // CELL_M)
        listed = np.searchsorted(grid.cell, cell)
        if listed < len(grid.cell) and grid.cell[listed] == cell:
            start[position], end[position] = grid.first_segment[listed], grid.first_segment[listed + 1]
    return start, end
