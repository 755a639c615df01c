"""How a draft's buses will really run, and what each trip then costs.

A bus's time at each timepoint has a mean and a variance. A wait for the published time, or for a late bus at the start
of a trip, takes the maximum of two Gaussian times, whose moments are given by Clark's formulas. The covariance with the
pace is carried along, since a slow bus stays slow. Each trip is forecast twice, for a driver who waits at timepoints
and for one who does not, and the two are mixed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Records, inner_kernel
from pipeline.foundation.clock import HOUR_S
from pipeline.network.driving import Habits
from pipeline.scheduling.timetables.timed.lines import EVEN_WITHIN_S

# One timepoint of one trip, with the segment that begins there.
POINT = np.dtype(
    [
        ("due_s", "f8"),  # as published
        ("mean_s", "f8"),  # when the bus really leaves, or at the end arrives
        ("variance", "f8"),  # of that time
        ("run_s", "f8"),  # the segment's mean running time
        ("run_variance", "f8"),  # apart from the trip's pace
        ("least_s", "f8"),  # the least and the most time that may be published for it, in whole minutes
        ("most_s", "f8"),
        ("through", "f8"),  # riders who stay aboard here
        ("timed", "f8"),  # riders who begin a journey in this segment by the timetable
        ("untimed", "f8"),  # and those who just come
        ("kept_s", "f8"),  # the published time in the starting plan; NaN if that has no such trip
        ("holds", "?"),  # whether a driver who waits for the published time does so here
    ],
    align=True,
)
# One trip. Other trips are named by their numbers, with -1 for none.
TRIP = np.dtype(
    [
        ("period", "i8"),
        ("fleet", "i8"),  # that its bus is from
        ("last", "i8"),  # the place of its last timepoint
        ("before", "i8"),  # the trip before it in its block
        ("onward", "i8"),  # and the one after
        ("previous", "i8"),  # the trip before it on its pattern
        ("following", "i8"),  # and the one after
        ("left_before", "i8"),  # the trip of its route that leaves its first stop before it
        ("left_after", "i8"),  # and the one after
        ("hour_earlier", "i8"),  # the trip at the same minute of the hour before, when the search began
        ("hour_later", "i8"),  # and of the hour after
        ("start_s", "f8"),
        ("earliest_s", "f8"),  # the limits of its start
        ("latest_s", "f8"),
        ("latest_end_s", "f8"),  # and of its published end
        ("gap_s", "f8"),  # since the previous trip, when the search began
        ("shortest_gap_s", "f8"),  # the limits of that gap
        ("longest_gap_s", "f8"),
        ("deadhead_s", "f8"),  # to the onward trip
        ("least_stand_s", "f8"),  # between its end and the onward trip's start
        ("longest_stand_s", "f8"),  # after which its bus goes to the depot in between
        ("out_s", "f8"),  # the drive from the depot
        ("in_s", "f8"),  # and to it
        ("longest_pull_in_s", "f8"),  # the most running time that it may be given, if its bus then goes to the depot
        ("start_delay_s", "f8"),  # the mean, if its bus is ready in time
        ("start_variance", "f8"),  # of that delay
        ("wait_share", "f8"),  # the chance that its driver waits at timepoints
        ("delay_s", "f8"),  # added to its real start, to find what that would cost
        ("is_fixed", "?"),
        ("stays_out", "?"),  # whether its bus must not be left so long before the next that it goes to the depot
        ("may_be_held_up", "?"),  # by the trip before it
        ("is_learned", "?"),  # whether riders know the minute of `hour_later` by heart
        # The rest are the results of `forecast`.
        ("cost", "f8"),  # in seconds of felt time
        ("bus_s", "f8"),  # its share of its bus's time out
        ("service_s", "f8"),
        ("lasting_covariance", "f8"),  # of the time at which it ends, with the pace that lasts through its block
        ("irregular", "f8"),  # 1 if riders know its minute, and it no longer comes again at it
        ("uneven", "f8"),  # 1 if the headway before it is like neither of those beside that one
        ("leaves_depot_s", "f8"),  # when its bus pulls out, if it is its block's first; or NaN
        ("back_s", "f8"),  # when its bus is in the depot after it; or NaN
        ("leaves_again_s", "f8"),  # when its bus then pulls out for the onward trip; or NaN
    ],
    align=True,
)
USUAL_MARGIN_S, MARGIN_VARIANCE = 180.0, 100.0**2  # how early a rider who plans comes
RARE_SHARE = 0.01  # a kind of driver that is rarer than this is not worth the time to cost
RULE_WALLS = 100  # a broken rule costs this many times an overdrawn budget, which may be on the way to a better plan


class Prices(NamedTuple):
    """What things cost, in seconds of felt time; and the definitions and limits that they rest on."""

    wait_weight: float  # for each second at a stop
    early_s: float  # a departure is on time if it is at most this early
    late_s: float  # and at most this late
    early: float  # for each departure from a timepoint that is earlier
    late: float  # and for each that is later
    irregular: float  # for each trip that no longer comes again at the same minute, and each uneven headway
    moved: float  # for each trip that is not the starting plan's
    bus_second: float  # for each second that a bus is out
    wall: float  # for each second by which a limit is exceeded
    fleet: float  # the limits: on buses,
    bus_s: float  # on their time out,
    service_s: float  # on their time in service,
    most_irregular: float = np.inf  # on irregular trips,
    most_uneven: float = np.inf  # and on uneven headways


class BusTime(NamedTuple):
    """When a bus is somewhere, as a random time."""

    mean_s: float
    variance: float
    pace_covariance: float  # with its trip's own pace
    lasting_covariance: float  # with the pace that lasts through its block


@inner_kernel
def chance_over(mean: float, variance: float) -> float:
    """Return the chance that a random time is over 0, by a logistic curve: delays have longer tails than a Gaussian."""
    return 1 / (1 + math.exp(min(-1.75 * mean / math.sqrt(variance), 30.0)))


@inner_kernel
def forecast(trips: Records, points: Records, offsets_s: Floats, habits: Habits, prices: Prices, number: int) -> None:
    """Work out one trip's published times, its real ones, and its cost, given the trip before it in its block.

    The results go into its records. Its cost leaves out what the `flows` count: headways, and changes of bus.

    Args:
        trips: A `TRIP` for each.
        points: A `POINT` for each [trip, timepoint].
        offsets_s: [period, timepoint]: the published time since the start.
        number: The trip's.
    """
    trip, its_points = trips[number], points[number]
    cost = _publish(trips, points, offsets_s, prices, number)
    _count_bus_time(trips, its_points[trip.last].due_s, number)
    if trip.stays_out:
        stand_s = trips[trip.onward].start_s - its_points[trip.last].due_s
        cost += prices.wall * max(stand_s - trip.longest_stand_s, 0.0)
    is_irregular = trip.hour_later >= 0 and trips[trip.hour_later].start_s != trip.start_s + 3600
    trip.irregular = is_irregular and trip.is_learned
    trip.uneven = _is_uneven(trips, number)
    if trip.previous >= 0:
        gap_s = trip.start_s - trips[trip.previous].start_s
        outside_limits_s = max(gap_s - trip.longest_gap_s, 0.0) + max(trip.shortest_gap_s - gap_s, 0.0)
        cost += RULE_WALLS * prices.wall * outside_limits_s

    going_on = waiting = _real_start(trips, points, habits, number)  # for each kind of driver
    waits = trip.wait_share
    for place in range(trip.last):
        point = its_points[place]
        is_held = place > 0 and point.holds
        if is_held and waits > RARE_SHARE:
            ready_s, waiting = waiting.mean_s, _held_until(waiting, point.due_s)
            cost += waits * point.through * (waiting.mean_s - ready_s)
        if waits > RARE_SHARE:
            cost += waits * _departure_cost(point, waiting, trip.gap_s, prices, place > 0 and not is_held)
        if waits < 1 - RARE_SHARE:
            cost += (1 - waits) * _departure_cost(point, going_on, trip.gap_s, prices, place > 0)
        point.mean_s, point.variance = _mixed(waiting, going_on, waits)
        # Those who plan wait out the lateness, and those who just come lose by uneven gaps.
        waited_s = point.timed * (point.mean_s - point.due_s) + point.untimed * point.variance / trip.gap_s
        cost += prices.wait_weight * waited_s
        going_on, waiting = _driven_on(going_on, point, habits), _driven_on(waiting, point, habits)
    its_points[trip.last].mean_s, its_points[trip.last].variance = _mixed(waiting, going_on, waits)
    trip.lasting_covariance = waits * waiting.lasting_covariance + (1 - waits) * going_on.lasting_covariance
    trip.cost = cost + prices.irregular * (is_irregular + trip.uneven)


@inner_kernel
def _is_uneven(trips: Records, number: int) -> bool:
    """Return whether the headway before a trip differs from the one before that, and from the one after."""
    trip = trips[number]
    if trip.left_before < 0 or trip.left_after < 0 or trips[trip.left_before].left_before < 0:
        return False
    before = trips[trip.left_before]
    headway_s = trip.start_s - before.start_s
    earlier_s, later_s = (
        before.start_s - trips[before.left_before].start_s,
        trips[trip.left_after].start_s - trip.start_s,
    )
    return bool(headway_s <= HOUR_S and min(abs(headway_s - earlier_s), abs(headway_s - later_s)) > EVEN_WITHIN_S)


@inner_kernel
def _departure_cost(point: Any, bus: BusTime, gap_s: float, prices: Prices, may_be_early: bool) -> float:
    """Return the charges for leaving a `POINT` late or early, and the wait of the riders whom an early bus misses."""
    cost = prices.late * chance_over(bus.mean_s - point.due_s - prices.late_s, bus.variance)
    if may_be_early:
        cost += prices.early * chance_over(point.due_s - prices.early_s - bus.mean_s, bus.variance)
        gone_chance = chance_over(point.due_s - USUAL_MARGIN_S - bus.mean_s, bus.variance + MARGIN_VARIANCE)
        cost += prices.wait_weight * point.timed * gone_chance * gap_s
    return float(cost)


@inner_kernel
def _held_until(bus: BusTime, due_s: float) -> BusTime:
    """Return when a bus leaves that waits for its published time."""
    mean_s, variance, unheld_chance = _later_of(bus.mean_s, bus.variance, due_s, 0.0)
    return BusTime(mean_s, variance, unheld_chance * bus.pace_covariance, unheld_chance * bus.lasting_covariance)


@inner_kernel
def _driven_on(bus: BusTime, point: Any, habits: Habits) -> BusTime:
    """Return when a bus that leaves a `POINT` is ready to leave the next."""
    run_s, growth = point.run_s, 1 + habits.delay_growth * point.run_s / 3600
    pace_covariance, lasting_covariance = growth * bus.pace_covariance, growth * bus.lasting_covariance
    paced_variance = (habits.pace_sd**2 + habits.block_pace_sd**2) * run_s**2
    paced_variance += 2 * (pace_covariance + lasting_covariance) * run_s
    return BusTime(
        bus.mean_s + run_s,
        growth**2 * bus.variance + point.run_variance + paced_variance,
        pace_covariance + habits.pace_sd**2 * run_s,
        lasting_covariance + habits.block_pace_sd**2 * run_s,
    )


@inner_kernel
def _mixed(one: BusTime, other: BusTime, share: float) -> tuple[float, float]:
    """Return the mean and variance of a time that is the first with this chance, and otherwise the second."""
    apart_s = one.mean_s - other.mean_s
    variance = share * one.variance + (1 - share) * (other.variance + share * apart_s**2)
    return other.mean_s + share * apart_s, variance


@inner_kernel
def _real_start(trips: Records, points: Records, habits: Habits, number: int) -> BusTime:
    """Return when a trip starts: after its usual delay, or when its bus is ready if that is later."""
    trip = trips[number]
    mean_s, variance, lasting_covariance = trip.start_s + trip.start_delay_s, trip.start_variance, 0.0
    if trip.may_be_held_up:
        before = trips[trip.before]
        end = points[trip.before, before.last]
        layover_s = max(trip.start_s - end.due_s - before.deadhead_s, 0.0)
        turn_s = before.deadhead_s + min(habits.turn_s, layover_s)
        mean_s, variance, held_up_chance = _later_of(end.mean_s + turn_s, end.variance, mean_s, variance)
        lasting_covariance = held_up_chance * before.lasting_covariance
    return BusTime(mean_s + trip.delay_s, variance, 0.0, lasting_covariance)


@inner_kernel
def _later_of(mean: float, variance: float, other: float, other_variance: float) -> tuple[float, float, float]:
    """Return the mean and variance of the later of two independent Gaussian times, and the chance that it is the first.

    These are Clark's formulas, with times measured from the second one's mean.
    """
    spread, ahead = math.sqrt(variance + other_variance) + 1e-9, mean - other
    first_chance = (1 + math.erf(ahead / spread / math.sqrt(2))) / 2
    density = spread * math.exp(-((ahead / spread) ** 2) / 2) / math.sqrt(2 * math.pi)
    first_moment = ahead * first_chance + density
    second_moment = (ahead**2 + variance) * first_chance + other_variance * (1 - first_chance) + ahead * density
    return other + first_moment, max(second_moment - first_moment**2, 1.0), first_chance


@inner_kernel
def _publish(trips: Records, points: Records, offsets_s: Floats, prices: Prices, number: int) -> float:
    """Set a trip's published times: its period's, with each segment's within its limits.

    If its bus's next trip needs that, it ends sooner, and its last segments are shortened as far as they can be.

    Returns:
        The charges for that, for any time beyond the limits, and for differing from the starting plan.
    """
    trip, its_points, period_s = trips[number], points[number], offsets_s[trips[number].period]
    if trip.is_fixed:
        for place in range(trip.last + 1):
            its_points[place].due_s = trip.start_s + period_s[place]
        end_s = its_points[trip.last].due_s
        return float(RULE_WALLS * prices.wall * max(end_s - _latest_end_s(trips, number, end_s), 0.0))

    its_points[0].due_s, beyond_limits_s = trip.start_s, 0.0
    for place in range(trip.last):
        point, wanted_s = its_points[place], period_s[place + 1] - period_s[place]
        given_s = min(max(wanted_s, point.least_s), point.most_s)
        its_points[place + 1].due_s, beyond_limits_s = point.due_s + given_s, beyond_limits_s + abs(wanted_s - given_s)
    end = its_points[trip.last]
    wanted_end_s = end.kept_s if _is_as_kept(its_points, trip.last) else end.due_s
    end.due_s = min(wanted_end_s, 60 * np.floor(_latest_end_s(trips, number, wanted_end_s) / 60))
    for place in range(trip.last - 1, 0, -1):
        its_points[place].due_s = min(its_points[place].due_s, its_points[place + 1].due_s - its_points[place].least_s)
    impossible_s = max(trip.start_s + its_points[0].least_s - its_points[1].due_s, 0.0)

    # Twice the price of the time, so that hurrying a trip's end never passes for a saving.
    cost = 2 * prices.bus_second * (wanted_end_s - end.due_s) + prices.moved * (not _is_as_kept(its_points, trip.last))
    return float(cost + prices.wall * (beyond_limits_s + RULE_WALLS * impossible_s))


@inner_kernel
def _is_as_kept(its_points: Records, last: int) -> bool:
    """Return whether a trip leaves each of its timepoints when the starting plan's does."""
    is_same = True
    for place in range(last):
        is_same &= its_points[place].due_s == its_points[place].kept_s
    return is_same


@inner_kernel
def _latest_end_s(trips: Records, number: int, wanted_end_s: float) -> float:
    """Return the latest time at which a trip may be published to end, for what its bus does next."""
    trip = trips[number]
    onward_s = trips[trip.onward].start_s if trip.onward >= 0 else np.inf
    latest_s = min(trip.latest_end_s, onward_s - trip.least_stand_s)
    pulls_in = onward_s - wanted_end_s > trip.longest_stand_s
    return float(min(latest_s, trip.start_s + trip.longest_pull_in_s) if pulls_in else latest_s)


@inner_kernel
def _count_bus_time(trips: Records, end_s: float, number: int) -> None:
    """Set a trip's depot times, and its share of its bus's day: itself, the turn after it, and a first pull-out."""
    trip = trips[number]
    trip.leaves_depot_s = trip.start_s - trip.out_s if trip.before < 0 else np.nan
    trip.back_s, trip.leaves_again_s = end_s + trip.in_s, np.nan
    trip.service_s = end_s - trip.start_s
    trip.bus_s = trip.service_s + trip.in_s + trip.out_s * (trip.before < 0)
    if trip.onward >= 0:
        onward = trips[trip.onward]
        if onward.start_s - end_s > trip.longest_stand_s:
            trip.leaves_again_s = onward.start_s - onward.out_s
            trip.bus_s += onward.out_s
        else:
            trip.back_s = np.nan
            trip.bus_s += onward.start_s - end_s - trip.in_s
