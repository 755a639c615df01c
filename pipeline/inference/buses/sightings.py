"""Times each bus's visits from its riders' taps, and estimates the times of the visits that have none."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts, inner_kernel, kernel, owners, ranges
from pipeline.inference.buses.motion import Motion, implied_departure, predict_departure
from pipeline.inference.buses.rides import Rides
from pipeline.inference.buses.tracking import RidesOnBuses
from pipeline.inference.running_times.stretches import SAME_VISIT_S, Stretches
from pipeline.network.links import at_time
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

MOST_BOARDING_LAG_S = 60  # a visit whose tap-ins are further than this from its tap-outs counts as only this far
PRIOR_LAG_VISITS = 10  # the mean lag is shrunk as if this many more visits had shown none
ARRIVAL_ITERATIONS = 4  # running times change slowly through the day, so a few steps settle an arrival


@dataclass(frozen=True, eq=False)
class Sightings:
    """The day's buses, with the visits at which they were seen. Visits lie end to end, bus by bus."""

    pattern: Ints  # [bus]: its pattern
    first_visit: Ints  # [bus + 1]: where its visits begin
    call: Ints  # [visit]: its call
    taps: Ints  # [visit]: the number of taps that time it; 1 if positions do
    time_s: Floats  # [visit]: when the bus came, or left if it is the first stop; meaningless where `taps` is 0
    boarded: Ints  # [ride]: the visit at which it began
    alighted: Ints  # [ride]: the visit at which it ended; -1 if that is not known

    def stretches(self) -> Stretches:
        """Return each bus's runs from one visit with taps to its next."""
        seen = np.flatnonzero(self.taps)
        is_same_bus = np.diff(owners(self.first_visit)[seen]) == 0
        start, end = seen[:-1][is_same_bus], seen[1:][is_same_bus]
        return Stretches(self.call[start], self.call[end], self.time_s[start], self.time_s[end])


class VisitTaps(NamedTuple):
    """Some of the day's tap-ins, or some of its tap-outs."""

    visit: Ints  # [tap]: the visit at which it was made
    time_s: Ints  # [tap]: its time


def sight_buses(
    rides: Rides, network: Network, on_buses: RidesOnBuses, has_good_tap_out: Bools, may_wait: Bools
) -> Sightings:
    """Lay out the visits of each bus, and time each visit by the mean of its taps.

    Args:
        on_buses: The bus of each ride. Every ride must have one.
        has_good_tap_out: [ride]: whether the time of its tap-out may be used.
        may_wait: [call]: whether a bus may stand there until its published time.
    """
    first_call = network.first_call[on_buses.pattern]
    call_count = np.diff(network.first_call)[on_buses.pattern]
    first_visit = firsts(call_count)
    visit_count = int(first_visit[-1])
    call_to_visit = (first_visit[:-1] - first_call)[on_buses.bus]
    boarded = on_buses.board + call_to_visit
    alighted = np.where(on_buses.alight >= 0, on_buses.alight + call_to_visit, -1)

    is_usable = has_good_tap_out & (alighted >= 0)
    tap_outs = VisitTaps(alighted[is_usable], rides.alight_s[is_usable])
    tap_ins = VisitTaps(boarded, rides.board_s)
    # Riders may board all through a layover, so only the last of them tell when the bus left its first stop.
    # Where it may wait on the way, only the first of them tell when it came.
    is_among_last = rides.board_s >= _last_tap_s(tap_ins, visit_count)[boarded] - SAME_VISIT_S - rides.resolution_s
    is_among_first = rides.board_s <= _first_tap_s(tap_ins, tap_outs, visit_count)[boarded] + SAME_VISIT_S
    at_first_stop = on_buses.board == first_call[on_buses.bus]
    is_timely = np.where(at_first_stop, is_among_last, is_among_first | ~may_wait[on_buses.board])
    taps, time_s = _mean_tap_times(VisitTaps(boarded[is_timely], rides.board_s[is_timely]), tap_outs, visit_count)
    return Sightings(on_buses.pattern, first_visit, ranges(first_call, call_count), taps, time_s, boarded, alighted)


def _last_tap_s(taps: VisitTaps, visit_count: int) -> Ints:
    """Return the time of each visit's last tap, or 0 if it has none."""
    last_s = np.zeros(visit_count, np.int64)
    np.maximum.at(last_s, taps.visit, taps.time_s)
    return last_s


def _first_tap_s(tap_ins: VisitTaps, tap_outs: VisitTaps, visit_count: int) -> Ints:
    """Return the time of each visit's first tap of either kind, or a huge time if it has none."""
    first_s = np.full(visit_count, np.iinfo(np.int32).max)
    for taps in (tap_ins, tap_outs):
        np.minimum.at(first_s, taps.visit, taps.time_s)
    return first_s


def _mean_tap_times(tap_ins: VisitTaps, tap_outs: VisitTaps, visit_count: int) -> tuple[Ints, Floats]:
    """Return each visit's number of taps, and their mean time.

    Riders tap out as the doors open, and tap in a little later, so the day's mean lag is taken off the tap-ins.
    """
    ons = np.bincount(tap_ins.visit, minlength=visit_count)
    offs = np.bincount(tap_outs.visit, minlength=visit_count)
    on_total_s = np.bincount(tap_ins.visit, tap_ins.time_s, visit_count)
    off_total_s = np.bincount(tap_outs.visit, tap_outs.time_s, visit_count)
    has_both = (ons > 0) & (offs > 0)
    lags_s = on_total_s[has_both] / ons[has_both] - off_total_s[has_both] / offs[has_both]
    lag_s = np.clip(lags_s, -MOST_BOARDING_LAG_S, MOST_BOARDING_LAG_S).sum() / (has_both.sum() + PRIOR_LAG_VISITS)
    return ons + offs, (on_total_s - lag_s * ons + off_total_s) / np.maximum(ons + offs, 1)


def complete_trips(seen: Sightings, motion: Motion) -> tuple[Timetable, Floats]:
    """Give each bus a time at every stop, whether or not it was seen there.

    Returns:
        The buses as a timetable, whose times are indexed by visit; and [visit]: the time's standard deviation, in
        seconds.
    """
    times_s, time_sd_s = _fill_in_times(motion, seen.pattern, seen.first_visit, seen.taps, seen.time_s)
    no_source_trip = np.full(len(seen.pattern), -1)
    return Timetable(seen.pattern, no_source_trip, seen.first_visit, times_s), time_sd_s


@kernel
def _fill_in_times(motion: Motion, pattern: Ints, first_visit: Ints, taps: Ints, seen_s: Floats) -> tuple[Ints, Floats]:
    """Return each visit's time and its standard deviation. The arrays are the fields of `Sightings`.

    A visit with no taps is timed from the nearest visits that have some. No time is before the one at the stop before.
    """
    times_s = np.empty(len(taps), np.int64)
    time_sd_s = np.empty(len(taps))
    for bus in range(len(pattern)):
        start, end = first_visit[bus], first_visit[bus + 1]
        first_call = motion.first_call[pattern[bus]]
        bus_taps = taps[start:end].astype(np.int32)  # as in clustering, so that the prediction is compiled once
        total_s = np.zeros(end - start)
        for position in range(end - start):
            departure_s = implied_departure(motion, first_call + position, seen_s[start + position])
            total_s[position] = bus_taps[position] * departure_s
        latest_s = 0.0
        for position in range(end - start):
            visit = start + position
            departure_s, variance = predict_departure(motion, pattern[bus], bus_taps, total_s, position)
            time_s = seen_s[visit] if bus_taps[position] else _arrival_s(motion, first_call + position, departure_s)
            latest_s = max(latest_s, time_s)
            times_s[visit] = round(latest_s)
            time_sd_s[visit] = np.sqrt(variance)
    return times_s, time_sd_s


@inner_kernel
def _arrival_s(motion: Motion, call: int, departure_s: float) -> float:
    """Return when a bus with this implied departure is at a call: the fixed point of t = departure + reach(t)."""
    time_s: float = departure_s + motion.mean_reach_s[call]
    for _ in range(ARRIVAL_ITERATIONS):
        time_s = departure_s + at_time(motion.reach_s[call], time_s)
    return time_s
