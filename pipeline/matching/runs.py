"""Map matching: chains a vehicle's positions into runs, the stretches of its day in which it drove along one pattern.

Each pattern is tried on its own, so runs overlap, and `assignment` chooses among them. A run's evidence is the
distance of the vehicle's movement that it explains, which makes runs on different patterns comparable.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts, kernel, ranges
from pipeline.foundation.cores import in_parallel
from pipeline.matching.projection import Projections, SegmentGrid, index_segments, project_positions
from pipeline.matching.timing import ARRIVAL, DEPARTURE, SILENCE, PatternStops, Track, avoided_length_m, time_stops
from pipeline.network.links import drive, find_links
from pipeline.network.paths import Paths, find_paths
from pipeline.network.patterns import Network

START_COST_M = 300.0  # what a run must explain to be worth beginning; more would lose short routes
STANDING_M = 3.0  # a position on the line counts for this much even if the bus has not moved
BACKWARD_M = 120.0  # how far noise may seem to move a bus back
FASTEST_M_PER_S = 35.0  # along a line, unless the positions themselves are further apart
LONGEST_SILENCE_S = 2700  # between two positions of one run
LOOK_BACK = 8  # the earlier projections that each may follow; more would bridge longer bursts of noise
LEAST_SPAN_M = 1000.0  # a run must cover this much of its pattern, or half of the pattern if that is less
MISFIT_SHARE = 0.5  # of its gain, lost by a position at the very edge of the line's reach
SKIPPING_SHARE = 0.5  # of its gain, kept by a step that skips positions
SKIPPED_COST = 0.25  # for each metre driven through skipped positions
WINDING = 2  # a road may be this many times as long as the straight line; a step that gets further is a leap
LEAP_M_PER_COST_M = 10  # a leap costs little, since sparse positions make true ones
MOST_LEAP_COST_M = 0.9 * START_COST_M  # so that a leap alone never splits a run in two
AVOIDED_COST = 0.5  # in explained metres, for each metre of its pattern that a run avoided
MIDDAY_S = 43_200
VEHICLES_A_TASK = 32


class Positions(NamedTuple):
    """The day's positions, sorted by vehicle and time."""

    first: Ints  # by vehicle, and one more: where its positions begin
    time_s: Floats  # by position
    x_m: Floats  # by position
    y_m: Floats  # by position


class Runs(NamedTuple):
    """Candidate runs, sorted by vehicle.

    The times hold every stop of each run's pattern, end to end. `first_run_stops` says where each run's begin.
    """

    vehicle: Ints  # by run
    pattern: Ints  # by run
    first_position: Ints  # by run: an index into `Positions`
    last_position: Ints  # by run: an index into `Positions`, inclusive
    explained_m: Floats  # by run: how much of the vehicle's movement it explains
    avoided_m: Floats  # by run: how much of the pattern the vehicle cannot have driven, as it was seen elsewhere
    arrival_s: Floats  # by run stop; NaN where the bus did not call
    departure_s: Floats  # by run stop; NaN where the bus did not call
    silence_s: Floats  # by run stop: the time between the positions on either side; infinite if one side has none


class PatternMap(NamedTuple):
    """The patterns' lines and stops, in the form that the kernels take."""

    paths: Paths
    grid: SegmentGrid
    first_call: Ints  # by pattern, and one more: where its calls begin
    usual_s: Floats  # by call: the scheduled time from its pattern's start, at midday
    timepoint_share: Floats  # by call: the share of its trips on which it is a timepoint
    x_m: Floats  # by call: its stop's place
    y_m: Floats  # by call


def find_runs(network: Network, positions: Positions) -> Runs:
    """Return every run that each vehicle may have made, timed at its stops."""
    pattern_map = _map_patterns(network)
    vehicles = np.arange(len(positions.first) - 1)
    batches = np.array_split(vehicles, 1 + len(vehicles) // VEHICLES_A_TASK)
    parts = in_parallel(lambda batch: _runs_of_vehicles(pattern_map, positions, batch), batches)
    return Runs(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def first_run_stops(network: Network, runs: Runs) -> Ints:
    """Return where each run's stops begin in `runs.arrival_s` and its like, and lastly where they all end."""
    return firsts(np.diff(network.first_call)[runs.pattern])


def take_runs(network: Network, runs: Runs, indices: Ints) -> Runs:
    """Return some of the runs, with their stops' times.

    Args:
        indices: The runs to take, ascending.
    """
    first_stop = first_run_stops(network, runs)
    stops = ranges(first_stop[indices], np.diff(first_stop)[indices])
    by_stop = ("arrival_s", "departure_s", "silence_s")
    return Runs(*(values[stops if name in by_stop else indices] for name, values in runs._asdict().items()))


def _map_patterns(network: Network) -> PatternMap:
    """Gather each pattern's line, its scheduled times at midday and its timepoints."""
    paths = find_paths(network)
    patterns = np.arange(network.patterns.height)
    midday_times_s = drive(find_links(network).scheduled, patterns, np.full(len(patterns), MIDDAY_S))
    call = network.schedule.calls(network.first_call)
    return PatternMap(
        paths=paths,
        grid=index_segments(paths),
        first_call=network.first_call,
        usual_s=midday_times_s - float(MIDDAY_S),
        timepoint_share=np.bincount(call, network.is_timepoint) / np.bincount(call),
        x_m=network.stops["x_m"].to_numpy()[network.stop],
        y_m=network.stops["y_m"].to_numpy()[network.stop],
    )


@kernel
def _runs_of_vehicles(pattern_map: PatternMap, positions: Positions, vehicles: Ints) -> Runs:
    """Find and time the runs of these vehicles, leaving out any that is too short or avoids much of its pattern."""
    # Numba learns the type of an empty list from a slice of a full one.
    run_indices = [(0, 0, 0, 0)][:0]
    run_lengths_m = [(0.0, 0.0)][:0]
    no_times_s: Floats = np.empty((3, 0))
    run_times_s = [no_times_s][:0]
    for vehicle in vehicles:
        offset = positions.first[vehicle]
        track = _track_of(positions, vehicle)
        projections = project_positions(pattern_map.paths, pattern_map.grid, track.x_m, track.y_m)
        for on_pattern in _group_by_pattern(projections.pattern, len(pattern_map.first_call) - 1):
            pattern = projections.pattern[on_pattern[0]]
            stops = _stops_of(pattern_map, pattern)
            first_stop_m, last_stop_m = stops.stop_m[0], stops.stop_m[-1]
            least_span_m = max(min(LEAST_SPAN_M, (last_stop_m - first_stop_m) / 2), 1.0)
            if np.ptp(projections.along_m[on_pattern]) < least_span_m:
                continue
            for chain, explained_m in _best_chains(track, projections, on_pattern):
                position, along_m = projections.position[chain], projections.along_m[chain]
                span_m = min(along_m[-1], last_stop_m) - max(along_m[0], first_stop_m)
                if span_m < least_span_m:
                    continue
                avoided_m = avoided_length_m(stops, track, position, along_m)
                if explained_m <= AVOIDED_COST * avoided_m:
                    continue
                times_s = time_stops(stops, track, position, along_m)
                if np.isfinite(times_s[ARRIVAL]).sum() > 1:
                    run_indices.append((vehicle, pattern, offset + position[0], offset + position[-1]))
                    run_lengths_m.append((explained_m, avoided_m))
                    run_times_s.append(times_s)
    return _as_runs(run_indices, run_lengths_m, run_times_s)


@kernel
def _track_of(positions: Positions, vehicle: int) -> Track:
    """Return one vehicle's positions, with the distance driven up to each."""
    of_vehicle = slice(positions.first[vehicle], positions.first[vehicle + 1])
    x_m, y_m = positions.x_m[of_vehicle], positions.y_m[of_vehicle]
    step_m = np.hypot(x_m[1:] - x_m[:-1], y_m[1:] - y_m[:-1])
    return Track(positions.time_s[of_vehicle], x_m, y_m, np.append(0.0, np.cumsum(step_m)))


@kernel
def _stops_of(pattern_map: PatternMap, pattern: int) -> PatternStops:
    """Return one pattern's stops."""
    calls = slice(pattern_map.first_call[pattern], pattern_map.first_call[pattern + 1])
    return PatternStops(
        stop_m=pattern_map.paths.call_m[calls],
        usual_s=pattern_map.usual_s[calls],
        timepoint_share=pattern_map.timepoint_share[calls],
        x_m=pattern_map.x_m[calls],
        y_m=pattern_map.y_m[calls],
    )


@kernel
def _as_runs(
    run_indices: list[tuple[int, int, int, int]], run_lengths_m: list[tuple[float, float]], run_times_s: list[Floats]
) -> Runs:
    """Turn three lists with an item for each run into the flat arrays of `Runs`, whose fields they hold in order."""
    indices = np.empty((4, len(run_indices)), np.int64)
    lengths_m = np.empty((2, len(run_indices)))
    times_s = np.empty((3, sum([times.shape[1] for times in run_times_s])))
    start = 0
    for run, times in enumerate(run_times_s):
        indices[:, run] = np.array(run_indices[run])
        lengths_m[:, run] = np.array(run_lengths_m[run])
        times_s[:, start : start + times.shape[1]] = times
        start += times.shape[1]
    return Runs(
        vehicle=indices[0],
        pattern=indices[1],
        first_position=indices[2],
        last_position=indices[3],
        explained_m=lengths_m[0],
        avoided_m=lengths_m[1],
        arrival_s=times_s[ARRIVAL],
        departure_s=times_s[DEPARTURE],
        silence_s=times_s[SILENCE],
    )


@kernel
def _group_by_pattern(projection_pattern: Ints, patterns: int) -> list[Ints]:
    """Return the indices of the projections on each pattern that has at least two, by a counting sort."""
    first = np.append(0, np.cumsum(np.bincount(projection_pattern, minlength=patterns)))
    order = np.empty(len(projection_pattern), np.int64)
    next_free = first.copy()
    for projection, pattern in enumerate(projection_pattern):
        order[next_free[pattern]] = projection
        next_free[pattern] += 1
    return [order[first[pattern] : first[pattern + 1]] for pattern in np.flatnonzero(first[1:] - first[:-1] > 1)]


@kernel
def _best_chains(track: Track, projections: Projections, on_pattern: Ints) -> list[tuple[Ints, float]]:
    """Find the chains of projections on one pattern that together explain the most movement, by Viterbi's algorithm.

    A projection either continues a chain or begins one:

        best[j] = max(best[k] + gain(k, j) for the last few k, the best of all earlier positions - START_COST_M)

    Args:
        on_pattern: The indices of the projections on this pattern, in order of time.

    Returns:
        For each chain, latest first: its indices into `projections`, and the metres that it explains.
    """
    position = projections.position[on_pattern]
    along_m = projections.along_m[on_pattern]
    misfit = projections.misfit[on_pattern]
    time_s, x_m, y_m, driven_m = track
    best_m = np.empty(len(on_pattern))
    previous = np.empty(len(on_pattern), np.int64)  # the projection before, in this chain or at the last one's end
    begins_chain = np.ones(len(on_pattern), np.bool_)
    earlier = 0  # how many projections are of earlier positions than the present one
    best_earlier, best_earlier_m = -1, 0.0
    for here in range(len(on_pattern)):
        while position[earlier] < position[here]:
            if best_m[earlier] > best_earlier_m:
                best_earlier, best_earlier_m = earlier, best_m[earlier]
            earlier += 1
        best_m[here] = best_earlier_m - START_COST_M
        previous[here] = best_earlier
        for source in range(earlier - 1, max(earlier - 1 - LOOK_BACK, -1), -1):
            then, now = position[source], position[here]
            skips_positions = then < now - 1
            ahead_m = along_m[here] - along_m[source]
            if ahead_m < -BACKWARD_M:
                continue
            # A bound on the gain spares most of the square roots.
            most_progress_m = max(ahead_m, 0.0) * (SKIPPING_SHARE if skips_positions else 1.0)
            if best_m[source] + most_progress_m + STANDING_M <= best_m[here]:
                continue
            moved_m = np.sqrt((x_m[now] - x_m[then]) ** 2 + (y_m[now] - y_m[then]) ** 2)
            skipped_m = driven_m[now] - driven_m[then] if skips_positions else 0.0
            gain_m = _step_gain_m(ahead_m, moved_m, time_s[now] - time_s[then], skipped_m, misfit[here])
            if best_m[source] + gain_m > best_m[here]:
                best_m[here] = best_m[source] + gain_m
                previous[here] = source
                begins_chain[here] = False
    return _trace_chains(on_pattern, best_m, previous, begins_chain)


@kernel
def _trace_chains(on_pattern: Ints, best_m: Floats, previous: Ints, begins_chain: Bools) -> list[tuple[Ints, float]]:
    """Follow `previous` back from the best projection, and return the chains as `_best_chains` describes them."""
    chains = [(on_pattern, 0.0)][:0]
    last = int(np.argmax(best_m)) if best_m.max() > 0 else -1
    while last >= 0:
        backwards = [last]
        while not begins_chain[backwards[-1]]:
            backwards.append(previous[backwards[-1]])
        first = backwards[-1]
        chains.append((on_pattern[np.array(backwards[::-1])], best_m[last] - best_m[first]))
        last = previous[first]
    return chains


@kernel
def _step_gain_m(ahead_m: float, moved_m: float, taken_s: float, skipped_m: float, misfit: float) -> float:
    """Return the metres that a run explains by going from one position to a later one, or -inf if it cannot.

    Args:
        ahead_m: How much further along the line the later position is.
        moved_m: The straight distance between the two.
        taken_s: The time between the two.
        skipped_m: The vehicle's way through any positions between the two, which are noise or a detour; else 0.
        misfit: How far off the line the later position is, from 0 to 1.
    """
    if ahead_m > BACKWARD_M + max(FASTEST_M_PER_S * taken_s, moved_m) or taken_s > LONGEST_SILENCE_S:
        return -np.inf
    gain_m = min(ahead_m, moved_m)
    if ahead_m > 0:
        gain_m *= 1 - MISFIT_SHARE * misfit
    if skipped_m > 0:
        gain_m = min(gain_m, SKIPPING_SHARE * gain_m) - SKIPPED_COST * skipped_m  # a loss is not lessened
    leap_m = max(ahead_m - WINDING * moved_m - BACKWARD_M, 0.0)
    return float(gain_m + STANDING_M - min(leap_m / LEAP_M_PER_COST_M, MOST_LEAP_COST_M))
