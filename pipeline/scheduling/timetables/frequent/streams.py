"""Demand as smooth streams, so that the search fits the riders' habits and not one week's luck.

Riders who can take the same patterns, along one stretch that those patterns share, see the same
buses at the same intervals. They form one stream, told as riders a minute at its busiest stop. The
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


class Streams(NamedTuple):
    """Each stream's rate of riders through the day, and its options: the calls at which they may board."""

    first: Ints  # each stream's options
    call: Ints  # of each option, as are the next three
    pattern: Ints
    stream: Ints
    drift_s: Floats  # how far the other options' buses stray from this one's
    first_of_pattern: Ints  # each pattern's options, as `of_pattern` lists them
    of_pattern: Ints
    rate: Floats  # [stream, bin]: a day's riders a minute
    bin_minutes: int
    own_drift_s: Floats  # by pattern: how far its buses stray from each other, where its riders board


def find_streams(problem: Problem, rng: np.random.Generator) -> Streams:
    """Group the riders into streams, and smooth their arrivals with a Gaussian of cross-validated width."""
    network, riders, choices = problem.network, problem.riders, problem.riders.choices
    stream_of_pair, busiest = _group_pairs(problem)
    sizes = np.diff(choices.first)[busiest]
    first, call = firsts(sizes), choices.board[ranges(choices.first[busiest], sizes)]
    pattern, stream = network.call_pattern[call], owners(first)

    minutes = int(problem.arrival_s.max()) // 60 + 2
    bin_minutes = 1 + len(busiest) * minutes // MOST_CELLS
    counts = np.zeros((len(busiest), minutes // bin_minutes + 1), np.float32)
    halves = np.zeros((2, problem.patterns, counts.shape[1]))
    half = rng.integers(2, size=riders.total, dtype=np.int8)
    lead = call[first[:-1]]
    _count(riders, stream_of_pair, lead, network.call_pattern, problem.times_s, 60 * bin_minutes, half, counts, halves)
    widths = np.array(SMOOTHING_MINUTES) / bin_minutes
    # Each pattern takes the width at which one half of its riders best foretells the other.
    misses = [((gaussian_filter1d(halves, width) - halves[::-1]) ** 2).sum(axis=(0, 2)) for width in widths]
    chosen = np.argmin(misses, axis=0)[network.call_pattern[lead]]
    for number, width in enumerate(widths):
        counts[chosen == number] = gaussian_filter1d(counts[chosen == number], width)
    rate = counts / np.float32(riders.days * bin_minutes)

    variance = _drift(problem)[pattern] * problem.along_s[call]
    others = (np.bincount(stream, variance)[stream] - variance) / np.maximum(sizes[stream] - 1, 1)
    weight = rate.sum(axis=1)[stream] / sizes[stream]
    own = np.bincount(pattern, weight * variance, problem.patterns) / (
        np.bincount(pattern, weight, problem.patterns) + 1e-9
    )
    return Streams(
        *(first, call, pattern, stream),
        drift_s=np.sqrt(variance + np.maximum(others, 0)),
        first_of_pattern=firsts_of(pattern, problem.patterns),
        of_pattern=np.argsort(pattern, kind="stable"),
        rate=rate,
        bin_minutes=bin_minutes,
        own_drift_s=np.sqrt(2 * own),
    )


def _group_pairs(problem: Problem) -> tuple[Ints, Ints]:
    """The stream of each pair of stops, or -1; and each stream's busiest pair."""
    riders, choices = problem.riders, problem.riders.choices
    pair = owners(choices.first)
    lead = choices.board[choices.first[pair]]
    options = pl.DataFrame(
        {
            "pair": pair,
            "way": problem.network.call_pattern[choices.board] << 32 | choices.board - lead,
            "stretch": problem.along_s[lead] // STRETCH_S,
        }
    )
    streams = (
        options.group_by("pair", "stretch", maintain_order=True)
        .agg("way")
        .with_columns(riders=pl.lit(pl.Series(np.diff(riders.first))).gather("pair"))
        .filter(pl.col("riders") > 0)
        .sort("riders", "pair", descending=True)
        .group_by("way", "stretch", maintain_order=True)
        .agg("pair")["pair"]
    )
    stream_of_pair = np.full(len(riders.first) - 1, -1)
    stream_of_pair[integers(streams.explode().drop_nulls())] = owners(firsts(integers(streams.list.len())))
    return stream_of_pair, integers(streams.list.first())


def _drift(problem: Problem) -> Floats:
    """The variance that each pattern's buses gain for each second driven, from its spread of running times."""
    running_s = (problem.arrival_s - problem.departure_s)[:, problem.slots // 2]
    late = np.maximum(problem.model.p85_pace - 1, 0)
    spread = late.sum(axis=1) / np.maximum((late > 0).sum(axis=1), 1) / P85_DEVIATIONS
    return np.asarray(spread**2 * running_s)


@kernel
def _count(
    riders: Riders,
    stream_of_pair: Ints,
    lead: Ints,
    call_pattern: Ints,
    times_s: Ints,
    bin_s: int,
    half: Ints,
    counts: Floats,
    halves: Floats,
) -> None:
    """Each rider counts at the stream's stop, as long before their first bus as they came at their own."""
    for pair, stream in enumerate(stream_of_pair):
        if stream >= 0:
            own_s, streams_s = times_s[riders.choices.board[riders.choices.first[pair]]], times_s[lead[stream]]
            for rider in range(riders.first[pair], riders.first[pair + 1]):
                slot = min(first_slot(own_s, riders.arrival_s[rider]), len(own_s) - 1)
                time_s = riders.arrival_s[rider] + streams_s[slot] - own_s[slot]
                counts[stream, min(max(int((time_s - 1) // bin_s), 0), counts.shape[1] - 1)] += 1
                halves[half[rider], call_pattern[lead[stream]], min(slot * 60 // bin_s, counts.shape[1] - 1)] += 1
