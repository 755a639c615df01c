"""Turns a draft into a timetable with a time at every stop."""

from dataclasses import replace

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, Records, firsts, integers, owners, ranges
from pipeline.network.service import Service, published
from pipeline.network.timetable import Timetable
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable, period_means
from pipeline.scheduling.timetables.timed.inputs import SearchInputs
from pipeline.scheduling.timetables.timed.tuning import TIGHTNESS


def service_of(inputs: SearchInputs, draft: PeriodTimetable, points: Records) -> Service:
    """Return a draft as it would be published. Stops between timepoints get times that are marked as not exact.

    Fixed trips keep the feed's running times at every stop, and unchanged trips of the starting plan keep its.

    Args:
        points: A `POINT` for each [trip, timepoint], as forecast.
    """
    network, timepoints, earlier = inputs.problem.network, inputs.timepoints, inputs.problem.earlier
    last = timepoints.last[draft.pattern]
    end_s = np.maximum(points["due_s"][np.arange(len(last)), last], draft.start_s)[:, None]
    is_before_end = np.arange(points.shape[1]) < last[:, None]
    # [trip, timepoint], as is the next
    due_s = np.clip(np.where(is_before_end, points["due_s"], end_s), draft.start_s[:, None], end_s)
    run_s = period_means(draft.period, points["run_s"], len(draft.offsets_s))[draft.period]

    # From here on, arrays are by row: one call of one trip.
    sizes = np.diff(network.first_call)[draft.pattern]
    first_time, call = firsts(sizes), ranges(network.first_call[draft.pattern], sizes)
    trip, place, share = owners(first_time), timepoints.segment[call], timepoints.share[call]
    segment_s = due_s[trip, place + 1] - due_s[trip, place]
    sets_off_on_time = (share < 1) & (points["holds"][trip, place] | (place == 0))
    segment_s = np.where(sets_off_on_time, np.minimum(segment_s, TIGHTNESS * run_s[trip, place]), segment_s)
    leaves_s = integers(due_s[trip, place] + share * segment_s)

    # Where the agency shows a bus standing at a timepoint, so does the plan, for the time that it has to spare.
    feeds = network.schedule.take(draft.source_trip)
    feeds_times_s = feeds.times_s + (draft.start_s - feeds.departure_s)[trip]
    source = published(network, Timetable(draft.pattern, draft.source_trip, first_time, feeds_times_s))
    stands = np.flatnonzero((source.leaves_s > source.trips.times_s) & (share == 0) & (place > 0))
    segment_before = trip[stands], place[stands] - 1
    ready_s = due_s[segment_before] + 60 * np.ceil(run_s[segment_before] / 60)
    arrives_s = leaves_s.copy()
    arrives_s[stands] = np.clip(ready_s, leaves_s[stands - 1], leaves_s[stands])

    trips = source.trips._replace(times_s=arrives_s)
    service = replace(source, trips=trips, leaves_s=leaves_s, is_timepoint=timepoints.is_timepoint[call])
    # A trip that its bus has too little time for keeps the feed's running times, if those fit: they are no worse.
    is_too_tight = (due_s[:, 1] - draft.start_s < points["least_s"][:, 0]) & (source.trips.arrival_s < end_s[:, 0] + 60)
    as_in_feed = draft.is_fixed | is_too_tight
    _copy_times(source, np.flatnonzero(as_in_feed), service, as_in_feed)
    if earlier:
        is_kept = (draft.kept >= 0) & (due_s == points["kept_s"]).all(axis=1) & ~draft.is_fixed
        _copy_times(earlier, draft.kept[is_kept], service, is_kept)
    return service


def _copy_times(source: Service, source_trips: Ints, target: Service, is_replaced: Bools) -> None:
    """Overwrite the times and timepoints of the target's `is_replaced` trips with those of `source_trips`."""
    source_rows, rows = source.rows_of(source_trips), target.rows_of(np.flatnonzero(is_replaced))
    target.trips.times_s[rows] = source.trips.times_s[source_rows]
    target.leaves_s[rows] = source.leaves_s[source_rows]
    target.is_timepoint[rows] = source.is_timepoint[source_rows]
