"""Flows: riders who go the same way in the same hour.

A flow's riders want to go at any moment of its hour alike. So the search gains nothing by fitting the chance times of
the riders who happened to be seen.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints, Records, firsts, integers, ranges
from pipeline.foundation.clock import HOUR_S
from pipeline.scheduling.problem import Problem
from pipeline.scheduling.samples import ScoreSettings
from pipeline.scheduling.timetables.timed.timepoints import Timepoints
from pipeline.simulation.journeys import Journeys

HEADWAYS_S = np.arange(0, 7260, 60)  # at which riders' behaviour is tabulated
RIDERS_FOR_BEHAVIOUR = 5000  # a sample of so many is enough for that table

# A flow's calls are `Flows.calls[start:middle]`, where its riders board. If they change buses, those are where they
# get off instead, and the calls where they get on again are `Flows.calls[middle:end]`.
FLOW = np.dtype(
    [
        ("riders", "f8"),  # in a day
        ("from_s", "f8"),  # when its hour begins, at its own calls
        ("walk_s", "f8"),  # between the two buses
        ("start", "i8"),
        ("middle", "i8"),
        ("end", "i8"),
    ]
)


class Flows(NamedTuple):
    """The flows, and how their riders behave."""

    flows: Records  # a `FLOW` for each
    calls: Ints  # of all the flows, end to end
    call_pattern: Ints  # by call of the network
    timed_share: Floats  # by `HEADWAYS_S`: the share of riders who go by the timetable
    overhead_s: Floats  # by `HEADWAYS_S`: what planning, or not being served in time, adds for the average rider
    wait_weight: float


def find_flows(
    problem: Problem,
    days: Sequence[Journeys],
    timepoints: Timepoints,
    settings: ScoreSettings,
    bonus_s: float,
    most: int,
) -> Flows:
    """Group an even sample of the journeys into flows. A journey's first change stands for all of its changes.

    Direct riders are in one flow if they may board in the same segments. Those who change are in one if they may
    change between the same calls.

    Args:
        days: The journeys of each day that is learned from.
        bonus_s: The charge for each rider who just comes and is not served.
        most: The most journeys to look at.
    """
    network, step = problem.network, math.ceil(sum(day.total for day in days) / most)
    # A set of calls, or of segments, is known by the sum of its members' random keys. One that does not run has 0.
    segment_keys, call_keys = np.random.default_rng(0).integers(1, 2**40, (2, len(network.stop)))
    segment_start = timepoints.call[network.call_pattern, np.minimum(timepoints.segment, timepoints.call.shape[1] - 1)]
    runs = np.isin(network.call_pattern, problem.today.pattern)
    parts, calls, offset = [], [], 0
    for day in days:
        parts.append(
            _journey_rows(day, step, segment_keys[segment_start] * runs, call_keys * runs, problem.along_s, offset)
        )
        calls += [day.choices.board, day.choices.alight]
        offset += 2 * len(day.choices.board)

    # Each flow is seen from the calls of its first rider.
    way, of_way = ["key", "onward_key"], pl.col("start", "count", "onward_start", "onward_count", "walk_s")
    at_s = (pl.col("wanted_s") + pl.col("along_s").first().over(way)).round().cast(pl.Int64)
    table = (
        pl.concat(parts)
        .filter(pl.col("key") > 0)
        .with_columns(of_way.first().over(way), at_s=at_s)
        .group_by(*way, hour=pl.col("at_s") // 3600, maintain_order=True)
        .agg(of_way.first(), riders=pl.len(), at_s=pl.col("at_s").sum() / pl.len())
    )
    starts = integers(table.select("start", "onward_start")).ravel()
    counts = integers(table.select("count", "onward_count")).ravel()
    first, flows = firsts(counts), np.zeros(table.height, FLOW)
    flows["riders"] = table["riders"].to_numpy() * step / sum(day.days for day in days)
    flows["from_s"], flows["walk_s"] = table["at_s"].to_numpy() - HOUR_S / 2, table["walk_s"].to_numpy()
    flows["start"], flows["middle"], flows["end"] = first[:-1:2], first[1::2], first[2::2]
    timed_share, overhead_s = _behaviour(days[0], settings, bonus_s)
    flow_calls = np.concatenate(calls)[ranges(starts, counts)]
    return Flows(flows, flow_calls, network.call_pattern, timed_share, overhead_s, settings.wait_weight)


def _journey_rows(
    day: Journeys, step: int, segment_key: Ints, call_key: Ints, along_s: Ints, offset: int
) -> pl.DataFrame:
    """Return a row for every `step`th journey, with the keys of the sets of places where it may board or change.

    Args:
        segment_key: By call: its segment's random key.
        call_key: By call: its own.
        along_s: By call: the time from its pattern's first stop.
        offset: Where the day's calls for boarding, and then for alighting, will begin in a list of all the days'. Each
            row's `start` and `onward_start` are places in that list, and its counts are of calls.
    """
    choices, leg = day.choices, day.first_leg[:-1:step]
    changes = np.diff(day.first_leg)[::step] > 1
    pair, onward_pair, choice_counts = day.pair[leg], day.pair[leg + changes], np.diff(choices.first)

    def sum_by_pair(keys: Ints) -> Ints:
        return np.diff(np.append(0, np.cumsum(keys))[choices.first])

    board, alight = (np.append(calls, 0)[choices.first[pair]] for calls in (choices.board, choices.alight))
    alighting_key, boarding_key = sum_by_pair(call_key[choices.alight]), sum_by_pair(segment_key[choices.board])
    rows = {
        "key": np.where(changes, alighting_key[pair], boarding_key[pair]),
        "onward_key": changes * sum_by_pair(call_key[choices.board])[onward_pair],
        "start": offset + choices.first[pair] + changes * len(choices.board),
        "count": choice_counts[pair],
        "onward_start": offset + choices.first[onward_pair],
        "onward_count": changes * choice_counts[onward_pair],
        "walk_s": changes * day.walk_s[leg + changes],
        "wanted_s": day.wanted_s[::step] - along_s[board],  # as a departure from the first stop
        "along_s": along_s[np.where(changes, alight, board)],
    }
    return pl.DataFrame(rows).filter(~changes | (choice_counts[onward_pair] > 0))


def _behaviour(day: Journeys, settings: ScoreSettings, bonus_s: float) -> tuple[Floats, Floats]:
    """Return `Flows.timed_share` and `Flows.overhead_s`, from a sample of one day's riders."""
    step = math.ceil(day.total / RIDERS_FOR_BEHAVIOUR)
    plans_above_s, margin_s = day.plans_above_s[::step], day.margin_s[::step]
    headway_s = HEADWAYS_S[:, None] + 1e-9  # the arrays below are [headway, rider]
    plans = plans_above_s < headway_s
    early_s, limit_s = np.minimum(margin_s, headway_s), np.minimum(plans_above_s, 1e6)
    at_stop_s = early_s - early_s**2 / headway_s / 2  # less than the margin, for those who want to go just before a bus
    planning_s = (limit_s - margin_s).clip(0) ** 2 / limit_s / 2  # as `felt.planning_cost_s`
    unserved_share = (1 - settings.threshold_s / headway_s).clip(0)
    overhead_s = np.where(plans, (settings.wait_weight - 1) * at_stop_s + planning_s, bonus_s * unserved_share)
    return plans.mean(axis=1), overhead_s.mean(axis=1)
