"""Corrects a learned model's moving times until today's timetable is simulated about as late as it really runs.

Links are fitted one by one, and their errors add up along a trip and through a block. A few slow drivers, a layover
that was recorded as driving, or a street that routes use differently can leave a timepoint minutes out. A plan would
then move it for nothing. So the simulated lateness of each timepoint is checked against two other things that are
known. The agency's own times are seldom far wrong, which counts most where few buses were recorded. And the buses that
were recorded there were as late as they were. How widely buses vary about that is corrected too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, integers, sums_by
from pipeline.network.driving import Driving
from pipeline.network.links import QUARTER_S, QUARTERS, within_hours
from pipeline.scheduling.model import LearnedModel
from pipeline.scheduling.samples import means_along
from pipeline.scheduling.self_check import drive_today, todays_turns

LEAST_DAYS = 3  # a network that is too large to replay this many has enough records to need no correcting
ROUNDS = 2  # a correction also changes how late the next trip starts, which the next round allows for
DRAWS = 12
LATENESS_RANGE_S = (-300, 600)  # beyond this a bus is not on time anyway, and would only add noise
NEAR_HOURS, WIDE_HOURS = 1.0, 2.0  # over which the simulation's lateness is averaged, and its error
ALIKE_BUSES = 2.5  # about this many records of a timepoint share a driver, and so count as one
PRIOR_RECORDS = 10.0  # an error is drawn toward 0, as if by this many more records
PACE_RANGE = (0.7, 1.4)  # of one round's correction to a segment
SPREAD_RANGE = (0.75, 1.25)  # and of its correction to the spread
PRIOR_SPREAD_RECORDS = 200  # that is drawn toward none, as if by this many more records
TENTHS = 10
LEAST_NOT_WAITING_SHARE = 0.1  # of drivers: with fewer who do not wait, no segment is worth correcting
OVERALL_PACE_SD = 0.01  # how far out all the fitted moving times together may be, as a share
LEAST_LATENESS_NOISE_S = 5.0  # of the network's mean lateness, however many records there are
ALIKE_RECORDS = 30  # about this many follow from one delay, and so count as one


class Corrections(NamedTuple):
    """What to multiply a fitted model of driving by."""

    pace: Floats  # [call, quarter hour]: the moving time to the next stop
    spread: float  # all that varies by chance


def find_corrections(model: LearnedModel) -> Corrections | None:
    """Return the corrections that a model needs, or None if there are too few records to say.

    Where drivers wait for their time, a timepoint's lateness says little of the segment before it. So segments are
    corrected in proportion to the share who do not wait. For the rest, only the pace of the whole network is.
    """
    network, service, driving = model.network, model.published, model.road.driving
    never_waits = 1 - driving.wait_share * (np.bincount(network.call_pattern, driving.holds) > 0)
    not_waiting_share = never_waits[service.trips.pattern].mean()
    if len(model.recorded) < min(LEAST_DAYS, len(driving.day_paces)):
        return None
    call = service.trips.calls(network.first_call)
    cell = call * QUARTERS + integers(np.clip(service.leaves_s // QUARTER_S, 0, QUARTERS - 1))
    is_timepoint = 2 * np.bincount(call, service.is_timepoint, len(network.stop)) >= np.bincount(
        call, None, len(network.stop)
    )
    is_timepoint[network.first_call[:-1]] = False  # nothing before it can be corrected

    corrections = Corrections(np.ones((len(network.stop), QUARTERS)), 1.0)
    seen_s = _recorded_lateness_s(model) + np.where(is_timepoint[call], 0, np.nan)  # [day, row]
    if not np.isfinite(seen_s).any():
        return None
    for number in range(ROUNDS if not_waiting_share >= LEAST_NOT_WAITING_SHARE else 0):
        late_s = _simulated_lateness_s(model, corrections)  # [draw, row]
        total_s, count = _near_sums(cell, means_along(late_s, 0), len(network.stop), NEAR_HOURS)
        simulated_s = total_s / np.maximum(count, 1e-9)
        if not number:
            wanted_s = _likeliest_lateness_s(model, simulated_s, seen_s, cell)
        error_s = (wanted_s - simulated_s) * never_waits[network.call_pattern, None]
        wider = _spread_ratio(seen_s - wanted_s.ravel()[cell], late_s - simulated_s.ravel()[cell])
        corrections = Corrections(
            pace=corrections.pace * _segment_paces(corrected(driving, corrections), is_timepoint, error_s),
            spread=corrections.spread * wider**not_waiting_share,
        )
    overall = _overall_pace(model, corrections, seen_s) ** (1 - not_waiting_share)
    return corrections._replace(pace=overall * corrections.pace)


def _overall_pace(model: LearnedModel, corrections: Corrections, seen_s: Floats) -> float:
    """Return the factor on all moving times that makes simulated buses as late as the recorded ones, on average.

    It is one step of Newton's method, drawn toward 1 where lateness hardly depends on the pace. Where blocks have no
    recovery, a hundredth on every link adds up to minutes.

    Args:
        seen_s: [day, row].
    """
    day, row = np.nonzero(np.isfinite(seen_s))
    slower = corrections._replace(pace=(1 + OVERALL_PACE_SD) * corrections.pace)
    late_s, if_slower_s = (
        np.nanmean(means_along(_simulated_lateness_s(model, tried), 0)[row]) for tried in (corrections, slower)
    )
    slope_s, error_s = if_slower_s - late_s, seen_s[day, row].mean() - late_s
    noise_s = np.hypot(LEAST_LATENESS_NOISE_S, seen_s[day, row].std() * (ALIKE_RECORDS / len(row)) ** 0.5)
    return float(1 + OVERALL_PACE_SD * np.clip(slope_s * error_s / (slope_s**2 + noise_s**2), -3, 3))


def corrected(driving: Driving, corrections: Corrections | None) -> Driving:
    """Return a model of driving with any corrections made. Each call then has a link of its own."""
    if corrections is None:
        return driving
    (pace, spread), link, habits = corrections, driving.moving.link, driving.habits
    usual_delay_s = driving.start_delays_s.mean(axis=2, keepdims=True)
    return driving._replace(
        moving=driving.moving._replace(
            link=np.where(link >= 0, np.arange(len(link)), -1), seconds=driving.moving.seconds[link] * pace
        ),
        link_cv=spread * driving.link_cv[link],
        start_delays_s=usual_delay_s + spread * (driving.start_delays_s - usual_delay_s),
        habits=habits._replace(pace_sd=spread * habits.pace_sd, block_pace_sd=spread * habits.block_pace_sd),
    )


def _spread_ratio(seen_s: Floats, simulated_s: Floats) -> float:
    """Return how many times as widely real buses vary as simulated ones at the same rows, by the interquartile range.

    The arrays are [day, row] and [draw, row], and have each bus's lateness less what is usual there.
    """
    day, row = np.nonzero(np.isfinite(seen_s))
    seen, simulated = (np.ptp(np.nanquantile(side, [0.25, 0.75])) for side in (seen_s[day, row], simulated_s[:, row]))
    trust = len(row) / (len(row) + PRIOR_SPREAD_RECORDS)
    return float(np.clip(seen / simulated, *SPREAD_RANGE) ** trust) if simulated > 0 else 1.0


def _near_sums(cell: Ints, values: Floats, calls: int, hours: float) -> tuple[Floats, Floats]:
    """Return [call, quarter hour]: the sum of the values near each, and their number. Both arrays are by row."""
    is_known = np.isfinite(values)
    total, count = (
        sums_by(cell[is_known], part, calls * QUARTERS) for part in (values[is_known], is_known[is_known] * 1.0)
    )
    return within_hours(total.reshape(calls, -1), hours), within_hours(count.reshape(calls, -1), hours)


def _simulated_lateness_s(model: LearnedModel, corrections: Corrections) -> Floats:
    """Return [draw, row]: how late today's buses are in the simulation of the recorded days."""
    driving = corrected(model.road.driving, corrections)
    road = replace(model.road, driving=driving._replace(day_paces=driving.day_paces[: len(model.recorded)]))
    draws = range(DRAWS + -DRAWS % len(model.recorded))
    return drive_today(replace(model, road=road), model.days[0].journeys, draws).late_s.clip(*LATENESS_RANGE_S)


def _likeliest_lateness_s(model: LearnedModel, simulated_s: Floats, seen_s: Floats, cell: Ints) -> Floats:
    """Return [call, quarter hour]: the best estimate of how late today's buses are, by empirical Bayes.

    Args:
        simulated_s: [call, quarter hour].
        seen_s: [day, row].
        cell: By row: its place in `simulated_s`, flattened.
    """
    network, calls = model.network, len(simulated_s)
    day, row = np.nonzero(np.isfinite(seen_s))
    seen_s, cell = seen_s[day, row], cell[row]

    # With nothing else known, a timepoint is as late as others that are as far along their trips.
    position = np.arange(calls) - network.first_call[network.call_pattern]
    tenth = TENTHS * position // np.diff(network.first_call)[network.call_pattern]
    record_tenth, expected_s = tenth[cell // QUARTERS], simulated_s.ravel()[cell]
    usual_s = (sums_by(record_tenth, expected_s, TENTHS) + expected_s.mean()) / (
        np.bincount(record_tenth, None, TENTHS) + 1
    )
    noise, signal = np.var(seen_s - expected_s), np.var(expected_s - usual_s[record_tenth])
    records = _near_sums(cell, seen_s, calls, NEAR_HOURS)[1] * len(model.road.driving.day_paces) / len(model.recorded)
    trust = records * signal / (records * signal + ALIKE_BUSES * noise + 1e-9)
    prior_s = usual_s[tenth, None] + trust * (simulated_s - usual_s[tenth, None])

    error_s, count = _near_sums(cell, seen_s - prior_s.ravel()[cell], calls, WIDE_HOURS)
    return np.asarray(prior_s + error_s / (count + PRIOR_RECORDS))


def _recorded_lateness_s(model: LearnedModel) -> Floats:
    """Return [day, row]: how late real buses are under today's timetable; NaN where none was measured."""
    service = model.published
    late_s = model.road.replay(service, *todays_turns(model), model.recorded).late_s
    last = service.trips.first_time[1:] - 1
    for number, day in enumerate(model.recorded):  # a last stop's own record may have been made in the layover
        late_s[number, last] -= day.left_s[last] - day.end_s
    return late_s.clip(*LATENESS_RANGE_S)


def _segment_paces(driving: Driving, is_timepoint: Bools, error_s: Floats) -> Floats:
    """Return [call, quarter hour]: the factors that make a bus later at each timepoint by its `error_s`."""
    first_call, moving_s = driving.moving.first_call, driving.moving.seconds * (driving.moving.link >= 0)[:, None]
    begins_segment = is_timepoint.copy()
    begins_segment[first_call[:-1]] = True
    start = np.flatnonzero(begins_segment)
    error_s = (error_s * is_timepoint[:, None])[start]
    added_s = np.diff(error_s, axis=0, append=error_s[-1:])
    pace = 1 + added_s / np.maximum(np.add.reduceat(moving_s, start), 1)
    return np.asarray(pace.clip(*PACE_RANGE)[np.cumsum(begins_segment) - 1])
