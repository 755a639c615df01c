"""Puts back today's times on the routes whose changes are not worth their disruption."""

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, owners, sums_by
from pipeline.scheduling.comparison import Comparison
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.replays import punctuality_rows
from pipeline.scheduling.samples import means_along
from pipeline.scheduling.timetables.evaluator import DISRUPTION, OFF_TIME_WEIGHT
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable
from pipeline.scheduling.timetables.timed.inputs import SearchInputs


def gains_little(inputs: SearchInputs, comparison: Comparison) -> Bools:
    """Return, by route, whether its riders and its punctuality gain less than a change costs in `DISRUPTION`.

    A journey counts for each route that it uses, since a connection needs both. The search has fitted these same
    journeys, so a standard error is taken off their gain.
    """
    route, network = inputs.lines.route, comparison.network
    routes, before_s = route.max() + 1, comparison.before.felt_by_journey_s
    saved_s = before_s - comparison.after.felt_by_journey_s
    todays_route = route[comparison.before.service.trips.pattern][comparison.before.service.trip]  # by row
    (felt_s, gain_s, variance), first_journey = np.zeros((3, routes)), 0
    for day, driven in zip(inputs.model.days, comparison.before.samples.driven, strict=True):
        on = driven.first_day.on
        journey = first_journey + owners(day.journeys.first_leg)[on >= 0]
        felt_s += sums_by(todays_route[on[on >= 0]], before_s[journey], routes)
        gain_s += sums_by(todays_route[on[on >= 0]], saved_s[journey], routes)
        variance += sums_by(todays_route[on[on >= 0]], saved_s[journey] ** 2, routes)
        first_journey += day.journeys.total

    def on_time_share(side: Evaluation) -> Floats:
        row_route = route[side.service.trips.pattern[side.service.trip[punctuality_rows(network, side.service)]]]
        on_time = np.nan_to_num(means_along(side.samples.figures["on_time_share"], 0)[: len(row_route)])
        return sums_by(row_route, on_time, routes) / np.maximum(np.bincount(row_route, minlength=routes), 1)

    more_punctual = on_time_share(comparison.after) - on_time_share(comparison.before)
    gain = (gain_s - np.sqrt(variance)) / np.maximum(felt_s, 1)
    return np.asarray(gain + OFF_TIME_WEIGHT[inputs.model.demand] * more_punctual < DISRUPTION)


def has_todays_trips(inputs: SearchInputs, draft: PeriodTimetable) -> Bools:
    """Return, by route, whether a draft runs each of today's trips once, and no other."""
    route, feed = inputs.lines.route, inputs.problem.network.schedule
    more = np.bincount(draft.source_trip, minlength=feed.trips) - np.bincount(
        inputs.problem.today.source_trip, minlength=feed.trips
    )
    return np.asarray(np.bincount(route[feed.pattern], more != 0, route.max() + 1) == 0)


def as_today(inputs: SearchInputs, draft: PeriodTimetable, routes: Bools) -> PeriodTimetable:
    """Return a draft in which some routes' trips are fixed at today's times, on the same blocks.

    Args:
        routes: By route. Each must have `has_todays_trips`.
    """
    today = inputs.problem.published
    place = np.zeros(inputs.problem.network.schedule.trips, np.int64)  # by feed's trip: where it is among today's
    place[today.trips.source_trip] = np.arange(today.trips.trips)
    goes_back, todays_s = (
        routes[inputs.lines.route[draft.pattern]],
        inputs.timepoint_times_s(today)[place[draft.source_trip]],
    )
    return draft._replace(
        start_s=np.where(goes_back, today.trips.departure_s[place[draft.source_trip]], draft.start_s),
        period=np.where(goes_back, len(draft.offsets_s) + np.cumsum(goes_back) - 1, draft.period),
        is_fixed=draft.is_fixed | goes_back,
        offsets_s=np.concatenate([draft.offsets_s, (todays_s - todays_s[:, :1])[goes_back]]),
    )
