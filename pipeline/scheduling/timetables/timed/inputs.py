"""The scheduler's desk: what is known of one problem, and the way between timetables and drafts."""

from dataclasses import replace

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, Records, firsts, firsts_of, integers, owners, ranges
from pipeline.network.service import Service, published
from pipeline.network.timetable import Timetable
from pipeline.scheduling.baseline import Baseline
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.model import LearnedModel
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable, period_means, whole_minutes
from pipeline.scheduling.timetables.timed.forecast import POINT
from pipeline.scheduling.timetables.timed.lines import find_lines
from pipeline.scheduling.timetables.timed.loads import expect_loads, rates_of
from pipeline.scheduling.timetables.timed.periods import find_periods
from pipeline.scheduling.timetables.timed.timepoints import find_timepoints
from pipeline.scheduling.timetables.timed.tuning import TIGHTNESS, TimedTuning


class SearchInputs:
    """`today` is today's timetable, simulated on each of the days that are learned from."""

    def __init__(self, baseline: Baseline, today: Evaluation, tuning: TimedTuning) -> None:
        problem, network, rules = baseline.problem, baseline.problem.network, baseline.rules
        assert isinstance(problem.model, LearnedModel)
        self.baseline, self.problem, self.rules, self.tuning, self.model = (
            baseline,
            problem,
            rules,
            tuning,
            problem.model,
        )
        self.rates, self.lines = rates_of(self.model, today), find_lines(problem)
        riders = (self.rates.ons + self.rates.offs).sum(axis=1)
        self.timepoints = find_timepoints(
            network, problem.published, self.model.road.driving, riders, tuning.timepoint_spacing_s
        )
        self.blocker, self.by_pattern = (
            Blocker(problem, baseline.cost_model, rules),
            rules.by_pattern(network, problem.today),
        )
        self.is_pinned = network.trips["trip_id"].is_in(list(rules.pinned)).to_numpy()

    def new_points(self, pattern: Ints, start_s: Ints) -> tuple[Records, Floats]:
        """The timepoints of these trips, with their riders and running times; and each trip's peak load."""
        points = np.zeros((len(pattern), self.timepoints.call.shape[1]), POINT)
        return points, expect_loads(self.rates, self.model.road.driving, self.timepoints, pattern, start_s, points)

    def dues_s(self, service: Service) -> Floats:
        """[trip, timepoint]: a service's published times."""
        trips, calls = service.trips, self.timepoints.call[service.trips.pattern]
        return service.leaves_s[trips.first_time[:-1, None] + calls - calls[:, :1]] * 1.0

    def draft_of(self, service: Service, block: Ints, *, is_starting_plan: bool = False) -> PeriodTimetable:
        """A service's trips on new running times: the means of a few periods. The starting plan keeps its own."""
        trips, tuning, network = service.trips, self.tuning, self.problem.network
        is_fixed = ~self.problem.ridden[trips.pattern] | (
            self.is_pinned[trips.source_trip] & (trips.departure_s == network.schedule.departure_s[trips.source_trip])
        )
        start_s = np.where(is_fixed, trips.departure_s, trips.departure_s // 60 * 60)
        own_s = self.dues_s(service) - trips.departure_s[:, None]
        run_s = self.new_points(trips.pattern, start_s)[0]["run_s"]
        mean_s, period = np.cumsum(run_s, axis=1) - run_s, np.arange(trips.trips)
        order = trips.order()
        free = order[~is_fixed[order]]
        for own in np.split(free, np.flatnonzero(np.diff(trips.pattern[free])) + 1) if len(free) else []:
            last = self.timepoints.last[trips.pattern[own[0]]]
            found = integers(np.cumsum(np.diff(own_s[own, :last], axis=0, prepend=0).any(axis=1)))
            if is_starting_plan and found[-1] <= 2 * tuning.most_periods and not (own_s[own] % 60).any():
                mean_s[own] = own_s[own]
            else:
                # Today's own times count too: where blocks are tight, they say how long each trip can be given.
                fitted_s = np.stack([mean_s[own, (last + 1) // 2], mean_s[own, last], own_s[own, last] / 2], axis=1)
                found = find_periods(fitted_s, tuning.period_charge, tuning.most_periods)
            period[own] = own[np.searchsorted(found, found)]
        offsets_s = np.where(is_fixed[:, None], own_s, whole_minutes(period_means(period, mean_s, trips.trips)))
        kept = np.arange(trips.trips) if is_starting_plan else np.full(trips.trips, -1)
        return PeriodTimetable(
            trips.pattern, trips.source_trip, start_s, period, is_fixed, kept, block, offsets_s
        ).take(order)

    def service_of(self, draft: PeriodTimetable, points: Records) -> Service:
        """The timetable of a draft that has been forecast. Stops between timepoints get times that are not exact."""
        network, timepoints, pattern = self.problem.network, self.timepoints, draft.pattern
        ends = np.arange(len(pattern)), timepoints.last[pattern]
        end_s = np.maximum(points["due_s"][ends], draft.start_s)[:, None]
        due_s = np.minimum(np.where(np.arange(points.shape[1]) < ends[1][:, None], points["due_s"], end_s), end_s)
        run_s = period_means(draft.period, points["run_s"], len(draft.offsets_s))[draft.period]
        sizes = np.diff(network.first_call)[pattern]
        first_time, call = firsts(sizes), ranges(network.first_call[pattern], sizes)
        trip, place, share = owners(first_time), timepoints.segment[call], timepoints.share[call]
        span_s = due_s[trip, place + 1] - due_s[trip, place]
        is_tight = (share < 1) & (points["holds"][trip, place] | (place == 0))
        span_s = np.where(is_tight, np.minimum(span_s, TIGHTNESS * run_s[trip, place]), span_s)
        leaves_s = integers(due_s[trip, place] + share * span_s)

        # Where the agency shows a bus standing at a timepoint, so does the plan, for the time that it has to spare.
        source = published(
            network, Timetable(pattern, draft.source_trip, first_time, network.schedule.take(draft.source_trip).times_s)
        )
        stands = np.flatnonzero((source.leaves_s > source.trips.times_s) & (share == 0) & (place > 0))
        before, times_s = (trip[stands], place[stands] - 1), leaves_s.copy()
        arrives_s = due_s[before] + 60 * np.ceil(run_s[before] / 60)
        times_s[stands] = np.clip(arrives_s, leaves_s[stands - 1], leaves_s[stands])
        service = replace(
            source,
            trips=source.trips._replace(times_s=times_s),
            leaves_s=leaves_s,
            is_timepoint=timepoints.is_timepoint[call],
        )
        _copy_times(source, np.flatnonzero(draft.is_fixed), service, draft.is_fixed)
        if self.problem.earlier:
            is_kept = (draft.kept >= 0) & (due_s == points["kept_s"]).all(axis=1) & ~draft.is_fixed
            _copy_times(self.problem.earlier, draft.kept[is_kept], service, is_kept)
        return service

    def gaps_allowed_s(self, pattern: Ints, start_s: Ints) -> tuple[Floats, Floats]:
        """The least and the most time since the pattern's previous trip. A longer gap of today's may stay."""
        today, gap_s = self.problem.today, np.diff(start_s, prepend=0)
        known = today.pattern << 32 | today.departure_s
        after = np.minimum(np.searchsorted(known, pattern << 32 | np.maximum(start_s - gap_s // 2, 0)), today.trips - 1)
        todays_s = np.where(
            np.diff(today.pattern, prepend=-1) == 0, 60 * np.diff(today.departure_s // 60, prepend=0), 0
        )
        shortest_s, longest_s = (
            self.by_pattern[name].to_numpy()[pattern] for name in ("min_headway_s", "max_headway_s")
        )
        return np.maximum(shortest_s, 0.0), np.maximum(
            longest_s, todays_s[after] * (today.pattern[after] == pattern)
        ) * 1.0

    def first_trips(self, pattern: Ints) -> Ints:
        """Where each pattern's trips begin among these."""
        return firsts_of(pattern, self.problem.patterns)


def _copy_times(source: Service, trips: Ints, target: Service, which: Bools) -> None:
    rows, places = source.rows_of(trips), target.rows_of(np.flatnonzero(which))
    target.trips.times_s[places], target.leaves_s[places] = source.trips.times_s[rows], source.leaves_s[rows]
    target.is_timepoint[places] = source.is_timepoint[rows]
