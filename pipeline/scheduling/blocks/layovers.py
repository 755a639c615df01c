"""The layover that the rules ask for after each trip, at each end of a route or at one."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.scheduling.problem import Problem

TIGHT_SHARE = 0.1  # the default layover is this quantile of the agency's own,
LONGEST_USUAL_S, LONGEST_USUAL_SHARE = 360, 0.15  # and at most this long, and this share of the median trip
UNBLOCKED_LAYOVER_S = 120  # where the feed has no blocks to learn from


class LayoverRules(NamedTuple):
    """Every array is by pattern."""

    fixed_s: Ints  # `min_layover_s`
    share: Floats  # `min_layover_share`
    rests_after: Bools  # whether the layover is due after it. With "one_end", it is after the trips to one terminal.
    way_out_s: Ints  # with "one_end", the longest that the trip before it may have taken; otherwise 0
    binds: Bools  # whether the rules hold at the agency's own turns too

    def least_s(self, pattern: Ints, running_s: Ints) -> Ints:
        """Return the layover after each of some trips, wherever one is due.

        Args:
            pattern: By trip.
            running_s: By trip.
        """
        share_s = integers(np.ceil(self.share[pattern] * (running_s + self.way_out_s[pattern])))
        return np.maximum(self.fixed_s[pattern], share_s)


def usual_layover_s(problem: Problem, onward: Ints) -> int:
    """Return the least layover that the agency's habit gives a turn, in whole minutes.

    Args:
        onward: By trip of today's: the one that follows it in the agency's blocks, or -1.
    """
    trips, berths = problem.published.trips, problem.berths
    before = np.flatnonzero((onward >= 0) & problem.network.is_bus[trips.pattern])
    if not len(before):
        return UNBLOCKED_LAYOVER_S
    after = onward[before]
    drive_s = berths.deadhead_s(np.inf)[berths.end[trips.pattern[before]], berths.start[trips.pattern[after]]]
    layover_s = trips.departure_s[after] - trips.arrival_s[before] - drive_s.clip(0)
    running_s = np.median(trips.arrival_s[before] - trips.departure_s[before])
    longest_s = min(LONGEST_USUAL_S, LONGEST_USUAL_SHARE * running_s)
    return int(np.clip(np.quantile(layover_s, TIGHT_SHARE), 0, longest_s) // 60 * 60)


def layover_rules(problem: Problem, by_pattern: pl.DataFrame) -> LayoverRules:
    """Return the rules as blocks use them. A route's one end is the terminal where its buses stand longest today.

    Args:
        by_pattern: From `Rules.by_pattern`.
    """
    service, trips = problem.published, problem.published.trips
    stand_s = np.where(service.next_in_block >= 0, trips.departure_s[service.next_in_block] - trips.arrival_s, 0)
    patterns = by_pattern.with_columns(
        terminal=problem.berths.terminals()[problem.berths.end],
        stood_s=np.bincount(trips.pattern, stand_s.clip(0, 1800) + 1, problem.patterns),
    )
    longest_s = np.zeros(problem.patterns, np.int64)
    np.maximum.at(longest_s, trips.pattern, trips.arrival_s - trips.departure_s)
    patterns = patterns.with_columns(pl.col("stood_s").sum().over("route_id", "terminal"), longest_s=longest_s)
    at_one_end = pl.col("layover_at").eq_missing("one_end")
    resting_terminal = pl.col("terminal").sort_by("stood_s", "terminal").last().over("route_id")
    rules = patterns.select(
        rests_after=~at_one_end | (pl.col("terminal") == resting_terminal),
        way_out_s=pl.col("longest_s").max().over("route_id") * at_one_end,
    )
    return LayoverRules(
        fixed_s=integers(by_pattern["min_layover_s"]),
        share=by_pattern["min_layover_share"].to_numpy(),
        rests_after=np.array(rules["rests_after"]),
        way_out_s=integers(rules["way_out_s"]),
        binds=np.array(by_pattern["layover_binds"]),
    )
