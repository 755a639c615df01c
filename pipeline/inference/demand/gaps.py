"""Measures the gap in which each rider came: the time since the last bus, of any route, that goes their way."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel, integers, kernel, owners
from pipeline.network.boards import boards_of, gaps_before
from pipeline.network.choices import Ways
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.network.timetable import Timetable

LONGEST_GAP_S = 3600  # nobody is taken to have stood at a stop for longer
LONGEST_PUBLISHED_GAP_S = 7200  # nobody is taken to have put a journey off for longer
THIN_RIDES_A_TRIP = 5  # with fewer, too many buses carry nobody and so leave no trace
DRAWS = 8  # of each rider's gap, of which one is picked
LOOK_AHEAD_S = 300  # a bus that seems to have come up to this long after a rider's may really have come before it
SURE_SDS = 3  # the order of two buses is sure if their times are this many standard deviations apart


class TimedVisits(NamedTuple):
    """The times of the day's visits, and the visits of each call in time order."""

    time_s: Ints  # [visit]: its time
    time_sd_s: Floats  # [visit]: the standard deviation of that
    first_passing: Ints  # [call + 1]: where its passings begin. A passing is a visit, sorted by call and then by time
    passing_visit: Ints  # [passing]: its visit
    passing_s: Ints  # [passing]: its time
    passing_sd_s: Floats  # [passing]: the standard deviation of that


def rider_gaps(
    network: Network, buses: Timetable, time_sd_s: Floats, boarded: Ints, ways: Ways, rng: np.random.Generator
) -> Floats:
    """Return, for each ride, the seconds between its bus and the one before that went its way, up to an hour.

    Args:
        buses: The buses that ran, whose times are indexed by visit.
        time_sd_s: [visit]: the standard deviation of its time, in seconds.
        boarded: [ride]: the visit at which it began.
        ways: The calls, of any route, at which each ride could have boarded for the same destination.
        rng: For the order of buses whose times are too close to be sure of.
    """
    order, first_passing = buses.by_call(network.first_call)
    visits = TimedVisits(
        time_s=buses.times_s,
        time_sd_s=time_sd_s,
        first_passing=first_passing,
        passing_visit=order,
        passing_s=buses.times_s[order],
        passing_sd_s=time_sd_s[order],
    )
    return _draw_gaps(visits, ways, boarded, rng)


@kernel
def _draw_gaps(visits: TimedVisits, ways: Ways, boarded: Ints, rng: np.random.Generator) -> Floats:
    """Return each ride's gap: draw it `DRAWS` times, and pick one draw in proportion to its length.

    In each draw, every bus that is too close to the rider's for their order to be sure gets a random time. The
    weighting is Bayes's rule: a rider is likelier to have come in a long gap, so a bus that may have passed just before
    theirs has more probably passed just after.
    """
    choices = ways.choices
    gap_s = np.empty(len(boarded))
    draws_s = np.empty(DRAWS)
    for ride, visit in enumerate(boarded):
        pair = ways.pair[ride]
        draws_s[:] = LONGEST_GAP_S
        for choice in range(choices.first[pair], choices.first[pair + 1]):
            call = choices.board[choice]
            start, end = visits.first_passing[call], visits.first_passing[call + 1]
            end = start + np.searchsorted(visits.passing_s[start:end], visits.time_s[visit] + LOOK_AHEAD_S)
            # Back in time, as far as the first bus that surely came before the rider's.
            for passing in range(end - 1, start - 1, -1):
                lead_s = visits.time_s[visit] - visits.passing_s[passing]
                lead_sd_s = np.hypot(visits.time_sd_s[visit], visits.passing_sd_s[passing])
                if visits.passing_visit[passing] == visit or lead_s < -SURE_SDS * lead_sd_s:
                    continue
                is_surely_before = lead_s > SURE_SDS * lead_sd_s
                for draw in range(DRAWS):
                    drawn_s = lead_s if is_surely_before else lead_s + lead_sd_s * rng.standard_normal()
                    if 0 < drawn_s < draws_s[draw]:
                        draws_s[draw] = drawn_s
                if is_surely_before:
                    break
        gap_s[ride] = _pick_by_length(draws_s, rng.random())
    return gap_s


@inner_kernel
def _pick_by_length(gaps_s: Floats, uniform: float) -> float:
    """Return one of the gaps, with a chance in proportion to its length, given a random number from 0 to 1."""
    remaining_s = uniform * gaps_s.sum()
    for gap_s in gaps_s:
        remaining_s -= gap_s
        if remaining_s <= 0:
            return float(gap_s)
    return float(gaps_s[-1])


def published_gaps(network: Network, service: Service, ways: Ways, due_s: pl.Series) -> pl.Series:
    """Return, for each ride, the seconds between its bus and the one before that goes its way, by the timetable.

    Args:
        ways: The calls, of any route, at which each ride could have boarded for the same destination.
        due_s: [ride]: its bus's published departure from its stop. Where that is null, so is the result.
    """
    filled_due_s = due_s.fill_null(0).to_numpy().astype(np.float64)
    gap_s = gaps_before(boards_of(network, service), ways.choices, ways.pair, filled_due_s)
    is_only_bus = np.isinf(gap_s)
    gap_s = np.minimum(np.where(is_only_bus, LONGEST_GAP_S, gap_s), LONGEST_PUBLISHED_GAP_S)
    return pl.Series(gap_s.astype(np.int32)).set(due_s.is_null(), None)


def thin_route_headways(
    network: Network, scheduled: Timetable, buses: Timetable, boarded: Ints
) -> tuple[Bools, Floats]:
    """Find the rides on routes with too few riders to show all their buses, and the headway that the feed gives them.

    Args:
        scheduled: The day's published trips, by pattern and departure.
        buses: The buses that were recovered, whose times are indexed by visit.
        boarded: [ride]: the visit at which it began.

    Returns:
        [ride]: whether its route is thin; and [ride]: the headway in seconds if it is, and else `LONGEST_GAP_S`.
    """
    bus = owners(buses.first_time)[boarded]
    pattern = buses.pattern[bus]
    pattern_route = integers(network.patterns["route_id"].rle_id())
    route_rides = np.bincount(pattern_route[pattern], minlength=len(pattern_route))
    route_trips = np.bincount(pattern_route[scheduled.pattern], minlength=len(pattern_route))
    is_thin = (route_rides < THIN_RIDES_A_TRIP * route_trips)[pattern_route[pattern]]
    headway_s = np.full(len(boarded), float(LONGEST_GAP_S))
    if scheduled.trips > 1:
        headway_s[is_thin] = _scheduled_headways(scheduled, pattern[is_thin], buses.departure_s[bus[is_thin]])
    return is_thin, headway_s


def _scheduled_headways(scheduled: Timetable, pattern: Ints, departure_s: Ints) -> Ints:
    """Return the headway before the scheduled trip that is nearest to each of these departures, up to an hour.

    A trip with no other in the hour before it, such as a pattern's first, takes the headway after it.
    """
    # With the pattern and the time packed in one number, trips of different patterns are far more than an hour apart.
    packed_trips = scheduled.pattern << 32 | scheduled.departure_s
    packed = pattern << 32 | departure_s
    after = np.clip(np.searchsorted(packed_trips, packed), 1, scheduled.trips - 1)
    nearest = np.where(packed - packed_trips[after - 1] < packed_trips[after] - packed, after - 1, after)
    to_next_s = np.append(np.diff(packed_trips), LONGEST_GAP_S + 1)  # the last also serves as the first's headway
    before_s, after_s = to_next_s[nearest - 1], to_next_s[nearest]
    return np.minimum(np.where(before_s <= LONGEST_GAP_S, before_s, after_s), LONGEST_GAP_S)
