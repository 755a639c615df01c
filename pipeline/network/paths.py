"""The line that each pattern follows on the map: its shape, or else straight lines from stop to stop."""

from typing import NamedTuple

import numpy as np
import polars as pl
import shapely

from pipeline.foundation.arrays import Floats, Ints, firsts, kernel
from pipeline.network.patterns import Network, flat_metres

SHAPE_TOLERANCE_M = 4.0  # a shape is simplified by this much, which is less than a position's error
FURTHEST_STOP_M = 250.0  # a shape that misses a tenth of a pattern's stops by more is not that pattern's
REACH_M = 80.0  # how far from its shape a bus may seem to be, with wide roads, bays and a receiver's error
BEND_SHARE, MOST_BEND_M = 0.35, 1500.0  # a road strays from the straight line by up to this share of its length


class Paths(NamedTuple):
    """Each pattern's line, as points in flat metres. A pattern with no coordinates has none."""

    first_point: Ints  # [pattern + 1]: where each pattern's points begin
    x_m: Floats  # [point]: east
    y_m: Floats  # [point]: north
    along_m: Floats  # [point]: the distance along the line from its start
    reach_m: Floats  # [point]: how far a bus may be from the segment that begins here; 0 at a line's end
    call_m: Floats  # [call]: how far along its pattern's line the stop is


def find_paths(network: Network) -> Paths:
    """Return each pattern's line and its stops' places on it: along its shape if that fits, else stop to stop."""
    shapes = _shapes(network)
    stops = network.stops.select("x_m", "y_m").to_numpy()
    lines = []
    call_m = np.zeros(len(network.stop))
    for pattern, (first, end) in enumerate(zip(network.first_call[:-1], network.first_call[1:], strict=True)):
        places = stops[network.stop[first:end]]
        is_known = np.isfinite(places).all(axis=1)
        line: Floats = np.zeros((0, 4))
        if is_known.sum() > 1:
            line, known_m = _line_along_shape(shapes.get(pattern), places[is_known]) or _line_through_stops(
                places[is_known]
            )
            call_m[first:end] = np.interp(np.arange(end - first), np.flatnonzero(is_known), known_m)
        lines.append(line)
    x_m, y_m, along_m, reach_m = np.ascontiguousarray(np.concatenate(lines).T)
    return Paths(firsts(np.array([len(line) for line in lines])), x_m, y_m, along_m, reach_m, call_m)


def _shapes(network: Network) -> dict[int, Floats]:
    """Return the simplified shape that most of each pattern's trips name, as [point, (x_m, y_m)], by pattern."""
    shape_ids = network.feed.table("trips", "shape_id")["shape_id"].gather(network.trips["trip_row"])
    named = pl.DataFrame({"pattern": network.schedule.pattern, "shape_id": shape_ids}).drop_nulls()
    chosen = named.group_by("pattern").agg(pl.col("shape_id").mode().min())
    points = (
        network.feed.table("shapes", "shape_id", "shape_pt_lat", "shape_pt_lon", "shape_pt_sequence")
        .join(chosen, on="shape_id", how="semi")
        .with_columns(pl.exclude("shape_id").cast(pl.Float64, strict=False).fill_nan(None))
        .drop_nulls()
        .sort("shape_id", "shape_pt_sequence")
        .select("shape_id", *flat_metres(network.stops, pl.col("shape_pt_lat"), pl.col("shape_pt_lon")))
    )
    lines = {
        shape_id: shapely.get_coordinates(
            shapely.simplify(shapely.LineString(shape_points.to_numpy()), SHAPE_TOLERANCE_M, preserve_topology=False)
        )
        for (shape_id,), shape_points in points.partition_by("shape_id", as_dict=True, include_key=False).items()
        if shape_points.height > 1
    }
    return {pattern: lines[shape_id] for pattern, shape_id in chosen.rows() if len(lines.get(shape_id, ())) > 1}


def _lengths(points: Floats) -> Floats:
    """Return the length of each segment between consecutive points."""
    return np.asarray(np.hypot(*np.diff(points, axis=0).T))


def _line(points: Floats, reach_m: Floats) -> Floats:
    """Return a line as [point, (x_m, y_m, along_m, reach_m)], from its points and the reach of each segment."""
    return np.column_stack([points, np.append(0, np.cumsum(_lengths(points))), np.append(reach_m, 0)])


def _line_through_stops(stops: Floats) -> tuple[Floats, Floats]:
    """Return the line that joins the stops directly, and each stop's distance along it."""
    line = _line(stops, REACH_M + np.minimum(BEND_SHARE * _lengths(stops), MOST_BEND_M))
    return line, line[:, 2]


def _line_along_shape(shape: Floats | None, stops: Floats) -> tuple[Floats, Floats] | None:
    """Return the line of a shape and each stop's distance along it, or None if there is no shape or it fits badly."""
    if shape is None:
        return None
    line = _line(shape, np.full(len(shape) - 1, REACH_M))
    stop_m, missed_m = _lay_stops(line, stops)
    return (line, stop_m) if np.quantile(missed_m, 0.9) <= FURTHEST_STOP_M else None


@kernel
def project(x_m: float, y_m: float, from_x: float, from_y: float, to_x: float, to_y: float) -> tuple[float, float]:
    """Project a point onto a line segment.

    Args:
        x_m, y_m: The point, in flat metres.
        from_x, from_y, to_x, to_y: The segment's two ends, in flat metres.

    Returns:
        How far along the segment its nearest point is, from 0 to 1, and the distance to that point in metres.
    """
    east, north = to_x - from_x, to_y - from_y
    share = min(max(((x_m - from_x) * east + (y_m - from_y) * north) / max(east**2 + north**2, 1e-9), 0.0), 1.0)
    return share, np.sqrt((from_x + share * east - x_m) ** 2 + (from_y + share * north - y_m) ** 2)


@kernel
def _lay_stops(line: Floats, stops: Floats) -> tuple[Floats, Floats]:
    """Place stops along a line, in their order and as near to it as possible, by dynamic programming.

    total[stop, segment] = distance to that segment + the least total[stop - 1, this segment or an earlier one].
    Going backwards within one segment costs the distance gone back.

    Args:
        line: [point, (x_m, y_m, along_m, reach_m)].
        stops: [stop, (x_m, y_m)], in the order of calling.

    Returns:
        Each stop's distance along the line, which never falls, and its distance from the line, in metres.
    """
    shape = len(stops), len(line) - 1
    along_m = np.empty(shape)
    off_m = np.empty(shape)
    previous_segment = np.zeros(shape, np.int64)
    total = np.zeros(shape[1])
    for stop, (x_m, y_m) in enumerate(stops):
        least, least_at = np.inf, 0
        for segment, (start, end) in enumerate(zip(line[:-1], line[1:])):  # noqa: B905, RUF007 (numba has neither)
            share, off_m[stop, segment] = project(x_m, y_m, start[0], start[1], end[0], end[1])
            along_m[stop, segment] = start[2] + share * (end[2] - start[2])
            back_m = max(along_m[stop - 1, segment] - along_m[stop, segment], 0.0) if stop else 0.0
            same_segment_total = total[segment]
            previous_segment[stop, segment] = segment if same_segment_total + back_m < least else least_at
            total[segment] = min(same_segment_total + back_m, least) + off_m[stop, segment]
            if same_segment_total < least:
                least, least_at = same_segment_total, segment
    stop_m = np.empty(len(stops))
    missed_m = np.empty(len(stops))
    segment = int(np.argmin(total))
    for stop in range(len(stops) - 1, -1, -1):
        stop_m[stop] = min(along_m[stop, segment], stop_m[stop + 1] if stop + 1 < len(stops) else np.inf)
        missed_m[stop] = off_m[stop, segment]
        segment = previous_segment[stop, segment]
    return stop_m, missed_m
