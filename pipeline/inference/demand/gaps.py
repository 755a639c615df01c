"""The gap in which each rider came: since the last bus, of any route, that goes their way."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, kernel, owners
from pipeline.network.boards import boards_of, gaps_before
from pipeline.network.choices import Choices, Ways
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.network.timetable import Timetable

LONGEST_GAP_S = 3600
LONGEST_PUBLISHED_GAP_S = 7200  # nobody is taken to have put a journey off for longer
THIN_RIDES_A_TRIP = 5  # with fewer, too many buses carry nobody and so leave no trace
DRAWS = 8
UNSURE_S = 300


class CallPasses(NamedTuple):
    """The buses that passed each call, in time order."""

    first: Ints
    visit: Ints
    time_s: Ints
    doubt_s: Floats


def rider_gaps(
    network: Network, buses: Timetable, doubt_s: Floats, boarded: Ints, ways: Ways, rng: np.random.Generator
) -> Floats:
    """For each rider, the time between their bus and the one before it that goes their way, up to an hour."""
    order, first = buses.by_call(network.first_call)
    passes = CallPasses(first, order, buses.times_s[order], doubt_s[order])
    return _gaps(passes, ways.choices, ways.pair, boarded, buses.times_s, doubt_s, rng)


def published_gaps(network: Network, service: Service, ways: Ways, due_s: pl.Series) -> pl.Series:
    """As `rider_gaps`, by the timetable. It is null for a rider whose bus has no published time."""
    gap_s = gaps_before(boards_of(network, service), ways.choices, ways.pair, due_s.fill_null(0).to_numpy() * 1.0)
    gap_s = np.minimum(np.where(np.isinf(gap_s), LONGEST_GAP_S, gap_s), LONGEST_PUBLISHED_GAP_S)
    return pl.Series(gap_s.astype(np.int32)).set(due_s.is_null(), None)


@kernel
def _gaps(
    passes: CallPasses,
    choices: Choices,
    pair: Ints,
    boarded: Ints,
    times_s: Ints,
    doubt_s: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draw the times of the buses that are too close to call, and pick a draw in proportion to its gap.

    The weighting is Bayes's rule: a rider is likelier to have come in a long gap, so a bus that may
    have passed just before theirs has more probably passed just after.
    """
    gap_s, draws = np.empty(len(pair)), np.empty(DRAWS)
    for rider, own in enumerate(boarded):
        draws[:] = LONGEST_GAP_S
        for choice in range(choices.first[pair[rider]], choices.first[pair[rider] + 1]):
            start, end = passes.first[choices.board[choice]], passes.first[choices.board[choice] + 1]
            last = start + np.searchsorted(passes.time_s[start:end], times_s[own] + UNSURE_S)
            for other in range(last - 1, start - 1, -1):
                before_s = times_s[own] - passes.time_s[other]
                spread_s = np.hypot(doubt_s[own], passes.doubt_s[other])
                if passes.visit[other] == own or before_s < -3 * spread_s:
                    continue
                is_sure = before_s > 3 * spread_s
                for draw in range(DRAWS):
                    drawn_s = before_s if is_sure else before_s + spread_s * rng.standard_normal()
                    if 0 < drawn_s < draws[draw]:
                        draws[draw] = drawn_s
                if is_sure:
                    break
        mark = rng.random() * draws.sum()
        for drawn_s in draws:
            gap_s[rider] = drawn_s
            mark -= drawn_s
            if mark <= 0:
                break
    return gap_s


def scheduled_gaps(network: Network, scheduled: Timetable, buses: Timetable, boarded: Ints) -> tuple[Bools, Floats]:
    """Which riders are on a route too thin to show its buses, and the headway that the feed gives those."""
    bus = owners(buses.first_time)[boarded]
    pattern, patterns = buses.pattern[bus], network.patterns.height
    route = integers(network.patterns["route_id"].rle_id())
    rides, trips = (np.bincount(route[of], minlength=patterns) for of in (pattern, scheduled.pattern))
    is_thin = (rides < THIN_RIDES_A_TRIP * trips)[route[pattern]]
    headway_s = np.full(len(boarded), float(LONGEST_GAP_S))
    if scheduled.trips > 1:
        departures = scheduled.pattern << 32 | scheduled.departure_s
        own = pattern[is_thin] << 32 | buses.departure_s[bus[is_thin]]
        after = np.clip(np.searchsorted(departures, own), 1, scheduled.trips - 1)
        headways = np.append(np.diff(departures), LONGEST_GAP_S + 1)
        nearest = np.where(own - departures[after - 1] < departures[after] - own, after - 1, after)
        # A pattern's first trip has no headway before it, and takes the one after it.
        around = np.where(headways[nearest - 1] <= LONGEST_GAP_S, headways[nearest - 1], headways[nearest])
        headway_s[is_thin] = np.minimum(around, LONGEST_GAP_S)
    return is_thin, headway_s
