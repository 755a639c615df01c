"""Splits the time between stops into moving, dwelling, and holding for the published time at a timepoint.

A bus that waits for its published time is not slow. So each run between two timed visits is predicted with its dwells
and its holds (see `prediction`), and its error corrects the links that no hold hid, by Gauss-Newton steps.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, inner_kernel, integers
from pipeline.inference.past_days import PastDay
from pipeline.inference.running_times.drivers import fit_start_delays, fit_turn_s, fit_waiting, timed_starts
from pipeline.inference.running_times.link_fit import COVARIANCE_ROUNDS, QUARTERS_AN_HOUR, LinkSums, fit_link_times
from pipeline.inference.running_times.paces import day_pace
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
from pipeline.network.driving import START_SHARES, USUAL_LINK_NOISE, Driving, Habits, same_starts, start_band
from pipeline.network.links import QUARTERS, Links, Traffic
from pipeline.network.patterns import Network

ROUNDS = 10
ROUNDS_BEFORE_DWELLS = 5  # dwells are fitted only once the links have settled
QUICK_COVARIANCE_ROUNDS = 2  # enough for the link fit of any round but the last
LEAST_OBSERVING_INFLUENCE = 0.5  # a link that a hold more likely than not hid does not count as observed

DWELL_PRIOR_SD_S = np.array([5.0, 0.7, 0.7])  # [dwell term]: how far it may be from its default
LEAST_DWELL_TERM_S = 0.1  # the prediction knows a visit with a dwell by its dwell being positive

TRIPS_A_DAY = 2**24  # more than any network has, so that a day and a trip or a bus make one number


def fit_driving(
    days: Sequence[PastDay], network: Network, links: Links, missed_share: float
) -> tuple[Driving, pl.DataFrame]:
    """Fit how buses are driven: their starts, moving times, dwells and holds, and how much their times vary.

    Args:
        links: The links, with scheduled times that leave out scheduled stands. The fit starts from those.
        missed_share: The share of scheduled trips that did not run, which the model only carries.

    Returns:
        The model, and the `moving_times` table.
    """
    trips, visits = _together(days)
    holds, wait_share = fit_waiting(visits, network)
    driving = Driving(
        moving=links.scheduled,
        link_cv=np.zeros(links.ends.height),
        link_noise=USUAL_LINK_NOISE,
        holds=holds,
        wait_share=wait_share,
        start_delays_s=same_starts(network.patterns.height, np.zeros(len(START_SHARES))),
        day_paces=np.ones(len(days)),
        habits=Habits(missed_share=missed_share),
    )
    tied = _as_arrays(visits, network, driving)
    for round_number in range(ROUNDS):
        runs, predicted = predict_runs(driving, tied)
        if round_number >= ROUNDS_BEFORE_DWELLS:
            driving, runs = _fit_dwells(driving, runs)
        sums = LinkSums(*(np.zeros(links.scheduled.seconds.shape) for _ in LinkSums._fields))
        _add_corrected_times(driving.moving, tied, runs, predicted, sums)
        learning_rounds = COVARIANCE_ROUNDS if round_number == ROUNDS - 1 else QUICK_COVARIANCE_ROUNDS
        driving = driving._replace(moving=links.traffic(fit_link_times(sums, links.scheduled.seconds, learning_rounds)))
    paces = [day_pace(driving, tied._replace(is_timed=tied.is_timed & (tied.day == day))) for day in range(len(days))]
    starts = timed_starts(visits, trips, network, driving)
    driving = driving._replace(
        start_delays_s=fit_start_delays(starts, network),
        day_paces=np.array(paces),
        habits=driving.habits._replace(turn_s=fit_turn_s(starts)),
    )
    driving = with_spread(driving, tied, _later_than_usual_s(visits, starts, driving))
    return driving, _moving_times_table(driving, links, tied, predicted, sums)


def tied_visits(days: Sequence[PastDay], network: Network, driving: Driving) -> TiedVisits:
    """Return some days' visits as a prediction takes them.

    Args:
        driving: Says where drivers wait.
    """
    return _as_arrays(_together(days).visits, network, driving)


def starts_of(days: Sequence[PastDay], network: Network, driving: Driving) -> pl.DataFrame:
    """Return the `timed_starts` of some days."""
    trips, visits = _together(days)
    return timed_starts(visits, trips, network, driving)


def _together(days: Sequence[PastDay]) -> PastDay:
    """Return several days as one, with trips and buses numbered apart. Each visit gains its `day` and its `bus`."""
    trips, visits = [], []
    for number, day in enumerate(days):
        apart = pl.col("trip", "bus").cast(pl.Int64) + number * TRIPS_A_DAY
        with_bus = day.visits.join(day.trips.select("trip", "bus"), on="trip", maintain_order="left")
        trips.append(day.trips.with_columns(apart))
        visits.append(with_bus.with_columns(apart, day=number))
    return PastDay(pl.concat(trips), pl.concat(visits))


def _as_arrays(visits: pl.DataFrame, network: Network, driving: Driving) -> TiedVisits:
    """Return the columns that a prediction needs. Where a visit does not show whether its driver waits, a share do."""
    call = integers(visits["call"])
    wait_chance = visits["waited"].fill_null(pl.Series(driving.wait_share[network.call_pattern[call]])).to_numpy()
    time_s = np.where(visits["position"] == 0, visits["departure_s"], visits["arrival_s"])
    return TiedVisits(
        day=integers(visits["day"]),
        bus=integers(visits["bus"]),
        trip=np.cumsum((np.diff(call, prepend=-1) != 1) | (np.diff(visits["trip"], prepend=-1) != 0)),
        call=call,
        is_timed=np.array(visits["is_timed"]),
        time_s=time_s.astype(np.float64),
        due_s=visits["due_s"].to_numpy().astype(np.float64),
        wait_chance=(wait_chance * driving.holds[call] * visits["is_timepoint"].to_numpy()).astype(np.float64),
        boardings=integers(visits["boardings"]),
        alightings=integers(visits["alightings"]),
    )


def _later_than_usual_s(visits: pl.DataFrame, starts: pl.DataFrame, driving: Driving) -> Floats:
    """Return, by visit, how much later than usual its trip began; NaN unless its bus was ready in time."""
    ready = starts.filter("was_ready")
    usual_s = driving.start_delays_s[ready["pattern"], start_band(integers(ready["due_s"]))].mean(axis=1)
    delays = ready.select("trip", later_s=pl.col("delay_s") - usual_s)
    return visits.select("trip").join(delays, on="trip", how="left", maintain_order="left")["later_s"].to_numpy()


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
    moving_cv = np.repeat(
        np.hypot(driving.link_cv, np.hypot(driving.habits.pace_sd, driving.habits.block_pace_sd)), hours
    )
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
