"""A draft laid out for the search: its trips with their limits, and their forecast."""

import numpy as np

from pipeline.foundation.arrays import Ints, Records, integers
from pipeline.network.service import Service
from pipeline.scheduling.blocks.own import Spans
from pipeline.scheduling.timetables.timed.draft import PeriodTimetable, period_means, whole_minutes
from pipeline.scheduling.timetables.timed.forecast import TRIP, Prices
from pipeline.scheduling.timetables.timed.inputs import SearchInputs
from pipeline.scheduling.timetables.timed.lines import an_hour_later, is_lone
from pipeline.scheduling.timetables.timed.moves import MINUTES, SearchArrays, forecast_all

LONGEST_GAP_S = 3600  # that a rider is taken to wait, having missed a bus


class SearchState:
    """The search changes its `state`, and `draft` reads the result."""

    def __init__(self, inputs: SearchInputs, draft: PeriodTimetable, prices: Prices, flows: int = 0) -> None:
        self.inputs, self._draft = inputs, draft
        points, self.peak_load = inputs.new_points(draft.pattern, draft.start_s)
        points["kept_s"] = np.nan
        if (earlier := inputs.problem.earlier) and (is_kept := draft.kept >= 0).any():
            points["kept_s"][is_kept] = inputs.dues_s(earlier)[draft.kept[is_kept]]
        trips = np.zeros(len(draft.pattern), TRIP)
        trips["period"], trips["last"] = draft.period, inputs.timepoints.last[draft.pattern]
        trips["start_s"], trips["is_fixed"] = draft.start_s, draft.is_fixed
        for fill in (_link_blocks, _link_patterns, _bound):
            fill(inputs, draft, trips)
        self.state = SearchArrays(
            *(trips, points, trips.copy(), points.copy(), draft.offsets_s.copy()),
            *(np.zeros(flows), np.zeros(MINUTES, np.int64), np.zeros(4)),
        )
        self.forecast(prices)

    def forecast(self, prices: Prices) -> None:
        """Work out how the buses will run."""
        forecast_all(self.state, self.inputs.model.road.driving.habits, prices)

    def set_ends(self, prices: Prices) -> None:
        """Publish each period's end at its buses' mean arrival. It is no choice: an early one would look cheaper."""
        draft, offsets_s = self._draft, self.state.offsets_s
        taken_s = (self.ends["mean_s"] - self.state.trips["start_s"])[:, None]
        end_s = whole_minutes(period_means(draft.period, taken_s, len(offsets_s)))[draft.period]
        last = self.state.trips["last"][:, None]
        end_s = np.maximum(end_s, np.take_along_axis(offsets_s[draft.period], last - 1, axis=1))
        is_end = (np.arange(offsets_s.shape[1]) >= last) & ~draft.is_fixed[:, None]
        offsets_s[draft.period] = np.where(is_end, end_s, offsets_s[draft.period])
        self.forecast(prices)

    @property
    def ends(self) -> Records:
        """Each trip's last timepoint."""
        return np.asarray(self.state.points[np.arange(len(self.state.trips)), self.state.trips["last"]])

    @property
    def draft(self) -> PeriodTimetable:
        """As it now stands. Its trips are in the sheet's order, which shifts may have upset."""
        return self._draft._replace(
            start_s=integers(self.state.trips["start_s"]), offsets_s=self.state.offsets_s.copy()
        )

    @property
    def spans(self) -> Spans:
        """Each trip's two ends, as they would be published."""
        draft = self.draft
        return Spans(
            draft.pattern, draft.source_trip, draft.start_s, integers(np.maximum(self.ends["due_s"], draft.start_s))
        )

    def service(self) -> Service:
        """The timetable, as it would be published."""
        return self.inputs.service_of(self.draft, self.state.points)


def _reverse(links: Ints) -> Ints:
    back = np.full(len(links) + 1, -1)
    back[links] = np.arange(len(links))
    return back[:-1]


def _link_blocks(inputs: SearchInputs, draft: PeriodTimetable, trips: Records) -> None:
    cost_model, end_s = inputs.baseline.cost_model, draft.start_s + integers(draft.offsets_s[draft.period, -1])
    spans = Spans(draft.pattern, draft.source_trip, draft.start_s, end_s)
    costed_blocks = cost_model.cost(spans, draft.block)
    trips["onward"], trips["before"] = costed_blocks.onward, _reverse(costed_blocks.onward)
    trips["deadhead_s"], trips["out_s"], trips["in_s"] = (
        costed_blocks.deadhead_s,
        costed_blocks.out_s,
        costed_blocks.in_s,
    )
    trips["least_stand_s"] = inputs.blocker.least_stands_s(spans, costed_blocks)
    trips["longest_stand_s"] = np.maximum(
        cost_model.longest_stand_s, costed_blocks.in_s + costed_blocks.out_s[costed_blocks.onward]
    )
    is_own = cost_model.is_own(spans, np.arange(len(trips)), costed_blocks.onward) & (costed_blocks.onward >= 0)
    trips["runs_through"] = is_own & (cost_model.own.stand_s[draft.source_trip] == 0)


def _link_patterns(inputs: SearchInputs, draft: PeriodTimetable, trips: Records) -> None:
    follows = np.diff(draft.pattern, prepend=-1) == 0
    trips["previous"] = np.where(follows, np.arange(len(trips)) - 1, -1)
    trips["following"] = _reverse(trips["previous"])
    gap_s = np.where(follows, np.diff(draft.start_s, prepend=0), LONGEST_GAP_S)
    trips["gap_s"] = np.clip(gap_s, 60, LONGEST_GAP_S)
    shortest_s, trips["longest_gap_s"] = inputs.gaps_allowed_s(draft.pattern, draft.start_s)
    trips["shortest_gap_s"] = np.maximum(shortest_s, np.minimum(gap_s, 60))
    later, is_minded = an_hour_later(inputs.problem.network, inputs.lines.route, draft.pattern, draft.start_s)
    trips["hour_earlier"], trips["is_learned"] = _reverse(later), is_minded
    trips["hour_later"] = _reverse(trips["hour_earlier"])


def _bound(inputs: SearchInputs, draft: PeriodTimetable, trips: Records) -> None:
    """How far each trip's start and end may move."""
    rules, today, table = inputs.rules, inputs.problem.network.schedule, inputs.by_pattern[draft.pattern]
    anchor_s, reach_s = draft.start_s, np.full(len(trips), inputs.tuning.reach_s if rules.max_shift_s else 0)
    if rules.keep_trips:
        anchor_s, reach_s = today.departure_s[draft.source_trip], np.full(len(trips), rules.max_shift_s)
    stays = draft.is_fixed | table["clock_face"].to_numpy()
    stays |= is_lone(inputs.lines, draft.pattern, draft.start_s, inputs.tuning.lone_s)
    for end, is_end in (("first", trips["previous"] < 0), ("last", trips["following"] < 0)):
        anchor_s = np.where(is_end, table[f"{end}_s"].to_numpy(), anchor_s)
        reach_s = np.where(is_end, rules.max_shift_s, reach_s)
        stays |= is_end & table[f"{end}_bus"].is_not_null().to_numpy()
    trips["earliest_s"] = np.where(stays, draft.start_s, np.clip(-((reach_s - anchor_s) // 60) * 60, 0, draft.start_s))
    trips["latest_s"] = np.where(stays, draft.start_s, np.maximum((anchor_s + reach_s) // 60 * 60, draft.start_s))

    is_held, end_s = rules.keep_blocks & (trips["onward"] < 0), today.arrival_s[draft.source_trip]
    reach = max(rules.max_shift_s, 59)
    trips["earliest_end_s"] = np.where(is_held, -((reach - end_s) // 60) * 60, 0)
    trips["latest_end_s"], trips["longest_pull_in_s"] = np.where(is_held, end_s + reach, np.inf), np.inf
