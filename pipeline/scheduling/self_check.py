"""The simulation's check on itself: today's timetable as simulated, beside the same trips as real buses ran them.

What was seen is the replay of today's timetable. That is just what was recorded, if the days ran on it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints
from pipeline.network.terminals import find_berths
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.model import LearnedModel
from pipeline.scheduling.replays import punctuality_rows
from pipeline.scheduling.samples import means_along
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.road import Driven

LEAST_TRIPS = 10  # with fewer recorded, a figure says nothing
ROUTE_LENIENCE = 3  # one route's day is far more a matter of chance than the whole network's
# A route that is this far out is better left as it is than planned on a wrong model. One with no time to recover is
# very hard to forecast, and has the most to gain, so punctuality is allowed more.
MISFIT_LENIENCE = {"running_s": 4, "on_time_share": 8}
CHANCE_DEVIATIONS = 2.0  # two on-time shares also agree if chance could part them by this many standard errors
ANY_CAPACITY, ANY_WAIT_WEIGHT = 10_000, 2.0


class Tolerance(NamedTuple):
    """How far apart the two values of a figure may be, and still agree."""

    within: float
    is_relative: bool


TOLERANCES = {
    "on_time_share": Tolerance(0.048, is_relative=False),  # just under five points
    "running_s": Tolerance(0.04, is_relative=True),
    "pace": Tolerance(0.12, is_relative=True),  # ordinary days differ by a few percent
    "peak_load": Tolerance(0.15, is_relative=True),
}


class Observation(NamedTuple):
    """One figure as it was simulated, and as it was seen."""

    figure: str  # a key of `TOLERANCES`
    route_id: str | None  # None for the whole network
    simulated: float
    seen: float
    agrees: bool

    def in_words(self) -> str:
        """Say how a figure of the buses differs, as in "it is simulated as 85% on time, and was 90%"."""
        if self.figure == "on_time_share":
            return f"it is simulated as {self.simulated:.0%} on time, and was {self.seen:.0%}"
        if self.figure == "running_s":
            return f"a trip is simulated as taking {self.simulated / 60:.1f} minutes, and took {self.seen / 60:.1f}"
        return f"buses took {self.seen:.0%} of the time to move that they took on the days learned from"


def self_check(model: LearnedModel, today: Evaluation) -> list[Observation]:
    """Return the observations of the whole network, and then those of the routes that disagree, on the days kept back.

    Running times and punctuality are simulated in those days' own traffic, so they test how buses are taken to be
    driven. `pace` tests the traffic: it is the most unusual of those days' moving times, over those that were learned.

    Args:
        model: The one that holds the days kept back.
        today: Today's timetable, scored on it.
    """
    if not any(day.is_measured.any() for day in model.recorded):
        return []
    paces, kept_back = model.road.driving.day_paces, len(model.recorded)
    is_kept_back_draw = np.array(model.days[0].draws) % len(paces) < kept_back
    sums = _sums_by_route(
        model, today.blocks.onward, today.blocks.deadhead_s, today.samples.driven[:1], is_kept_back_draw
    )
    whole = sums.group_by("figure", maintain_order=True).agg(pl.exclude("route_id").sum(), route_id=None)
    pace = round(float(max(paces[:kept_back], key=lambda pace: abs(pace - 1))), 3)
    return [
        *_judged(whole, lenience=1),
        Observation("pace", None, 1.0, pace, abs(pace - 1) <= TOLERANCES["pace"].within),
        *(observation for observation in _judged(sums, ROUTE_LENIENCE) if not observation.agrees),
    ]


def misfit_routes(model: LearnedModel) -> list[Observation]:
    """Return the running times and on-time shares of routes that disagree even with the days that were learned from."""
    if not model.recorded:
        return []
    driven = [drive_today(model, *day) for day in model.days]
    sums = _sums_by_route(model, *todays_turns(model), driven, np.ones(len(model.days[0].draws), np.bool_))
    observations = [
        observation
        for figure, lenience in MISFIT_LENIENCE.items()
        for observation in _judged(sums.filter(figure=figure), lenience)
    ]
    return [observation for observation in observations if not observation.agrees]


def todays_turns(model: LearnedModel) -> tuple[Ints, Ints]:
    """Return, by trip of today's timetable, the next of its block in the feed or -1, and the empty drive to that."""
    trips, onward, berths = (
        model.published.trips,
        model.published.next_in_block,
        find_berths(model.network, model.empty_running.deadheads),
    )
    drive_s = berths.deadhead_s(np.inf)[berths.end[trips.pattern], berths.start[trips.pattern[onward]]]
    return onward, np.minimum(drive_s, trips.departure_s[onward] - trips.arrival_s).clip(0)


def drive_today(model: LearnedModel, journeys: Journeys, draws: range) -> Driven:
    """Simulate today's timetable on the feed's own blocks, before any plan's settings are known.

    Args:
        journeys: Their riders are there only so that buses dwell for them.
        draws: The numbers that seed the days.
    """
    return model.road.drive(model.published, *todays_turns(model), journeys, draws, ANY_CAPACITY, ANY_WAIT_WEIGHT)


def _judged(sums: pl.DataFrame, lenience: float) -> list[Observation]:
    """Judge the rows of `_sums_by_route` that rest on enough trips, with each tolerance multiplied by `lenience`."""
    observations = []
    for row in sums.filter(pl.col("trips") >= LEAST_TRIPS).iter_rows(named=True):
        simulated, seen = row["simulated"] / row["weight"], row["seen"] / row["weight"]
        tolerance = TOLERANCES[row["figure"]]
        within = lenience * tolerance.within * (seen if tolerance.is_relative else 1)
        if row["figure"] == "on_time_share":
            within = max(within, CHANCE_DEVIATIONS * (max(simulated * (1 - simulated), 0) / row["trips"]) ** 0.5)
        agrees = bool(abs(simulated - seen) <= within)
        observations.append(Observation(row["figure"], row["route_id"], round(simulated, 3), round(seen, 3), agrees))
    return observations


def _sums_by_route(
    model: LearnedModel, onward: Ints, deadhead_s: Ints, driven: Sequence[Driven], is_used: Bools
) -> pl.DataFrame:
    """Return, by `figure` and `route_id`, the `simulated` and `seen` sums over the same `trips`, and their `weight`.

    Args:
        onward: By trip of today's timetable: the one that its bus drives next, or -1.
        deadhead_s: By trip: the empty drive to that one.
        driven: The simulation of that, for each day of demand.
        is_used: By draw of each.
    """
    road, service = model.road, model.published
    replayed, rows = road.replay(service, onward, deadhead_s, model.recorded), punctuality_rows(road.network, service)
    late_s = np.concatenate([day.late_s[is_used] for day in driven])
    is_on_time = np.where(np.isnan(late_s), np.nan, (late_s >= -road.early_s) & (late_s <= road.late_s))[:, rows]
    on_time, mean_late_s = means_along(is_on_time, 0), means_along(late_s, 0)
    peak_load = np.concatenate([day.peak_load[is_used] for day in driven]).mean(axis=0)

    pairs = []
    for number, day in enumerate(model.recorded):
        seen_on_time = 1 - replayed.early[number, rows] - replayed.late[number, rows]
        # A running time is from a trip's first measured stop to its last.
        measured = np.flatnonzero(np.isfinite(replayed.late_s[number]))
        first = measured[np.diff(service.trip[measured], prepend=-1) != 0]
        last = measured[np.diff(service.trip[measured], append=-1) != 0]
        simulated_s, seen_s = (service.leaves_s + side for side in (mean_late_s, replayed.late_s[number]))
        running_s = [(times_s[last] - times_s[first])[last > first] for times_s in (simulated_s, seen_s)]
        pairs += [
            _pairs("on_time_share", number, service.trip[rows], on_time, seen_on_time),
            _pairs("running_s", number, service.trip[first[last > first]], *running_s),
            _pairs("peak_load", number, np.arange(len(peak_load)), peak_load, day.peak_load),
        ]
    table = pl.concat(pairs)
    route_id = road.network.patterns["route_id"].gather(service.trips.pattern[table["trip"].to_numpy()])
    # Sums of whole numbers are the same in any order, so a version's files are too.
    total = (pl.col("simulated", "seen") * 1000).round().cast(pl.Int64).sum() / 1000
    by_route = table.with_columns(route_id).group_by("figure", "route_id")
    return by_route.agg(total, weight=pl.len(), trips=pl.struct("day", "trip").n_unique()).sort("figure", "route_id")


def _pairs(figure: str, day: int, trip: Ints, simulated: Floats, seen: Floats) -> pl.DataFrame:
    """Return a table of one day's values of a figure, without those that either side lacks."""
    values = {"simulated": simulated.astype(np.float64), "seen": seen.astype(np.float64)}
    return pl.DataFrame({"trip": trip} | values).drop_nans().with_columns(figure=pl.lit(figure), day=pl.lit(day))
