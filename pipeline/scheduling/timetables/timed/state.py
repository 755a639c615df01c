"""A draft laid out for the local search: its trips with their limits, and their forecast."""

import numpy as np

from pipeline.foundation.arrays import Ints, Records, integers
from pipeline.network.driving import Habits, start_band
from pipeline.network.service import Service
from pipeline.scheduling.blocks.own import Spans
from pipeline.scheduling.timetables.stated_service import must_keep_start
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable, period_means, whole_minutes
from pipeline.scheduling.timetables.timed.flow_costs import Running
from pipeline.scheduling.timetables.timed.forecast import TRIP, Prices
from pipeline.scheduling.timetables.timed.inputs import SearchInputs
from pipeline.scheduling.timetables.timed.lines import an_hour_later, is_lone, left_before
from pipeline.scheduling.timetables.timed.publishing import service_of
from pipeline.scheduling.timetables.timed.recount import (
    BUS_TIME,
    MINUTES,
    OVER_FLEET,
    SERVICE_TIME,
    TOTALS,
    SearchArrays,
    forecast_all,
)

LONGEST_GAP_S = 3600  # that a rider is taken to wait, having missed a bus
LONGER_RUNNING_S = 180  # one search seldom lengthens a trip by more
MEDIAN_DEVIATIONS = 0.2  # delays are skewed, so the median bus ends about this many standard deviations before the mean
# A segment is given no less than a quick bus takes, nor much more than a slow one, in standard deviations of its time.
QUICK_DEVIATIONS, SLOW_DEVIATIONS = 2.0, 2.5
QUICKEST_SHARE = 0.82  # of its mean time, however much that varies: buses lose time more easily than they gain it


class SearchState:
    """One draft under search. The search changes its `arrays`, and `draft` and `service` read the result."""

    def __init__(self, inputs: SearchInputs, draft: PeriodTimetable, prices: Prices, flows: int = 0) -> None:
        """Lay out a draft whose trips are in order, and forecast it. `flows` is how many flows it will be costed on."""
        self.inputs, self._draft = inputs, draft
        points, self.peak_load = inputs.new_points(draft.pattern, draft.start_s)
        points["kept_s"], is_kept = np.nan, draft.kept >= 0
        if inputs.problem.earlier and is_kept.any():
            points["kept_s"][is_kept] = inputs.timepoint_times_s(inputs.problem.earlier)[draft.kept[is_kept]]
        _limit_segments(draft, points, inputs.habits)
        trips = np.zeros(len(draft.pattern), TRIP)
        trips["period"], trips["last"] = draft.period, inputs.timepoints.last[draft.pattern]
        trips["start_s"], trips["is_fixed"] = draft.start_s, draft.is_fixed
        start_delays_s = inputs.driving.start_delays_s[draft.pattern, start_band(draft.start_s)]
        trips["start_delay_s"], trips["start_variance"] = start_delays_s.mean(axis=1), start_delays_s.var(axis=1) + 1
        trips["wait_share"] = inputs.driving.wait_share[draft.pattern]
        _link_blocks(inputs, draft, trips)
        _link_patterns(inputs, draft, trips)
        _limit_starts(inputs, draft, trips)
        _limit_ends(inputs, draft, trips)
        self.arrays = SearchArrays(
            trips=trips,
            points=points,
            saved_trips=trips.copy(),
            saved_points=points.copy(),
            offsets_s=draft.offsets_s.copy(),
            flow_costs=np.zeros(flows),
            pull_outs=np.zeros((trips["fleet"].max() + 1, MINUTES), np.int64),
            totals=np.zeros(TOTALS),
        )
        self.forecast(prices)

    @property
    def draft(self) -> PeriodTimetable:
        """The draft as it now stands. Its trips keep their numbers, so shifts may have put them out of order."""
        start_s = integers(self.arrays.trips["start_s"])
        return self._draft._replace(start_s=start_s, offsets_s=self.arrays.offsets_s.copy())

    @property
    def ends(self) -> Records:
        """By trip: the `POINT` of its last timepoint."""
        return np.asarray(self.arrays.points[np.arange(len(self.arrays.trips)), self.arrays.trips["last"]])

    @property
    def spans(self) -> Spans:
        """Each trip's two ends, as they would be published."""
        draft = self.draft
        arrival_s = integers(np.maximum(self.ends["due_s"], draft.start_s))
        return Spans(draft.pattern, draft.source_trip, draft.start_s, arrival_s)

    @property
    def running(self) -> Running:
        """The trips as they now stand, by pattern and start."""
        draft = self.draft
        order = np.lexsort((draft.start_s, draft.pattern))
        return Running(self.inputs.first_trips(draft.pattern), order, np.zeros(len(order)))

    def service(self) -> Service:
        """Return the timetable as it would be published."""
        return service_of(self.inputs, self.draft, self.arrays.points)

    def is_over_budget(self, prices: Prices) -> bool:
        """Return whether the draft needs more buses or hours than these prices' limits allow."""
        totals = self.arrays.totals
        return bool(
            totals[BUS_TIME] > prices.bus_s or totals[SERVICE_TIME] > prices.service_s or totals[OVER_FLEET] > 0
        )

    def forecast(self, prices: Prices) -> None:
        """Work out afresh how the buses will run, and what each trip costs at these prices."""
        forecast_all(self.arrays, self.inputs.habits, prices)

    def end_at_usual_arrivals(self, prices: Prices) -> None:
        """Set each period's last time to its buses' usual arrival, as far as its last segment allows; and forecast.

        The search may not choose that time, as an early one would only look cheaper.
        """
        period, offsets_s, last = self._draft.period, self.arrays.offsets_s, self.arrays.trips["last"][:, None]
        ends, segments = self.ends, np.take_along_axis(self.arrays.points, last - 1, axis=1)
        usual_s = ends["mean_s"] - MEDIAN_DEVIATIONS * np.sqrt(ends["variance"])
        taken_s = (usual_s - self.arrays.trips["start_s"])[:, None]
        end_s = whole_minutes(period_means(period, taken_s, len(offsets_s)))[period]
        before_s = np.take_along_axis(offsets_s[period], last - 1, axis=1)
        end_s = np.clip(end_s, before_s + segments["least_s"], before_s + segments["most_s"])
        is_end = (np.arange(offsets_s.shape[1]) >= last) & ~self._draft.is_fixed[:, None]
        offsets_s[period] = np.where(is_end, end_s, offsets_s[period])
        self.forecast(prices)

    def cap_last_trips(self) -> None:
        """Give each trip that ends an outing no more running time than it has today, so that it costs no more."""
        feed = self.inputs.problem.network.schedule
        self.arrays.trips["longest_pull_in_s"] = (feed.arrival_s - feed.departure_s)[self._draft.source_trip]


def _reversed(links: Ints) -> Ints:
    """Return, by trip, the one whose link leads to it, or -1. `links` is by trip, with -1 for none."""
    back = np.full(len(links) + 1, -1)
    back[links] = np.arange(len(links))
    return back[:-1]


def _limit_segments(draft: PeriodTimetable, points: Records, habits: Habits) -> None:
    """Fill in the least and the most time that each segment may be given. They suit all the trips of its period."""
    run_s = points["run_s"]
    sd_s = np.sqrt(points["run_variance"] + (habits.pace_sd**2 + habits.block_pace_sd**2) * run_s**2)
    least_s, most_s = np.zeros(draft.offsets_s.shape), np.full(draft.offsets_s.shape, np.inf)
    np.maximum.at(least_s, draft.period, np.maximum(run_s - QUICK_DEVIATIONS * sd_s, QUICKEST_SHARE * run_s) // 60 * 60)
    np.minimum.at(most_s, draft.period, (run_s + SLOW_DEVIATIONS * sd_s) // 60 * 60 + 120)
    points["least_s"], points["most_s"] = least_s[draft.period], np.maximum(most_s, least_s)[draft.period]


def _link_blocks(inputs: SearchInputs, draft: PeriodTimetable, trips: Records) -> None:
    """Fill in each trip's neighbours in its block, and the drives and the limits of the turn after it."""
    cost_model, end_s = inputs.baseline.cost_model, draft.start_s + integers(draft.offsets_s[draft.period, -1])
    spans = Spans(draft.pattern, draft.source_trip, draft.start_s, end_s)
    blocks = cost_model.cost(spans, draft.block)
    trips["fleet"] = np.unique(blocks.fleet, return_inverse=True)[1]
    trips["onward"], trips["before"] = blocks.onward, _reversed(blocks.onward)
    trips["may_be_held_up"] = (trips["before"] >= 0) & inputs.model.road.passes_delays_on
    trips["deadhead_s"], trips["out_s"], trips["in_s"] = blocks.deadhead_s, blocks.out_s, blocks.in_s
    # A layover that is a share of the running time must allow for that growing.
    longer = spans._replace(arrival_s=end_s + LONGER_RUNNING_S * ~draft.is_fixed)
    trips["least_stand_s"] = inputs.blocker.least_stands_s(longer, blocks)
    trips["longest_stand_s"] = np.maximum(cost_model.longest_stand_s, blocks.in_s + blocks.out_s[blocks.onward])
    # A trip to the depot and back can take less time than a stand, but it adds kilometres, which the search cannot see.
    is_own = cost_model.is_own(spans, np.arange(len(trips)), blocks.onward)
    stands_today = is_own & (cost_model.own.stand_s[draft.source_trip] <= trips["longest_stand_s"])
    trips["stays_out"] = (blocks.onward >= 0) & (stands_today | ~blocks.pulls_in) & (not inputs.rules.keep_starts)


def _link_patterns(inputs: SearchInputs, draft: PeriodTimetable, trips: Records) -> None:
    """Fill in each trip's neighbours on its pattern, at its stop and an hour away, and the gap before it."""
    follows_another = np.diff(draft.pattern, prepend=-1) == 0
    trips["previous"] = np.where(follows_another, np.arange(len(trips)) - 1, -1)
    trips["following"] = _reversed(trips["previous"])
    gap_s = np.where(follows_another, np.diff(draft.start_s, prepend=0), LONGEST_GAP_S)
    trips["gap_s"] = np.clip(gap_s, 60, LONGEST_GAP_S)
    shortest_s, trips["longest_gap_s"] = inputs.gaps_allowed_s(draft.pattern, draft.start_s)
    trips["shortest_gap_s"] = np.maximum(shortest_s, np.minimum(gap_s, 60))
    trips["left_before"] = left_before(inputs.problem.network, inputs.lines.route, draft.pattern, draft.start_s)
    trips["left_after"] = _reversed(trips["left_before"])
    later, trips["is_learned"] = an_hour_later(inputs.problem.network, inputs.lines.route, draft.pattern, draft.start_s)
    trips["hour_earlier"] = _reversed(later)
    trips["hour_later"] = _reversed(trips["hour_earlier"])  # where two trips have the same later one, only one keeps it


def _limit_starts(inputs: SearchInputs, draft: PeriodTimetable, trips: Records) -> None:
    """Fill in the earliest and latest start of each trip: whole minutes within its reach of an anchor."""
    rules, pattern_rules = inputs.rules, inputs.by_pattern[draft.pattern]
    anchor_s, reach_s = draft.start_s, np.full(len(trips), inputs.tuning.reach_s if rules.max_shift_s else 0)
    if rules.keep_trips:
        anchor_s = inputs.problem.network.schedule.departure_s[draft.source_trip]
        reach_s = np.full(len(trips), rules.max_shift_s)
    stays = draft.is_fixed | pattern_rules["clock_face"].to_numpy() | rules.keep_starts
    stays |= must_keep_start(inputs.problem, rules, draft.pattern, draft.start_s)
    stays |= is_lone(inputs.lines, draft.pattern, draft.start_s, inputs.tuning.lone_s)
    for end, is_end in (("first", trips["previous"] < 0), ("last", trips["following"] < 0)):
        anchor_s = np.where(is_end, pattern_rules[f"{end}_s"].to_numpy(), anchor_s)
        reach_s = np.where(is_end, rules.max_shift_s, reach_s)
        stays |= is_end & pattern_rules[f"{end}_bus"].is_not_null().to_numpy()
    earliest_s, latest_s = _next_minute(anchor_s - reach_s), (anchor_s + reach_s) // 60 * 60
    trips["earliest_s"] = np.where(stays, draft.start_s, np.clip(earliest_s, 0, draft.start_s))
    trips["latest_s"] = np.where(stays, draft.start_s, np.maximum(latest_s, draft.start_s))


def _limit_ends(inputs: SearchInputs, draft: PeriodTimetable, trips: Records) -> None:
    """Fill in the latest end of each trip. Only one that ends its bus's work, as it does today, has any limit."""
    ends_kept_block = inputs.rules.keep_blocks & (trips["onward"] < 0)
    todays_s = inputs.problem.network.schedule.arrival_s[draft.source_trip]
    reach_s = max(inputs.rules.max_shift_s, 59)  # a time may always be rounded to its minute
    trips["latest_end_s"] = np.where(ends_kept_block, todays_s + reach_s, np.inf)
    trips["longest_pull_in_s"] = np.inf
    if inputs.rules.keep_starts:  # then nothing could pay for a bus that is back later
        pulling_in = inputs.problem.today.source_trip[inputs.baseline.todays_blocks.costed.pulls_in]
        trips["latest_end_s"] = np.where(np.isin(draft.source_trip, pulling_in), todays_s, np.inf)


def _next_minute(time_s: Ints) -> Ints:
    """Round times up to a whole minute."""
    return -(-time_s // 60) * 60
