"""How many riders each trip can expect at each stop, and how long each of its segments then takes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pipeline.foundation.arrays import Floats, Ints, Records, kernel
from pipeline.network.driving import Driving
from pipeline.network.links import at_time
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.model import LearnedModel
from pipeline.scheduling.timetables.timed.timepoints import Timepoints

BIN_S, BINS = 1800, 72
SMOOTHING_BINS = 1.5  # wider is steadier, and blunts the peaks


class Rates(NamedTuple):
    """A day's riders by call, and by the half hour in which their trip starts."""

    ons: Floats
    offs: Floats
    timed: Floats  # of the ons, those who begin a journey by the timetable
    untimed: Floats  # and those who begin one by just coming


def _smoothed(group: Ints, start_s: Ints, groups: int, weight: float = 1.0) -> Floats:
    cell = group * BINS + np.clip(start_s // BIN_S, 0, BINS - 1)
    counts = np.bincount(cell, minlength=groups * BINS).reshape(groups, BINS) * weight
    return np.asarray(gaussian_filter1d(counts, SMOOTHING_BINS, axis=1, mode="constant"))


def rates_of(model: LearnedModel, today: Evaluation) -> Rates:
    """From the buses that riders take when today's timetable is simulated."""
    rows: list[list[Ints]] = [[] for _ in Rates._fields]
    for (journeys, _), driven in zip(model.days, today.samples.driven, strict=True):
        day, plans = driven.first_day, driven.intentions.plans
        first_on = day.on[journeys.first_leg[:-1]]
        for kind, own in zip(rows, (day.on, day.off, first_on[plans], first_on[~plans]), strict=True):
            kind.append(own[own >= 0])
    network, service, weight = model.network, today.service, 1 / model.day_count
    call, start_s = service.trips.calls(network.first_call), service.trips.departure_s[service.trip]
    return Rates._make(
        _smoothed(call[own], start_s[own], len(network.stop), weight) for own in map(np.concatenate, rows)
    )


def expect_loads(
    rates: Rates, driving: Driving, timepoints: Timepoints, pattern: Ints, start_s: Ints, points: Records
) -> Floats:
    """Share the riders among these trips. Fills in their `points`, and returns each one's peak load."""
    half_hour = np.clip(start_s // BIN_S, 0, BINS - 1)
    share = 1 / _smoothed(pattern, start_s, len(timepoints.last))[pattern, half_hour]
    return _expect(rates, driving, timepoints, pattern, start_s, half_hour, share, points)


@kernel
def _expect(
    rates: Rates,
    driving: Driving,
    timepoints: Timepoints,
    pattern: Ints,
    start_s: Ints,
    half_hour: Ints,
    share: Floats,
    points: Records,
) -> Floats:
    """A segment runs from leaving one timepoint to being ready to leave the next. Riders come as Poisson counts."""
    habits, peak_load = driving.habits, np.zeros(len(pattern))
    for trip, own in enumerate(pattern):
        now_s, load, time, last = float(start_s[trip]), 0.0, half_hour[trip], timepoints.last[own]
        for place in range(last + 1):
            points[trip, place].holds = timepoints.holds[own, place]
        for call in range(timepoints.call[own, 0], timepoints.call[own, last]):
            point, link = points[trip, timepoints.segment[call]], driving.moving.link[call]
            load -= share[trip] * rates.offs[call, time]
            if timepoints.share[call] == 0:
                point.through = max(load, 0.0)
            load += share[trip] * rates.ons[call, time]
            peak_load[trip] = max(peak_load[trip], load)
            point.timed += share[trip] * rates.timed[call, time]
            point.untimed += share[trip] * rates.untimed[call, time]
            taken_s = at_time(driving.moving.seconds[link], now_s)
            point.run_variance += (driving.link_cv[link] * taken_s) ** 2
            if call + 1 < timepoints.call[own, last]:
                ons, offs = share[trip] * rates.ons[call + 1, time], share[trip] * rates.offs[call + 1, time]
                stops = 1 - math.exp(-ons - offs)
                taken_s += habits.stop_s * stops + habits.board_s * ons + habits.alight_s * offs
                point.run_variance += habits.stop_s**2 * stops * (1 - stops) + habits.board_s**2 * ons
            point.run_s += taken_s
            now_s += taken_s
    return peak_load
