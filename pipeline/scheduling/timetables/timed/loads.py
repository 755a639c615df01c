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
from pipeline.scheduling.timetables.timed.forecast import POINT
from pipeline.scheduling.timetables.timed.timepoints import Timepoints

BIN_S, BINS = 1800, 72
SMOOTHING_BINS = 1.5  # wider is steadier, and blunts the peaks


class Rates(NamedTuple):
    """A day's riders. The first four arrays are [call, half hour in which their trip starts], smoothed."""

    ons: Floats
    offs: Floats
    timed: Floats  # of the ons, those who begin a journey by the timetable
    untimed: Floats  # and those who begin one by just coming
    dwelling_share: Floats  # [pattern]: of its riders, those who lengthen a dwell


def rates_of(model: LearnedModel, today: Evaluation) -> Rates:
    """Count the riders of an average day, by the buses that they take when today's timetable is simulated."""
    rows: list[list[Ints]] = [[], [], [], [], []]  # of today's timetable: one for each rider of each kind
    for (journeys, _), driven in zip(model.days, today.samples.driven, strict=True):
        day, plans = driven.first_day, driven.intentions.plans
        first_on = day.on[journeys.first_leg[:-1]]
        for of_kind, new_rows in zip(
            rows, (day.on, day.off, first_on[plans], first_on[~plans], day.on[journeys.dwells]), strict=True
        ):
            of_kind.append(new_rows[new_rows >= 0])
    network, service = model.network, today.service
    call, start_s = service.trips.calls(network.first_call), service.trips.departure_s[service.trip]
    *kinds, dwelling = map(np.concatenate, rows)
    ons, offs, timed, untimed = (
        _smoothed_counts(call[of_kind], start_s[of_kind], len(network.stop), 1 / model.day_count) for of_kind in kinds
    )
    riders, dwellers = (
        np.bincount(network.call_pattern[call[on]], minlength=network.patterns.height) for on in (kinds[0], dwelling)
    )
    return Rates(ons, offs, timed, untimed, dwellers / np.maximum(riders, 1))


def _half_hour(time_s: Ints) -> Ints:
    return np.clip(time_s // BIN_S, 0, BINS - 1)


def _smoothed_counts(group: Ints, start_s: Ints, groups: int, weight: float = 1.0) -> Floats:
    """Return [group, half hour]: how many of these items it has, each at `weight`, smoothed with a Gaussian."""
    counts = np.bincount(group * BINS + _half_hour(start_s), minlength=groups * BINS).reshape(groups, BINS) * weight
    return np.asarray(gaussian_filter1d(counts, SMOOTHING_BINS, axis=1, mode="constant"))


def expect_loads(
    rates: Rates, driving: Driving, timepoints: Timepoints, pattern: Ints, start_s: Ints
) -> tuple[Records, Floats]:
    """Share the riders among a timetable's trips, and work out how long each segment takes with them.

    Args:
        pattern: By trip.
        start_s: By trip.

    Returns:
        A `POINT` for each [trip, timepoint], with its riders and running times filled in; and each trip's peak load.
    """
    points, half_hour = np.zeros((len(pattern), timepoints.call.shape[1]), POINT), _half_hour(start_s)
    share = 1 / _smoothed_counts(pattern, start_s, len(timepoints.last))[pattern, half_hour]
    return points, _fill_points(rates, driving, timepoints, pattern, start_s, half_hour, share, points)


@kernel
def _fill_points(
    rates: Rates,
    driving: Driving,
    timepoints: Timepoints,
    pattern: Ints,
    start_s: Ints,
    half_hour: Ints,
    share: Floats,
    points: Records,
) -> Floats:
    """Walk each trip from stop to stop, adding its riders and times to its segments. Return each trip's peak load.

    A segment runs from leaving one timepoint to being ready to leave the next. Riders come as Poisson counts. `share`
    is, by trip, its share of the riders of its pattern's half hour.
    """
    habits, peak_load = driving.habits, np.zeros(len(pattern))
    for trip in range(len(pattern)):
        now_s, load, when, last = float(start_s[trip]), 0.0, half_hour[trip], timepoints.last[pattern[trip]]
        for place in range(last + 1):
            points[trip, place].holds = timepoints.holds[pattern[trip], place]
        last_call = timepoints.call[pattern[trip], last]
        for call in range(timepoints.call[pattern[trip], 0], last_call):
            point, link = points[trip, timepoints.segment[call]], driving.moving.link[call]
            load -= share[trip] * rates.offs[call, when]
            if timepoints.share[call] == 0:
                point.through = max(load, 0.0)
            load += share[trip] * rates.ons[call, when]
            peak_load[trip] = max(peak_load[trip], load)
            point.timed += share[trip] * rates.timed[call, when]
            point.untimed += share[trip] * rates.untimed[call, when]

            taken_s = at_time(driving.moving.seconds[link], now_s)
            point.run_variance += (driving.link_cv[link] * taken_s) ** 2
            if call + 1 < last_call:  # the dwell at the next stop
                dwelling = share[trip] * rates.dwelling_share[pattern[trip]]
                ons, offs = dwelling * rates.ons[call + 1, when], dwelling * rates.offs[call + 1, when]
                stop_chance = 1 - math.exp(-ons - offs)
                taken_s += habits.stop_s * stop_chance + habits.board_s * ons + habits.alight_s * offs
                point.run_variance += habits.stop_s**2 * stop_chance * (1 - stop_chance) + habits.board_s**2 * ons
            point.run_s += taken_s
            now_s += taken_s
    return peak_load
