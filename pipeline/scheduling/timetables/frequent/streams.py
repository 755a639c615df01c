"""Demand as smooth streams of riders, so that the search fits their habits and not one week's chance arrivals.

Riders who can take the same patterns, along one stretch that those patterns share, see the same buses at the same
intervals. They form one stream, which is measured in riders a minute at the origin of its busiest pair of stops. The
search's time then depends on the network, and not on the number of riders.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.ndimage import gaussian_filter1d

from pipeline.foundation.arrays import Floats, Ints, firsts, firsts_of, integers, kernel, owners, ranges
from pipeline.scheduling.coverage import first_slot
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.riders import Riders

STRETCH_S = 1200  # a stream is cut where buses have driven this long, as they have drifted apart by then
SMOOTHING_MINUTES = (0.3, 2, 4, 7, 11, 16, 24, 40)  # the widths that cross-validation tries; each takes a pass
MOST_CELLS = 40_000_000  # of streams by time; beyond this the bins widen, which saves memory and blurs the demand
P85_DEVIATIONS = 1.036  # a normal distribution's 85th percentile
TINY_WEIGHT = 1e-9  # keeps a pattern with no riders from dividing by zero


class Streams(NamedTuple):
    """Each stream's rate of riders through the day, and its options: the calls at which its riders may board.

    A drift is a standard deviation: how far the time between two buses strays from the timetable's.
    """

    first_option: Ints  # [stream + 1]: where each stream's options begin
    call: Ints  # [option]: the call at which riders board
    pattern: Ints  # [option]: the pattern of that call
    stream: Ints  # [option]: the stream that has it
    drift_s: Floats  # [option]: the drift between its buses and those of the stream's other options
    options_by_pattern: Ints  # the numbers of all options, sorted by pattern
    first_of_pattern: Ints  # [pattern + 1]: where each pattern's options begin in `options_by_pattern`
    rate: Floats  # [stream, bin]: riders a minute, on one day
    bin_minutes: int
    own_drift_s: Floats  # [pattern]: the drift between two of its own buses, at the stops where its riders board


class _ArrivalCounts(NamedTuple):
    """Riders counted by the time of day, over all the days."""

    by_stream: Floats  # [stream, bin]: by when they come to the stream's stop
    by_half: Floats  # [random half of the riders, lead pattern, bin]: by when their first bus leaves its terminal
    bin_s: int


def find_streams(problem: Problem, rng: np.random.Generator) -> Streams:
    """Group the riders into streams, and smooth their arrivals with a Gaussian of cross-validated width."""
    choices = problem.riders.choices
    stream_of_pair, busiest_pair = _group_pairs(problem)
    option_counts = np.diff(choices.first)[busiest_pair]
    first_option = firsts(option_counts)
    call = choices.board[ranges(choices.first[busiest_pair], option_counts)]
    pattern = problem.network.call_pattern[call]
    stream = owners(first_option)

    rate, bin_minutes = _smoothed_rates(problem, stream_of_pair, call[first_option[:-1]], rng)

    # Buses stray independently, so the variance of the time between two is the sum of theirs.
    variance = _variance_a_second(problem)[pattern] * problem.along_s[call]  # [option]
    other_options = np.maximum(option_counts[stream] - 1, 1)
    mean_variance_of_others = (np.bincount(stream, variance)[stream] - variance) / other_options
    option_riders = rate.sum(axis=1)[stream] / option_counts[stream]
    pattern_riders = np.bincount(pattern, option_riders, problem.patterns) + TINY_WEIGHT
    pattern_variance = np.bincount(pattern, option_riders * variance, problem.patterns) / pattern_riders
    return Streams(
        first_option=first_option,
        call=call,
        pattern=pattern,
        stream=stream,
        drift_s=np.sqrt(variance + np.maximum(mean_variance_of_others, 0)),
        options_by_pattern=np.argsort(pattern, kind="stable"),
        first_of_pattern=firsts_of(pattern, problem.patterns),
        rate=rate,
        bin_minutes=bin_minutes,
        own_drift_s=np.sqrt(2 * pattern_variance),
    )


def _group_pairs(problem: Problem) -> tuple[Ints, Ints]:
    """Group the pairs of stops into streams.

    A pair's lead call is the first of its choices. Two pairs share a stream if their choices are on the same patterns,
    at the same offsets from the lead call, and their lead calls are in the same stretch.

    Returns:
        The stream of each pair, or -1 if it has no riders or no choices; and the busiest pair of each stream.
    """
    riders, choices = problem.riders, problem.riders.choices
    pair = owners(choices.first)
    lead_call = choices.board[choices.first[pair]]
    by_choice = pl.DataFrame(
        {
            "pair": pair,
            "pattern_and_offset": (problem.network.call_pattern[choices.board] << 32) | (choices.board - lead_call),
            "stretch": problem.along_s[lead_call] // STRETCH_S,
        }
    )
    pairs_by_stream = (
        by_choice.group_by("pair", "stretch", maintain_order=True)
        .agg("pattern_and_offset")
        .with_columns(riders=pl.lit(pl.Series(np.diff(riders.first))).gather("pair"))
        .filter(pl.col("riders") > 0)
        .sort("riders", "pair", descending=True)
        .group_by("pattern_and_offset", "stretch", maintain_order=True)
        .agg("pair")["pair"]
    )
    grouped_pairs = integers(pairs_by_stream.explode().drop_nulls())
    stream_of_pair = np.full(len(riders.first) - 1, -1)
    stream_of_pair[grouped_pairs] = owners(firsts(integers(pairs_by_stream.list.len())))
    return stream_of_pair, integers(pairs_by_stream.list.first())


def _smoothed_rates(
    problem: Problem, stream_of_pair: Ints, lead_call: Ints, rng: np.random.Generator
) -> tuple[Floats, int]:
    """Return one day's riders a minute by [stream, bin], and the minutes in a bin.

    `lead_call` is each stream's first option. Streams whose lead calls are on one pattern share a width of smoothing:
    the one at which a random half of their riders best predicts the other half (two-fold cross-validation).
    """
    riders, call_pattern = problem.riders, problem.network.call_pattern
    minutes = int(problem.arrival_s.max()) // 60 + 2
    bin_minutes = 1 + len(lead_call) * minutes // MOST_CELLS
    bins = minutes // bin_minutes + 1
    counts = _ArrivalCounts(
        by_stream=np.zeros((len(lead_call), bins), np.float32),
        by_half=np.zeros((2, problem.patterns, bins)),
        bin_s=60 * bin_minutes,
    )
    half = rng.integers(2, size=riders.total, dtype=np.int8)
    _count_arrivals(riders, half, stream_of_pair, lead_call, call_pattern, problem.times_s, counts)

    widths = np.array(SMOOTHING_MINUTES) / bin_minutes
    other_half = counts.by_half[::-1]
    errors = [((gaussian_filter1d(counts.by_half, width) - other_half) ** 2).sum(axis=(0, 2)) for width in widths]
    best_width = np.argmin(errors, axis=0)[call_pattern[lead_call]]  # [stream]: an index into `widths`
    for index, width in enumerate(widths):
        has_width = best_width == index
        counts.by_stream[has_width] = gaussian_filter1d(counts.by_stream[has_width], width)
    return counts.by_stream / np.float32(riders.days * bin_minutes), bin_minutes


def _variance_a_second(problem: Problem) -> Floats:
    """Return the variance (s²) that each pattern's buses gain for each second driven, from its running times."""
    midday_running_s = (problem.arrival_s - problem.departure_s)[:, problem.slots // 2]
    late_share = np.maximum(problem.model.p85_pace - 1, 0)  # [pattern, hour]
    hours_with_spread = np.maximum((late_share > 0).sum(axis=1), 1)
    relative_deviation = late_share.sum(axis=1) / hours_with_spread / P85_DEVIATIONS
    return np.asarray(relative_deviation**2 * midday_running_s)


@kernel
def _count_arrivals(
    riders: Riders,
    half: Ints,
    stream_of_pair: Ints,
    lead_call: Ints,
    call_pattern: Ints,
    times_s: Ints,
    counts: _ArrivalCounts,
) -> None:
    """Add every rider to `counts`, as coming to their stream's stop as long before the bus as they came to their own.

    `half` is 0 or 1 by rider, `lead_call` is by stream, and `times_s` is by [call, slot].
    """
    last_bin = counts.by_stream.shape[1] - 1
    for pair, stream in enumerate(stream_of_pair):
        if stream < 0:
            continue
        at_own_stop_s = times_s[riders.choices.board[riders.choices.first[pair]]]
        at_streams_stop_s = times_s[lead_call[stream]]
        lead_pattern = call_pattern[lead_call[stream]]
        for rider in range(riders.first[pair], riders.first[pair + 1]):
            slot = min(first_slot(at_own_stop_s, riders.arrival_s[rider]), len(at_own_stop_s) - 1)
            arrival_s = riders.arrival_s[rider] + at_streams_stop_s[slot] - at_own_stop_s[slot]
            arrival_bin = int((arrival_s - 1) // counts.bin_s)  # a bin includes its end, as that rider catches the bus
            counts.by_stream[stream, min(max(arrival_bin, 0), last_bin)] += 1
            counts.by_half[half[rider], lead_pattern, min(slot * 60 // counts.bin_s, last_bin)] += 1
