"""How punctual a timetable is when real days' buses are replayed under it."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints, sums_by
from pipeline.network.patterns import Network
from pipeline.network.service import Service, published
from pipeline.simulation.replay import Replayed


class ReplayScores(NamedTuple):
    """The shares of a replay's departures from timepoints that are on time, early and late."""

    on_time_share: float
    early_share: float
    late_share: float
    off_by_s: float  # the mean distance from the published time, either way
    late_end_share: float  # of the trips that were measured at their last stop, those that are late there
    departures: int  # how many were measured


def punctuality_rows(network: Network, service: Service) -> Ints:
    """Return the rows of a timetable at which it is measured for being on time: the input feed's own timepoints.

    The timepoints that a timetable marks for itself do not count, as no two timetables would then be comparable.
    """
    return published(network, service.trips).timed_departures


def replayed_trips(network: Network, service: Service, replayed: Replayed) -> pl.DataFrame:
    """Add up a replay by trip, over its days.

    Returns:
        For each trip: its `route_id`, and the `hour` of its run; how many `departures` were measured, how many of those
        were `early` and `late`, and the sum of their `off_by_s`; and how many of its `ends` were measured, and how many
        were `late_ends`.
    """
    rows, last = punctuality_rows(network, service), service.trips.first_time[1:] - 1

    def by_trip(values: Floats) -> Floats:
        return sums_by(service.trip[rows], np.nansum(values[:, rows], axis=0), service.trips.trips)

    return pl.DataFrame(
        {
            "route_id": network.patterns["route_id"].gather(service.trips.pattern),
            "hour": replayed.hour,
            "departures": by_trip(np.isfinite(replayed.late_s) * 1.0),
            "early": by_trip(replayed.early),
            "late": by_trip(replayed.late),
            "off_by_s": by_trip(replayed.off_by_s),
            "ends": np.isfinite(replayed.late_s[:, last]).sum(axis=0),
            "late_ends": np.nansum(replayed.late[:, last], axis=0, dtype=np.float64),
        }
    )


def replay_scores(trips: pl.DataFrame) -> ReplayScores | None:
    """Return the scores of some `replayed_trips`, or None if no departure of theirs was measured."""
    total = {name: float(trips[name].to_numpy().sum()) for name in trips.columns if name not in ("route_id", "hour")}
    if not (departures := total["departures"]):
        return None
    return ReplayScores(
        on_time_share=round(1 - (total["early"] + total["late"]) / departures, 6),
        early_share=round(total["early"] / departures, 6),
        late_share=round(total["late"] / departures, 6),
        off_by_s=round(total["off_by_s"] / departures, 2),
        late_end_share=round(total["late_ends"] / max(total["ends"], 1), 6),
        departures=round(departures),
    )
