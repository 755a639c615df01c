"""Pulses: moments at which several routes leave a hub together, so that riders can change between any two."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints
from pipeline.foundation.memory import remembered
from pipeline.scheduling.problem import Problem

LEAST_ROUTES = 3
TOGETHER_S = 120  # from a pulse's first departure to its last
LEAST_HEADWAY_S = 840  # a bus that comes more often needs no pulse, and is in one only by chance
# At a busy terminal, three buses often leave together by chance. A hub pulses if this share of its departures do so.
LEAST_PULSED_SHARE = 0.4


def hub_departures(problem: Problem, pattern: Ints, departure_s: Ints) -> pl.DataFrame:
    """Return a row for each trip: its `pattern`, `route_id` and `departure_s`, and the `hub` that it leaves.

    Args:
        pattern: By trip.
        departure_s: By trip.
    """
    berths, route_id = problem.berths, problem.network.patterns["route_id"].gather(pattern)
    hub = berths.terminals()[berths.start[pattern]]
    return pl.DataFrame({"pattern": pattern, "route_id": route_id, "departure_s": departure_s, "hub": hub})


@remembered
def todays_pulses(problem: Problem) -> pl.DataFrame:
    """Return the `hub_departures` of today's timetable that are in a pulse, each with a number for its `pulse`."""
    time_s, today = pl.col("departure_s"), problem.published.trips
    departures = hub_departures(problem, today.pattern, today.departure_s).sort("hub", "departure_s", "pattern")
    headway_s = pl.max_horizontal(time_s.diff(), -time_s.diff(-1)).over("pattern")
    sparse = departures.filter(headway_s.fill_null(LEAST_HEADWAY_S) >= LEAST_HEADWAY_S)
    begins_another = (time_s.diff().over("hub") > TOGETHER_S / 2).fill_null(True)
    is_pulse = (pl.col("route_id").n_unique() >= LEAST_ROUTES) & (time_s.max() - time_s.min() <= TOGETHER_S)
    grouped = sparse.with_columns(pulse=begins_another.cum_sum()).with_columns(is_pulse=is_pulse.over("pulse"))
    return grouped.filter("is_pulse", pl.col("is_pulse").mean().over("hub") >= LEAST_PULSED_SHARE).drop("is_pulse")


def is_in_pulse(problem: Problem, pattern: Ints, start_s: Ints) -> Bools:
    """Return, by trip, whether it leaves in the minute in which its pattern is in one of today's pulses.

    Args:
        pattern: By trip.
        start_s: By trip.
    """
    pulses = todays_pulses(problem)
    return np.isin(
        pattern << 32 | start_s // 60, pulses["pattern"].to_numpy() << 32 | pulses["departure_s"].to_numpy() // 60
    )
