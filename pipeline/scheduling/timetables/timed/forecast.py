"""How a draft's buses will really run, and what each trip then costs.

A bus's time at each timepoint has a mean and a variance. A wait for the published time, or for a late bus at the start
of a trip, takes the maximum of two Gaussian times, whose moments are given by Clark's formulas. The covariance with the
trip's own pace is carried along, since a slow bus stays slow.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Records, inner_kernel
from pipeline.network.driving import Habits

POINT = np.dtype(
    [
        ("due_s", "f8"),  # as published
        ("mean_s", "f8"),  # when the bus really leaves, or at the end arrives
        ("variance", "f8"),
        ("run_s", "f8"),  # the segment that begins here
        ("run_variance", "f8"),
        ("through", "f8"),  # riders who stay aboard here
        ("timed", "f8"),  # riders who begin a journey in this segment by the timetable
        ("untimed", "f8"),  # and those who just come
        ("kept_s", "f8"),  # as the starting plan has it; NaN if it has no such trip
        ("holds", "?"),
    ],
    align=True,
)
TRIP = np.dtype(
    [
        *((name, "i8") for name in ("period", "last")),  # `last` is the place of its last timepoint
        *((name, "i8") for name in ("before", "onward")),  # in its block; -1 for none, here and in the next two lines
        *((name, "i8") for name in ("previous", "following")),  # on its pattern
        *((name, "i8") for name in ("hour_earlier", "hour_later")),  # at the same minute
        *((name, "f8") for name in ("start_s", "earliest_s", "latest_s")),
        *((name, "f8") for name in ("earliest_end_s", "latest_end_s")),
        *((name, "f8") for name in ("shortest_gap_s", "gap_s", "longest_gap_s")),  # since the previous trip
        *((name, "f8") for name in ("deadhead_s", "least_stand_s", "longest_stand_s")),  # of the turn after it
        *((name, "f8") for name in ("out_s", "in_s")),  # from the depot, and to it
        ("longest_pull_in_s", "f8"),  # the most that it may be given, if its bus then goes to the depot
        ("delay_s", "f8"),  # added to its start, to find what that would cost
        *((name, "?") for name in ("is_fixed", "runs_through")),  # the second: its bus goes straight on, today
        ("is_learned", "?"),  # riders know the minute of `hour_later` by heart
        # The rest are results.
        *((name, "f8") for name in ("cost", "bus_s", "service_s", "off_time", "irregular")),
        *((name, "f8") for name in ("leaves_depot_s", "back_s", "leaves_again_s")),  # NaN for none
    ],
    align=True,
)
USUAL_MARGIN_S, MARGIN_VARIANCE = 180.0, 100.0**2  # how early a rider who plans comes
THROUGH_S = 180.0  # a bus that goes straight on today still does, unless it would stand for longer than this
RULE_WALLS = 100  # a budget may be overdrawn on the way to a better plan, and a rule may not
LEAST_FINAL_SHARE = 0.6  # of its mean time, that a trip's last segment may be squeezed to


class Prices(NamedTuple):
    """What things cost, in seconds of felt time; and the definitions and limits that they rest on."""

    wait_weight: float
    early_s: float
    late_s: float
    off_time: float  # for each departure from a timepoint that is early or late
    irregular: float  # for each trip that no longer comes again at the same minute
    moved: float  # for each trip that is not the starting plan's
    bus_second: float
    wall: float  # for each second by which a rule or a limit is broken
    fleet: float
    bus_s: float
    service_s: float
    most_irregular: float = np.inf


@inner_kernel
def chance_over(mean: float, variance: float) -> float:
    """The chance that a time is over 0, by a logistic curve: delays have longer tails than a Gaussian."""
    return 1 / (1 + math.exp(min(-1.75 * mean / math.sqrt(variance), 30.0)))


@inner_kernel
def _later_of(mean: float, variance: float, other: float, other_variance: float) -> tuple[float, float, float]:
    """The mean and variance of the later of two independent times, and the chance that it is the first."""
    spread, ahead = math.sqrt(variance + other_variance) + 1e-9, mean - other
    first = (1 + math.erf(ahead / spread / math.sqrt(2))) / 2
    peak = spread * math.exp(-((ahead / spread) ** 2) / 2) / math.sqrt(2 * math.pi)
    after = ahead * first + peak
    square = (ahead**2 + variance) * first + other_variance * (1 - first) + ahead * peak
    return other + after, max(square - after**2, 1.0), first


@inner_kernel
def _publish(trips: Records, points: Records, offsets_s: Floats, prices: Prices, number: int) -> float:
    """Set a trip's published times. Its end gives way to the next trip. Returns the cost of that, and of the rules."""
    trip, own, is_kept = trips[number], points[number], True
    for place in range(trip.last + 1):
        own[place].due_s = trip.start_s + offsets_s[trip.period, place]
        is_kept &= place == trip.last or own[place].due_s == own[place].kept_s
    end, final = own[trip.last], own[trip.last - 1]
    wanted_s, latest_s = max(end.kept_s if is_kept else end.due_s, trip.earliest_end_s), trip.latest_end_s
    stand_s = trips[trip.onward].start_s - wanted_s if trip.onward >= 0 else np.inf
    if stand_s > trip.longest_stand_s:
        latest_s = min(latest_s, trip.start_s + trip.longest_pull_in_s)
    if trip.onward >= 0:
        latest_s = min(latest_s, trips[trip.onward].start_s - trip.least_stand_s)
    if trip.is_fixed:
        return float(RULE_WALLS * prices.wall * max(end.due_s - latest_s, 0.0))
    latest_s = 60 * np.floor(latest_s / 60)
    end.due_s = latest_s if trip.runs_through and stand_s <= THROUGH_S and not is_kept else min(wanted_s, latest_s)
    cost = 2 * prices.bus_second * max(wanted_s - end.due_s, 0.0) + prices.moved * (not is_kept)
    cost += prices.wall * max(final.due_s + LEAST_FINAL_SHARE * final.run_s - end.due_s - 30, 0.0) * (not is_kept)
    return float(cost)


@inner_kernel
def _turn(trips: Records, end_s: float, number: int) -> None:
    """A trip's share of its bus's day: itself, the turn after it, and the first drive from the depot."""
    trip = trips[number]
    trip.leaves_depot_s = trip.start_s - trip.out_s if trip.before < 0 else np.nan
    trip.back_s, trip.leaves_again_s, trip.service_s = end_s + trip.in_s, np.nan, end_s - trip.start_s
    trip.bus_s = trip.service_s + trip.in_s + trip.out_s * (trip.before < 0)
    if trip.onward >= 0:
        onward = trips[trip.onward]
        if onward.start_s - end_s > trip.longest_stand_s:
            trip.leaves_again_s = onward.start_s - onward.out_s
            trip.bus_s += onward.out_s
        else:
            trip.back_s = np.nan
            trip.bus_s += onward.start_s - end_s - trip.in_s


@inner_kernel
def forecast(trips: Records, points: Records, offsets_s: Floats, habits: Habits, prices: Prices, number: int) -> None:
    """Work out one trip, given the one before it in its block. Its cost leaves out the headways and the changes."""
    trip, own = trips[number], points[number]
    cost = _publish(trips, points, offsets_s, prices, number)
    _turn(trips, own[trip.last].due_s, number)
    is_irregular = trip.hour_later >= 0 and trips[trip.hour_later].start_s != trip.start_s + 3600
    trip.irregular = is_irregular and trip.is_learned
    if trip.previous >= 0:
        gap_s = trip.start_s - trips[trip.previous].start_s
        cost += (
            RULE_WALLS * prices.wall * (max(gap_s - trip.longest_gap_s, 0.0) + max(trip.shortest_gap_s - gap_s, 0.0))
        )

    mean_s, variance = trip.start_s + habits.start_delay_s, habits.start_delay_s**2 + 1
    if trip.before >= 0:
        before = trips[trip.before]
        end = points[trip.before, before.last]
        turn_s = before.deadhead_s + min(habits.turn_s, max(trip.start_s - end.due_s - before.deadhead_s, 0.0))
        mean_s, variance, _ = _later_of(end.mean_s + turn_s, end.variance, mean_s, variance)
    mean_s, with_pace, trip.off_time = mean_s + trip.delay_s, 0.0, 0.0
    for place in range(trip.last):
        point = own[place]
        trip.off_time += chance_over(mean_s - point.due_s - prices.late_s, variance)
        if place and point.holds:
            ready_s = mean_s
            mean_s, variance, free = _later_of(mean_s, variance, point.due_s, 0.0)
            cost, with_pace = cost + point.through * (mean_s - ready_s), with_pace * free
        elif place:
            trip.off_time += chance_over(point.due_s - prices.early_s - mean_s, variance)
            missed = chance_over(point.due_s - USUAL_MARGIN_S - mean_s, variance + MARGIN_VARIANCE)
            cost += prices.wait_weight * point.timed * missed * trip.gap_s
        point.mean_s, point.variance = mean_s, variance
        cost += prices.wait_weight * (point.timed * (mean_s - point.due_s) + point.untimed * variance / trip.gap_s)
        variance += point.run_variance + (habits.pace_sd * point.run_s) ** 2 + 2 * with_pace * point.run_s
        mean_s, with_pace = mean_s + point.run_s, with_pace + habits.pace_sd**2 * point.run_s
    own[trip.last].mean_s, own[trip.last].variance = mean_s, variance
    trip.cost = cost + prices.off_time * trip.off_time + prices.irregular * is_irregular
