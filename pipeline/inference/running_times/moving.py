"""Splits the time between stops into moving, dwelling, and holding for the published time at a timepoint.

A bus that waits for its published time is not slow. So each run between two timed visits is predicted with its dwells
and its holds (see `prediction`), and its error corrects the links that no hold hid, by Gauss-Newton steps.
"""

import math

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel, integers
from pipeline.inference.running_times.link_fit import COVARIANCE_ROUNDS, QUARTERS_AN_HOUR, LinkSums, fit_link_times
from pipeline.inference.running_times.prediction import (
    DRIFT,
    TIMING_VARIANCE,
    PredictedRuns,
    PredictedVisits,
    TiedVisits,
    predict_runs,
)
from pipeline.inference.running_times.spread import with_spread
from pipeline.inference.running_times.stretches import quarter_of
from pipeline.network.driving import Driving, Habits
from pipeline.network.links import QUARTERS, Links, Traffic
from pipeline.network.patterns import Network
from pipeline.network.service import published

ROUNDS = 10
ROUNDS_BEFORE_HOLDS = 3  # holds and dwells are fitted only once the links have settled
ROUNDS_BEFORE_DWELLS = 5
QUICK_COVARIANCE_ROUNDS = 2  # enough for the link fit of any round but the last
LEAST_OBSERVING_INFLUENCE = 0.5  # a link that a hold more likely than not hid does not count as observed

# The kinds of call: one with no exact time, one with an exact time, and one at which the feed means buses to wait.
PLAIN, EXACT, MARKED = range(3)
DEFAULT_HOLD_SLOPE = np.array([0, 0, 1])  # [kind]: until the data say otherwise, buses hold at marked calls alone
# A default slope is worth this much evidence, in squared seconds of being early.
KIND_EVIDENCE = 5 * 120.0**2  # for a kind of call: five buses, two minutes early
CALL_EVIDENCE = 20 * 60.0**2  # for one call: twenty buses, one minute early

DWELL_PRIOR_SD_S = np.array([5.0, 0.7, 0.7])  # [dwell term]: how far it may be from its default
LEAST_DWELL_TERM_S = 0.1  # the prediction knows a visit with a dwell by its dwell being positive

READY_S = 120  # a bus that came this long before its time was ready to start
LEAST_READY_STARTS = 10  # to measure the delay of starts from
LEAST_LATE_TURNS = 40  # to measure the time to turn from
TURN_QUANTILE = 0.7  # of the times that late buses took to turn
MOST_TURN_S = 300.0  # a longer stand is a break, and not the least time to turn


def fit_driving(
    visits: pl.DataFrame, network: Network, links: Links, missed_share: float
) -> tuple[Driving, pl.DataFrame]:
    """Fit how buses are driven: their moving times, dwells, holds, starts, and how much their times vary.

    Args:
        visits: The rows of `bus_visits` of the buses that fit a trip, bus by bus and in order, each with its `call`.
        links: The links, with scheduled times that leave out scheduled stands. The fit starts from those.
        missed_share: The share of scheduled trips that did not run, which the model only carries.

    Returns:
        The model, and the `moving_times` table.
    """
    tied = _as_arrays(visits)
    seen = np.flatnonzero(visits["is_seen"])
    is_same_trip = np.diff(tied.trip[seen]) == 0
    start, end = seen[:-1][is_same_trip], seen[1:][is_same_trip]
    kind = _kinds_of_call(network)
    driving = Driving(
        moving=links.scheduled,
        link_cv=np.zeros(links.ends.height),
        holds=kind == MARKED,
        habits=_fit_start_habits(visits)._replace(missed_share=missed_share),
    )
    for round_number in range(ROUNDS):
        runs, predicted = predict_runs(driving, tied, start, end)
        if round_number == ROUNDS_BEFORE_HOLDS:
            driving = driving._replace(holds=_fit_holds(kind, tied, runs, predicted))
            runs, predicted = predict_runs(driving, tied, start, end)
        if round_number >= ROUNDS_BEFORE_DWELLS:
            driving, runs = _fit_dwells(driving, runs)
        sums = LinkSums(*(np.zeros(links.scheduled.seconds.shape) for _ in LinkSums._fields))
        _add_corrected_times(driving.moving, tied, runs, predicted, sums)
        learning_rounds = COVARIANCE_ROUNDS if round_number == ROUNDS - 1 else QUICK_COVARIANCE_ROUNDS
        driving = driving._replace(moving=links.traffic(fit_link_times(sums, links.scheduled.seconds, learning_rounds)))
    runs, predicted = predict_runs(driving, tied, start, end)
    driving = with_spread(driving, tied, runs, predicted)
    return driving, _moving_times_table(driving, links, tied, predicted, sums)


def _as_arrays(visits: pl.DataFrame) -> TiedVisits:
    """Return the columns of `bus_visits` that a prediction needs."""
    return TiedVisits(
        trip=np.cumsum(visits["position"].to_numpy() == 0),
        call=integers(visits["call"]),
        time_s=visits["time_s"].to_numpy().astype(np.float64),
        due_s=visits["due_s"].to_numpy().astype(np.float64),
        boardings=integers(visits["boardings"]),
        alightings=integers(visits["alightings"]),
    )


def _kinds_of_call(network: Network) -> Ints:
    """Return each call's kind, as at least half of its trips have it. A first stop is MARKED, and a last one PLAIN.

    A call is MARKED if an early bus is asked to wait there: it has a timetabled dwell, or is a timepoint of a trip
    whose stops are not all timepoints. Any other timepoint is EXACT.
    """
    service = published(network, network.schedule)
    call = service.trips.calls(network.first_call)
    trip_count = np.bincount(call)
    is_marked = np.bincount(call, service.is_marked) / trip_count >= 0.5
    is_exact = np.bincount(call, service.is_timepoint) / trip_count >= 0.5
    kind = np.select([is_marked, is_exact], [MARKED, EXACT], PLAIN)
    kind[network.first_call[:-1]] = MARKED
    kind[network.first_call[1:] - 1] = PLAIN
    return integers(kind)


def _fit_start_habits(visits: pl.DataFrame) -> Habits:
    """Return the default habits, with `start_delay_s` and `turn_s` measured where enough starts were seen.

    The delay is that of buses that were ready in time. The time to turn is that of buses that came in after they were
    due out, and that had a layover to cut short.
    """
    starts = visits.filter("is_seen", position=0)
    left_s, due_s, came_s = pl.col("time_s"), pl.col("due_s"), pl.col("inbound_s")
    habits = Habits()

    was_ready = (came_s <= due_s - READY_S).fill_null(True)
    delay_s = starts.filter(was_ready).select((left_s - due_s).clip(0)).to_series().to_numpy()
    if len(delay_s) >= LEAST_READY_STARTS:
        # An exponential distribution's mean is its median over ln 2, and outliers do not move the median.
        habits = habits._replace(start_delay_s=float(np.median(delay_s)) / math.log(2))

    had_layover = pl.col("inbound_due_s") <= due_s - READY_S
    turn_s = starts.filter((came_s > due_s) & had_layover).select((left_s - came_s).clip(0)).to_series().to_numpy()
    if len(turn_s) >= LEAST_LATE_TURNS:
        habits = habits._replace(turn_s=min(float(np.quantile(turn_s, TURN_QUANTILE)), MOST_TURN_S))
    return habits


@inner_kernel
def _add_corrected_times(
    moving: Traffic, visits: TiedVisits, runs: PredictedRuns, predicted: PredictedVisits, sums: LinkSums
) -> None:
    """Add to `sums` each run's moving times, corrected by the least change that would explain the run's error.

    A link's weight is its part of the run's variance, so a link that a hold hides has hardly any.
    """
    for run in range(len(runs.start)):
        timing_variance_a_link = 2 * TIMING_VARIANCE / (runs.end[run] - runs.start[run])
        for visit in range(runs.start[run], runs.end[run]):
            link = moving.link[visits.call[visit]]
            quarter = quarter_of(predicted.leaves_s[visit])
            moving_s = predicted.moving_s[visit]
            influence = predicted.influence[visit]
            weight = influence**2 * (DRIFT * moving_s + timing_variance_a_link) / runs.variance[run]
            correction = 1 + influence * runs.error_s[run] / runs.leverage_s[run]
            sums.weight[link, quarter] += weight
            sums.weighted_s[link, quarter] += weight * moving_s * correction
            sums.observations[link, quarter] += influence > LEAST_OBSERVING_INFLUENCE


def _fit_holds(kind: Ints, visits: TiedVisits, runs: PredictedRuns, predicted: PredictedVisits) -> Bools:
    """Return, for each call, whether early buses wait there for their time. `kind` is indexed by call.

    Where drivers wait, each second early adds a second to the run that follows; elsewhere it adds none. That slope is
    found by regression for each kind of call, and then for each call, drawn toward its kind's answer.
    """
    call = visits.call[runs.start]
    early_s = np.maximum(visits.due_s - visits.time_s - predicted.dwell_s, 0)[runs.start]
    added_s = runs.error_s + predicted.hold_s[runs.start]  # the error, had no hold been predicted
    centred_early_s = _less_group_means(early_s, call)
    centred_added_s = _less_group_means(added_s, call)
    call_squares = np.bincount(call, centred_early_s * centred_early_s, len(kind))
    call_products = np.bincount(call, centred_early_s * centred_added_s, len(kind))

    kind_squares = np.bincount(kind, call_squares, len(DEFAULT_HOLD_SLOPE))
    kind_products = np.bincount(kind, call_products, len(DEFAULT_HOLD_SLOPE))
    kind_slope = (kind_products + KIND_EVIDENCE * DEFAULT_HOLD_SLOPE) / (kind_squares + KIND_EVIDENCE)
    default_slope = np.round(kind_slope.clip(0, 1))[kind]
    slope = (call_products + CALL_EVIDENCE * default_slope) / (call_squares + CALL_EVIDENCE)
    return np.asarray((slope > 0.5) & (kind != PLAIN))


def _less_group_means(values: Floats, group: Ints) -> Floats:
    """Return each value less the mean of the values with the same group number."""
    means = np.bincount(group, values) / np.maximum(np.bincount(group), 1)
    return np.asarray(values - means[group])


def _fit_dwells(driving: Driving, runs: PredictedRuns) -> tuple[Driving, PredictedRuns]:
    """Refit the three terms of a dwell, by ridge regression of the runs' errors, drawn toward the defaults.

    Returns:
        The model with the new terms, and the runs with the errors that those leave.
    """
    present_s = _dwell_terms(driving.habits)
    weight = 1 / runs.variance
    slopes = runs.dwell_slopes
    if len(weight):
        # The riders are centred, so that an error that all runs share is not put down to them.
        is_centred = [False, True, True]
        slopes = slopes - np.average(slopes, axis=0, weights=weight) * is_centred
    information = slopes.T @ (slopes * weight[:, None]) + np.diag(DWELL_PRIOR_SD_S**-2)
    gradient = slopes.T @ (weight * runs.error_s) + (_dwell_terms(Habits()) - present_s) / DWELL_PRIOR_SD_S**2
    fitted_s = np.maximum(present_s + np.linalg.solve(information, gradient), LEAST_DWELL_TERM_S)

    stop_s, board_s, alight_s = fitted_s.tolist()
    habits = driving.habits._replace(stop_s=stop_s, board_s=board_s, alight_s=alight_s)
    error_s = runs.error_s - runs.dwell_slopes @ (fitted_s - present_s)
    return driving._replace(habits=habits), runs._replace(error_s=error_s)


def _dwell_terms(habits: Habits) -> Floats:
    """Return the seconds for a stop, for a boarding and for an alighting, as one array."""
    return np.array([habits.stop_s, habits.board_s, habits.alight_s])


def _moving_times_table(
    driving: Driving, links: Links, visits: TiedVisits, predicted: PredictedVisits, sums: LinkSums
) -> pl.DataFrame:
    """Return the `moving_times` table: each link's mean dwell, hold and moving time in each hour."""
    hours = QUARTERS // QUARTERS_AN_HOUR
    cell_count = links.ends.height * hours
    visit = np.flatnonzero(np.isfinite(predicted.leaves_s))
    hour = np.clip(visits.time_s[visit] // 3600, 0, hours - 1)
    cell = integers(driving.moving.link[visits.call[visit]] * hours + hour)
    visit_count = np.bincount(cell, minlength=cell_count)

    def cell_means(seconds: Floats) -> pl.Series:
        """Return the mean of the visits' seconds for each link and hour, or null where there was no visit."""
        return (pl.Series(np.bincount(cell, seconds[visit], cell_count)) / visit_count).fill_nan(None).round(1)

    moving_s = driving.moving.seconds.reshape(-1, QUARTERS_AN_HOUR).mean(axis=1)
    moving_cv = np.repeat(np.hypot(driving.link_cv, driving.habits.pace_sd), hours)
    hour_starts = pl.DataFrame({"start_s": 3600 * np.arange(hours)})
    rows = links.ends.drop("link").join(hour_starts, how="cross", maintain_order="left_right")
    return rows.with_columns(
        end_s=pl.col("start_s") + 3600,
        dwell_s=cell_means(predicted.dwell_s),
        hold_s=cell_means(predicted.hold_s),
        moving_s=moving_s.round(1),
        moving_sd_s=(moving_s * moving_cv).round(1),
        observations=sums.observations.reshape(-1, QUARTERS_AN_HOUR).sum(axis=1),
    )
