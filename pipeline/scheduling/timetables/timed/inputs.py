"""All that the timed search knows of one problem, and how it makes a draft of a schedule."""

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, Records, firsts_of, integers
from pipeline.network.service import Service
from pipeline.scheduling.baseline import Baseline
from pipeline.scheduling.blocks.cheapest import Blocker
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.model import LearnedModel
from pipeline.scheduling.timetables.stated_service import makes_a_meet
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable, period_means, whole_minutes
from pipeline.scheduling.timetables.timed.lines import find_lines
from pipeline.scheduling.timetables.timed.loads import expect_loads, rates_of
from pipeline.scheduling.timetables.timed.periods import find_periods
from pipeline.scheduling.timetables.timed.timepoints import find_timepoints
from pipeline.scheduling.timetables.timed.tuning import TimedTuning


class SearchInputs:
    """What stays the same throughout a timed search: the rules, timepoints, lines, and the riders at each stop."""

    def __init__(self, baseline: Baseline, today: Evaluation) -> None:
        """Work them out. `today` is today's timetable, simulated on the days that are learned from."""
        problem, network = baseline.problem, baseline.problem.network
        assert isinstance(problem.model, LearnedModel)
        self.baseline, self.problem, self.model, self.rules = baseline, problem, problem.model, baseline.rules
        self.today, self.tuning, self.driving = today, TimedTuning(), problem.model.road.driving
        # To the forecast, a day's pace is one more that lasts through a block.
        lasting_sd = np.hypot(self.driving.habits.block_pace_sd, self.driving.day_paces.std())
        self.habits = self.driving.habits._replace(block_pace_sd=float(lasting_sd))
        self.rates, self.lines = rates_of(self.model, today), find_lines(problem)
        riders = (self.rates.ons + self.rates.offs).sum(axis=1)
        self.timepoints = find_timepoints(
            network, problem.published, self.driving, riders, self.tuning.timepoint_spacing_s
        )
        self.blocker = Blocker(problem, baseline.cost_model, self.rules)
        self.capacity = baseline.parameters.score_settings.capacities(network)  # by pattern
        self.by_pattern = self.rules.by_pattern(network, problem.today)

    def new_points(self, pattern: Ints, start_s: Ints) -> tuple[Records, Floats]:
        """Return a `POINT` for each [trip, timepoint], with its riders and running times; and each trip's peak load.

        Args:
            pattern: By trip, for a whole timetable.
            start_s: By trip.
        """
        return expect_loads(self.rates, self.driving, self.timepoints, pattern, start_s)

    def timepoint_times_s(self, service: Service) -> Floats:
        """Return [trip, timepoint]: a service's published times."""
        calls = self.timepoints.call[service.trips.pattern]
        return service.leaves_s[service.trips.first_time[:-1, None] + calls - calls[:, :1]].astype(np.float64)

    def draft_of(self, service: Service, block: Ints, *, is_starting_plan: bool = False) -> PeriodTimetable:
        """Return a service's trips on new running times: the means of a few periods, in whole minutes.

        Args:
            block: By trip.
            is_starting_plan: If so, each pattern keeps its own periods and minutes, if it has few enough.
        """
        trips, tuning, is_fixed = service.trips, self.tuning, self._is_fixed(service)
        start_s = np.where(is_fixed, trips.departure_s, trips.departure_s // 60 * 60)
        published_s = self.timepoint_times_s(service) - trips.departure_s[:, None]  # [trip, timepoint], since the start
        run_s = self.new_points(trips.pattern, start_s)[0]["run_s"]
        expected_s = np.cumsum(run_s, axis=1) - run_s
        period, order = np.arange(trips.trips), trips.order()  # a period has the number of its first trip
        free = order[~is_fixed[order]]
        for of_pattern in np.split(free, np.flatnonzero(np.diff(trips.pattern[free])) + 1) if len(free) else []:
            last = self.timepoints.last[trips.pattern[of_pattern[0]]]
            minutes_change = np.diff(published_s[of_pattern, :last], axis=0, prepend=0).any(axis=1)
            numbers = integers(np.cumsum(minutes_change))
            has_periods = numbers[-1] <= 2 * tuning.most_periods and not (published_s[of_pattern] % 60).any()
            if is_starting_plan and has_periods:
                expected_s[of_pattern] = published_s[of_pattern]
            else:
                # Today's own times count too: where blocks are tight, they say how long each trip can be given.
                halfway_s, whole_s = expected_s[of_pattern, (last + 1) // 2], expected_s[of_pattern, last]
                to_fit_s = np.stack([halfway_s, whole_s, published_s[of_pattern, last] / 2], axis=1)
                numbers = find_periods(to_fit_s, tuning.period_charge, tuning.most_periods)
            period[of_pattern] = of_pattern[np.searchsorted(numbers, numbers)]
        period_s = whole_minutes(period_means(period, expected_s, trips.trips))
        draft = PeriodTimetable(
            pattern=trips.pattern,
            source_trip=trips.source_trip,
            start_s=start_s,
            period=period,
            is_fixed=is_fixed,
            kept=np.arange(trips.trips) if is_starting_plan else np.full(trips.trips, -1),
            block=block,
            offsets_s=np.where(is_fixed[:, None], published_s, period_s),
        )
        return draft.take(order)

    def _is_fixed(self, service: Service) -> Bools:
        """Return, by trip, whether it must stay as it is: it is out of the plan's scope, pinned, or makes a meet."""
        trips, network = service.trips, self.problem.network
        is_pinned = network.trips["trip_id"].is_in(list(self.rules.pinned)).to_numpy()[trips.source_trip]
        is_original = trips.departure_s == network.schedule.departure_s[trips.source_trip]
        stays = (is_pinned | ~self.rules.is_in_hours(trips.departure_s)) & is_original
        return np.asarray(~self.problem.ridden[trips.pattern] | stays | makes_a_meet(self.problem, self.rules, service))

    def gaps_allowed_s(self, pattern: Ints, start_s: Ints) -> tuple[Floats, Floats]:
        """Return, by trip, the least and the most time since its pattern's previous trip.

        The most is `max_headway_s`, or today's gap at that time of day if that is longer.

        Args:
            pattern: By trip, in order.
            start_s: By trip, in order within each pattern.
        """
        today, middle_s = self.problem.today, np.maximum(start_s - np.diff(start_s, prepend=0) // 2, 0)
        todays_next = np.searchsorted(today.pattern << 32 | today.departure_s, pattern << 32 | middle_s)
        todays_next = np.minimum(todays_next, today.trips - 1)
        follows_another = np.diff(today.pattern, prepend=-1) == 0
        todays_gaps_s = np.where(follows_another, 60 * np.diff(today.departure_s // 60, prepend=0), 0)
        todays_s = todays_gaps_s[todays_next] * (today.pattern[todays_next] == pattern)
        shortest_s = self.by_pattern["min_headway_s"].to_numpy()[pattern]
        longest_s = np.maximum(self.by_pattern["max_headway_s"].to_numpy()[pattern], todays_s)
        return shortest_s.astype(np.float64), longest_s.astype(np.float64)

    def first_trips(self, pattern: Ints) -> Ints:
        """Return, by pattern, where its trips begin once they are sorted by pattern.

        Args:
            pattern: By trip.
        """
        return firsts_of(pattern, self.problem.patterns)
