"""Parts the time between stops into moving, dwelling and waiting at a timepoint.

A bus that waits for its published time is not slow. Each run between two timed visits is predicted with its dwells
and its waits, a wait being the expected maximum of a Gaussian time and the published one (Clark's formula). What is
left over corrects the links that the wait did not hide, by Gauss-Newton steps.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.optimize import nnls

from pipeline.foundation.arrays import Bools, Floats, Ints, inner_kernel, integers, ranges
from pipeline.foundation.cores import in_parallel, in_parts
from pipeline.inference.running_times.link_fit import LinkSums, fit_link_times
from pipeline.inference.running_times.stretches import OUTLIER_DEVIATIONS
from pipeline.network.driving import Driving, Habits
from pipeline.network.links import QUARTER_S, QUARTERS, Links, Traffic, at_time
from pipeline.network.patterns import Network
from pipeline.network.service import published

ROUNDS, ROUNDS_BEFORE_HOLDS, ROUNDS_BEFORE_DWELLS = 10, 3, 5  # each part waits until the links have settled
TIMING_VARIANCE = 8.0**2  # of one visit's time
DRIFT = 6.0  # the variance that a bus gains for each second of moving; it only weighs runs against each other
LEAST_LINK_S = 5.0
DWELL_DOUBT_S = np.array([5.0, 0.7, 0.7])  # how far the three parts of a dwell may be from their defaults
# A default is worth this much evidence, in squared seconds of being early: for a kind of stop, and for one stop.
KIND_EVIDENCE, CALL_EVIDENCE = 5 * 120.0**2, 20 * 60.0**2
USUAL_LINK_CV, SPREAD_EVIDENCE = 0.25, 40  # a spread is believed once it rests on about this many runs
READY_S = 120  # a bus that came this long before its time was ready


class TiedVisits(NamedTuple):
    """The visits of trips that are tied to the timetable, trip by trip."""

    call: Ints
    time_s: Floats
    due_s: Floats
    ons: Ints
    offs: Ints


class PredictedRuns(NamedTuple):
    """What is predicted of each run from a timed visit to the next."""

    start: Ints
    end: Ints
    error_s: Floats  # observed less predicted
    variance: Floats
    dwells: Floats  # [run, part]: how much the prediction grows with each part of a dwell
    lever_s: Floats  # the sum of each link's time by the square of its influence


class Detail(NamedTuple):
    """What is predicted of the link that leaves each visit."""

    moving_s: Floats
    influence: Floats  # the chance that no wait hides a change in its time from the run's end
    dwell_s: Floats
    hold_s: Floats
    leaves_s: Floats


def fit_driving(
    visits: pl.DataFrame, network: Network, links: Links, missed_share: float
) -> tuple[Driving, pl.DataFrame]:
    """The model, and the `moving_times` table. `visits` are `bus_visits` in order, with each one's `call`."""
    passes = TiedVisits(
        integers(visits["call"]),
        *(visits[name].to_numpy() * 1.0 for name in ("time_s", "due_s")),
        *(integers(visits[name]) for name in ("boardings", "alightings")),
    )
    timed, trip = np.flatnonzero(visits["is_seen"]), np.cumsum(visits["position"].to_numpy() == 0)
    start, end = timed[:-1][np.diff(trip[timed]) == 0], timed[1:][np.diff(trip[timed]) == 0]
    kind = _kinds_of_call(network)
    habits = _start_habits(visits)._replace(missed_share=missed_share)
    driving = Driving(links.scheduled, np.zeros(links.ends.height), kind == 2, habits)
    for number in range(ROUNDS):
        runs, detail = _predict(driving, passes, start, end)
        if number == ROUNDS_BEFORE_HOLDS:
            driving = driving._replace(holds=_holds(kind, passes, runs, detail))
            runs, detail = _predict(driving, passes, start, end)
        if number >= ROUNDS_BEFORE_DWELLS:
            driving, runs = _with_dwells(driving, runs)
        sums = LinkSums(*(np.zeros(links.scheduled.seconds.shape) for _ in LinkSums._fields))
        _share(driving.moving, passes, runs, detail, sums)
        rounds = 15 if number == ROUNDS - 1 else 2
        driving = driving._replace(moving=links.traffic(fit_link_times(sums, links.scheduled.seconds, rounds)))
    runs, detail = _predict(driving, passes, start, end)
    driving = _with_spread(driving, passes, runs, detail, trip)
    return driving, _table(driving, links, passes, detail, sums)


def _kinds_of_call(network: Network) -> Ints:
    """2 where the feed means buses to wait, 1 where it only gives an exact time, and 0 elsewhere."""
    service = published(network, network.schedule)
    call = service.trips.calls(network.first_call)
    marked, exact = (np.bincount(call, flag) / np.bincount(call) for flag in (service.is_marked, service.is_timepoint))
    kind = np.where(marked >= 0.5, 2, exact >= 0.5)
    kind[network.first_call[:-1]], kind[network.first_call[1:] - 1] = 2, 0
    return integers(kind)


def _start_habits(visits: pl.DataFrame) -> Habits:
    """How late a ready bus starts, from the median of an exponential; and how fast a late one turns, if it
    had a layover to cut short.
    """
    starts, usual = visits.filter("is_seen", position=0), Habits()
    is_ready = (pl.col("inbound_s") <= pl.col("due_s") - READY_S).fill_null(True)
    delay_s = starts.filter(is_ready).select((pl.col("time_s") - pl.col("due_s")).clip(0)).to_series().to_numpy()
    is_late = (pl.col("inbound_s") > pl.col("due_s")) & (pl.col("inbound_due_s") <= pl.col("due_s") - READY_S)
    turn_s = starts.filter(is_late).select((pl.col("time_s") - pl.col("inbound_s")).clip(0)).to_series().to_numpy()
    return usual._replace(
        start_delay_s=float(np.median(delay_s)) / math.log(2) if len(delay_s) >= 10 else usual.start_delay_s,
        turn_s=min(float(np.quantile(turn_s, 0.7)), 300.0) if len(turn_s) >= SPREAD_EVIDENCE else usual.turn_s,
    )


def _predict(driving: Driving, passes: TiedVisits, start: Ints, end: Ints) -> tuple[PredictedRuns, Detail]:
    """The runs that are no outliers, and the detail of all."""
    count, detail = len(start), Detail(*np.full((len(Detail._fields), len(passes.call)), np.nan))
    runs = PredictedRuns(start, end, np.empty(count), np.empty(count), np.zeros((count, 3)), np.zeros(count))
    in_parts(lambda part: _follow(driving, passes, PredictedRuns._make(column[part] for column in runs), detail), count)
    return _without_outliers(runs), detail


@inner_kernel
def _follow(driving: Driving, passes: TiedVisits, runs: PredictedRuns, detail: Detail) -> None:
    start, end, habits = runs.start, runs.end, driving.habits
    for run in range(len(start)):
        now_s, variance = passes.time_s[start[run]], TIMING_VARIANCE
        for visit in range(start[run], end[run]):
            call, ons, offs = passes.call[visit], passes.ons[visit], passes.offs[visit]
            dwells = ons + offs > 0 and call > 0 and driving.moving.link[call - 1] >= 0
            detail.dwell_s[visit] = dwells * (habits.stop_s + habits.board_s * ons + habits.alight_s * offs)
            now_s += detail.dwell_s[visit]
            detail.hold_s[visit], detail.influence[visit] = 0.0, 1.0
            if driving.holds[call]:
                late_s, sd_s = now_s - passes.due_s[visit], math.sqrt(variance)
                free = (1 + math.erf(late_s / sd_s / math.sqrt(2))) / 2
                peak = sd_s * math.exp(-(late_s**2) / variance / 2) / math.sqrt(2 * math.pi)
                mean_s = late_s * free + peak
                variance = max((late_s**2 + variance) * free + late_s * peak - mean_s**2, 1.0)
                detail.hold_s[visit], detail.influence[visit] = mean_s - late_s, free
                now_s += mean_s - late_s
            detail.leaves_s[visit] = now_s
            detail.moving_s[visit] = max(
                at_time(driving.moving.seconds[driving.moving.link[call]], now_s), LEAST_LINK_S
            )
            now_s += detail.moving_s[visit]
            variance += DRIFT * detail.moving_s[visit]
        runs.error_s[run], runs.variance[run] = passes.time_s[end[run]] - now_s, variance + TIMING_VARIANCE
        influence = 1.0
        for visit in range(end[run] - 1, start[run] - 1, -1):
            detail.influence[visit], influence = influence, influence * detail.influence[visit]
            runs.lever_s[run] += detail.influence[visit] ** 2 * detail.moving_s[visit]
            if detail.dwell_s[visit] > 0:
                for part, count_ in enumerate((1, passes.ons[visit], passes.offs[visit])):
                    runs.dwells[run, part] += influence * count_


def _without_outliers(runs: PredictedRuns) -> PredictedRuns:
    score = runs.error_s / np.sqrt(runs.variance)
    deviation = np.abs(score - (np.median(score) if len(score) else 0))
    keep = deviation <= 1.5 * OUTLIER_DEVIATIONS * max(1.4826 * np.median(deviation) if len(score) else 0, 1.0)
    return (
        runs
        if keep.all()
        else PredictedRuns._make(in_parallel(partial(np.take, indices=np.flatnonzero(keep), axis=0), runs))
    )


@inner_kernel
def _share(moving: Traffic, passes: TiedVisits, runs: PredictedRuns, detail: Detail, sums: LinkSums) -> None:
    """Spread each run's error over its links, by the least change that would explain it."""
    for run in range(len(runs.start)):
        for visit in range(runs.start[run], runs.end[run]):
            link, moving_s, influence = moving.link[passes.call[visit]], detail.moving_s[visit], detail.influence[visit]
            quarter = min(max(int(detail.leaves_s[visit] / QUARTER_S), 0), QUARTERS - 1)
            weight = influence**2 * (DRIFT * moving_s + 2 * TIMING_VARIANCE / (runs.end[run] - runs.start[run]))
            weight /= runs.variance[run]
            sums.weight[link, quarter] += weight
            sums.weighted_s[link, quarter] += (
                weight * moving_s * (1 + influence * runs.error_s[run] / runs.lever_s[run])
            )
            sums.observations[link, quarter] += influence > 0.5


def _less_group_means(values: Floats, group: Ints) -> Floats:
    means = np.bincount(group, values) / np.maximum(np.bincount(group), 1)
    return np.asarray(values - means[group])


def _holds(kind: Ints, passes: TiedVisits, runs: PredictedRuns, detail: Detail) -> Bools:
    """Where drivers wait, each second early adds a second to the run that follows. Find that slope for each call."""
    call = passes.call[runs.start]
    early_s = np.maximum(passes.due_s - passes.time_s - detail.dwell_s, 0)[runs.start]
    early_s, added_s = (_less_group_means(x, call) for x in (early_s, runs.error_s + detail.hold_s[runs.start]))
    spread, joint = (np.bincount(call, early_s * other, len(kind)) for other in (early_s, added_s))
    of_kind = (np.bincount(kind, joint, 3) + KIND_EVIDENCE * np.array([0, 0, 1])) / (
        np.bincount(kind, spread, 3) + KIND_EVIDENCE
    )
    slope = (joint + CALL_EVIDENCE * np.round(of_kind.clip(0, 1))[kind]) / (spread + CALL_EVIDENCE)
    return np.asarray((slope > 0.5) & (kind > 0))


def _with_dwells(driving: Driving, runs: PredictedRuns) -> tuple[Driving, PredictedRuns]:
    """Ridge regression of the errors on the stops made and the riders, drawn toward the defaults."""
    now, usual = np.array(driving.habits[:3]), np.array(Habits()[:3])
    weight = 1 / runs.variance
    centred = runs.dwells - np.average(runs.dwells, axis=0, weights=weight) * [0, 1, 1] if len(weight) else runs.dwells
    information = centred.T @ (centred * weight[:, None]) + np.diag(DWELL_DOUBT_S**-2)
    step = np.linalg.solve(information, centred.T @ (weight * runs.error_s) + (usual - now) / DWELL_DOUBT_S**2)
    stop_s, board_s, alight_s = (fitted := np.maximum(now + step, 0.1)).tolist()
    habits = driving.habits._replace(stop_s=stop_s, board_s=board_s, alight_s=alight_s)
    return driving._replace(habits=habits), runs._replace(error_s=runs.error_s - runs.dwells @ (fitted - now))


def _with_spread(driving: Driving, passes: TiedVisits, runs: PredictedRuns, detail: Detail, trip: Ints) -> Driving:
    """A trip's pace is what runs that are apart have in common. The rest is each link's own noise."""

    def over_runs(values: Floats) -> Floats:
        total = np.append(0, np.cumsum(np.nan_to_num(values)))
        return np.asarray(total[runs.end] - total[runs.start])

    moving_s, error_s = over_runs(detail.influence * detail.moving_s), runs.error_s
    first = np.flatnonzero(trip[runs.start[:-2]] == trip[runs.start[2:]])
    both = moving_s[first] * moving_s[first + 2]
    weight = both / (runs.variance[first] * runs.variance[first + 2])
    trust = len(first) / (len(first) + SPREAD_EVIDENCE)
    measured = (weight * error_s[first] * error_s[first + 2]).sum() / max((weight * both).sum(), 1e-9)
    pace_variance = trust * max(measured, 0) + (1 - trust) * Habits().pace_sd ** 2

    terms = [over_runs(detail.influence**2 * detail.moving_s**power) for power in (1, 2)]
    shared = pace_variance * moving_s**2 + TIMING_VARIANCE
    own = error_s**2 - shared
    fitted = nnls(np.stack(terms, axis=1) / runs.variance[:, None], own / runs.variance)[0] if len(own) else np.zeros(2)
    trust = len(own) / (len(own) + SPREAD_EVIDENCE)
    usual_s = np.maximum(driving.moving.seconds[:, 24:88].mean(axis=1), LEAST_LINK_S)
    variance = trust * (fitted[0] / usual_s + fitted[1]) + (1 - trust) * USUAL_LINK_CV**2

    excess = error_s**2 / (fitted @ np.stack(terms) + shared)
    visit = ranges(runs.start, runs.end - runs.start)
    share = (detail.influence**2 * detail.moving_s)[visit] / np.repeat(runs.lever_s, runs.end - runs.start)
    link = driving.moving.link[passes.call[visit]]
    total, count = (np.bincount(link, share * x, len(usual_s)) for x in (np.repeat(excess, runs.end - runs.start), 1))
    link_cv = np.sqrt(variance * (total + SPREAD_EVIDENCE) / (count + SPREAD_EVIDENCE))
    habits = driving.habits._replace(pace_sd=math.sqrt(pace_variance))
    return driving._replace(link_cv=np.minimum(link_cv, 1.0), habits=habits)


def _table(driving: Driving, links: Links, passes: TiedVisits, detail: Detail, sums: LinkSums) -> pl.DataFrame:
    visit, hours = np.flatnonzero(np.isfinite(detail.leaves_s)), QUARTERS // 4
    cell = driving.moving.link[passes.call[visit]] * hours + np.clip(passes.time_s[visit] // 3600, 0, hours - 1)
    count, dwell_s, hold_s = (
        np.bincount(integers(cell), values, links.ends.height * hours)
        for values in (None, detail.dwell_s[visit], detail.hold_s[visit])
    )
    moving_s = driving.moving.seconds.reshape(-1, 4).mean(axis=1)
    spread = np.repeat(np.hypot(driving.link_cv, driving.habits.pace_sd), hours)
    rows = links.ends.drop("link").join(
        pl.DataFrame({"start_s": 3600 * np.arange(hours)}), how="cross", maintain_order="left_right"
    )
    return rows.with_columns(
        end_s=pl.col("start_s") + 3600,
        dwell_s=(pl.Series(dwell_s) / count).fill_nan(None).round(1),
        hold_s=(pl.Series(hold_s) / count).fill_nan(None).round(1),
        moving_s=moving_s.round(1),
        moving_sd_s=(moving_s * spread).round(1),
        observations=sums.observations.reshape(-1, 4).sum(axis=1),
    )
