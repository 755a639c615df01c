"""Predicts how long buses take between their timed visits, given a model of how they are driven.

A "run" is one bus's way from a visit that taps or positions time to its next such visit. Its prediction adds up dwells,
holds and moving times. A "hold" is a wait for the published time: the bus leaves at the later of that time and a
Gaussian one, whose mean and variance are given by Clark's formula.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel
from pipeline.foundation.cores import in_parallel, in_parts
from pipeline.inference.running_times.stretches import MAD_TO_SD, OUTLIER_DEVIATIONS
from pipeline.network.driving import Driving
from pipeline.network.links import at_time

TIMING_VARIANCE = 8.0**2  # in s², of one visit's observed time
DRIFT = 6.0  # the variance, in s², that a bus gains for each second of moving; it only weighs runs against each other
LEAST_MOVING_S = 5.0  # a link that the feed times at 0 s must still take its share of an error
LEAST_VARIANCE = 1.0  # in s², of the time at which a bus leaves a hold
RUN_OUTLIER_DEVIATIONS = 1.5 * OUTLIER_DEVIATIONS  # lenient, since real delays have long tails

# The three terms of a dwell: a time for stopping at all, one for each boarding, and one for each alighting.
PER_STOP, PER_BOARDING, PER_ALIGHTING = range(3)
DWELL_TERMS = 3


class TiedVisits(NamedTuple):
    """Some days' stop visits, trip by trip. A trip that has a stop missing counts as two."""

    day: Ints  # [visit]: a number for its day, from 0
    bus: Ints  # [visit]: a number for its bus on that day
    trip: Ints  # [visit]: a number for its trip, which never falls
    call: Ints  # [visit]: its call
    is_timed: Bools  # [visit]: whether its time was itself recorded. Runs go from one such visit to the next.
    time_s: Floats  # [visit]: when the bus came, or left if it is the first stop
    due_s: Floats  # [visit]: its published departure
    wait_chance: Floats  # [visit]: the chance that its driver waits there if early
    boardings: Ints  # [visit]: the riders who got on
    alightings: Ints  # [visit]: the riders who got off


class PredictedRuns(NamedTuple):
    """How each run compares with its prediction."""

    start: Ints  # [run]: the visit at which it begins
    end: Ints  # [run]: the visit at which it ends
    error_s: Floats  # [run]: the observed time less the predicted
    variance: Floats  # [run]: that of the error, in s²
    dwell_slopes: Floats  # [run, dwell term]: how much the prediction grows for each second added to that term
    leverage_s: Floats  # [run]: the sum over its links of the moving time multiplied by the square of the influence


class PredictedVisits(NamedTuple):
    """What is predicted of each visit, and of the link that leaves it. All are NaN where that link is in no run."""

    dwell_s: Floats  # [visit]: the time for riders to get on and off
    hold_s: Floats  # [visit]: the expected wait for the published time
    leaves_s: Floats  # [visit]: the time of day at which the bus leaves
    moving_s: Floats  # [visit]: the time from then to the next stop
    influence: Floats  # [visit]: the chance that a change in `moving_s` reaches the run's end, hidden by no later hold


def predict_runs(driving: Driving, visits: TiedVisits) -> tuple[PredictedRuns, PredictedVisits]:
    """Predict each run from the time at which it began.

    Returns:
        The runs that are no outliers, and the predictions for the visits of all runs.
    """
    timed = np.flatnonzero(visits.is_timed)
    is_same_trip = np.diff(visits.trip[timed]) == 0
    start, end = timed[:-1][is_same_trip], timed[1:][is_same_trip]
    run_count = len(start)
    runs = PredictedRuns(
        start=start,
        end=end,
        error_s=np.empty(run_count),
        variance=np.empty(run_count),
        dwell_slopes=np.zeros((run_count, DWELL_TERMS)),
        leverage_s=np.zeros(run_count),
    )
    predicted = PredictedVisits(*np.full((len(PredictedVisits._fields), len(visits.call)), np.nan))

    def predict_part(part: slice) -> None:
        """Fill in a slice of the runs, and their visits."""
        part_runs = PredictedRuns._make(column[part] for column in runs)
        _drive_runs(driving, visits, part_runs, predicted)
        _trace_influences(visits, part_runs, predicted)

    in_parts(predict_part, run_count)
    return _without_outliers(runs, driving.moving.link[visits.call[start]]), predicted


def sum_over_runs(values: Floats, runs: PredictedRuns) -> Floats:
    """Return, for each run, the sum of these values over its visits, less its last. `values` is indexed by visit."""
    running_total = np.append(0, np.cumsum(np.nan_to_num(values)))
    return np.asarray(running_total[runs.end] - running_total[runs.start])


@inner_kernel
def _drive_runs(driving: Driving, visits: TiedVisits, runs: PredictedRuns, predicted: PredictedVisits) -> None:
    """Follow each run forward, and fill in `predicted` and the runs' errors and variances.

    At each visit, leaves = max(arrival + dwell, due) if the driver waits there, and next arrival = leaves + moving.
    `influence` is left as the chance that the bus is not held at that one visit, for `_trace_influences` to finish.
    """
    habits, moving = driving.habits, driving.moving
    for run in range(len(runs.start)):
        now_s = visits.time_s[runs.start[run]]
        variance = TIMING_VARIANCE
        for visit in range(runs.start[run], runs.end[run]):
            call = visits.call[visit]
            boardings, alightings = visits.boardings[visit], visits.alightings[visit]
            # A first stop's time is a departure, so its dwell is over.
            is_first_stop = call == 0 or moving.link[call - 1] < 0
            dwell_s = 0.0
            if boardings + alightings > 0 and not is_first_stop:
                dwell_s = habits.stop_s + habits.board_s * boardings + habits.alight_s * alightings
            now_s += dwell_s

            hold_s, chance_not_held, wait_chance = 0.0, 1.0, visits.wait_chance[visit]
            if wait_chance > 0:
                held_s, chance_late, held_variance = _expected_hold(now_s - visits.due_s[visit], variance)
                hold_s, chance_not_held = wait_chance * held_s, 1 - wait_chance * (1 - chance_late)
                variance += wait_chance * (held_variance - variance + (1 - wait_chance) * held_s**2)
                now_s += hold_s

            moving_s = max(at_time(moving.seconds[moving.link[call]], now_s), LEAST_MOVING_S)
            predicted.dwell_s[visit] = dwell_s
            predicted.hold_s[visit] = hold_s
            predicted.leaves_s[visit] = now_s
            predicted.moving_s[visit] = moving_s
            predicted.influence[visit] = chance_not_held
            now_s += moving_s
            variance += DRIFT * moving_s
        runs.error_s[run] = visits.time_s[runs.end[run]] - now_s
        runs.variance[run] = variance + TIMING_VARIANCE


@inner_kernel
def _expected_hold(late_s: float, variance: float) -> tuple[float, float, float]:
    """Apply Clark's formula to a bus that may not leave early, and whose lateness is Gaussian with these two moments.

    Returns:
        The expected hold in seconds, the chance that there is none, and the variance of the time at which it leaves.
    """
    sd_s = math.sqrt(variance)
    chance_late = (1 + math.erf(late_s / sd_s / math.sqrt(2))) / 2
    density_term_s = sd_s * math.exp(-(late_s**2) / variance / 2) / math.sqrt(2 * math.pi)
    # The first two moments of max(lateness, 0).
    mean_s = late_s * chance_late + density_term_s
    second_moment = (late_s**2 + variance) * chance_late + late_s * density_term_s
    return mean_s - late_s, chance_late, max(second_moment - mean_s**2, LEAST_VARIANCE)


@inner_kernel
def _trace_influences(visits: TiedVisits, runs: PredictedRuns, predicted: PredictedVisits) -> None:
    """Follow each run backward, and fill in the visits' influences and the runs' leverages and dwell slopes.

    A link's influence is the product of the chances of not being held at each later visit of its run.
    """
    for run in range(len(runs.start)):
        influence = 1.0
        for visit in range(runs.end[run] - 1, runs.start[run] - 1, -1):
            chance_not_held = predicted.influence[visit]
            predicted.influence[visit] = influence
            runs.leverage_s[run] += influence**2 * predicted.moving_s[visit]
            influence *= chance_not_held  # the dwell comes before this visit's hold, which may hide it too
            if predicted.dwell_s[visit] > 0:
                runs.dwell_slopes[run, PER_STOP] += influence
                runs.dwell_slopes[run, PER_BOARDING] += influence * visits.boardings[visit]
                runs.dwell_slopes[run, PER_ALIGHTING] += influence * visits.alightings[visit]


def _without_outliers(runs: PredictedRuns, first_link: Ints) -> PredictedRuns:
    """Return the runs whose standardised errors are no outliers, by the median absolute deviation.

    Where most of the runs that share a `first_link` seem to be outliers, it is the prediction that is wrong.
    """
    if not len(runs.start):
        return runs
    z_score = runs.error_s / np.sqrt(runs.variance)
    deviation = np.abs(z_score - np.median(z_score))
    is_kept = deviation <= RUN_OUTLIER_DEVIATIONS * max(MAD_TO_SD * np.median(deviation), 1.0)
    outliers, link_runs = np.bincount(first_link, ~is_kept), np.bincount(first_link)
    is_kept |= (outliers > np.maximum(link_runs / 2, 1))[first_link]
    if is_kept.all():
        return runs
    take_kept = partial(np.take, indices=np.flatnonzero(is_kept), axis=0)
    return PredictedRuns._make(in_parallel(take_kept, runs))
