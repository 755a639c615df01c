"""The riders that a plan learns from, and the others that it is scored on."""

import datetime as dt
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.inference.demand.passengers import passengers_folder
from pipeline.inference.history import History
from pipeline.quality.verdicts import failed_routes
from pipeline.workspace.folder import Workspace

MOST_RIDERS = 8_000_000  # beyond this an even sample serves as well, and time and memory stop growing


class Demand(NamedTuple):
    """Riders with the times at which they come to their stops, pooled over some days."""

    riders: pl.DataFrame  # route_id, origin, destination, arrival_s
    days: float  # how many days' riders these amount to


def _passengers(workspace: Workspace, date: dt.date) -> pl.LazyFrame:
    path = passengers_folder(workspace, date) / "passengers.parquet"
    return pl.scan_parquet(path, glob=False).select("route_id", "origin", "destination", "arrival_s")


def _half(workspace: Workspace, date: dt.date, which: int) -> Demand:
    riders = _passengers(workspace, date).collect()
    return Demand(riders.filter(np.random.default_rng(0).permutation(riders.height) % 2 == which), 0.5)


def demand_to_score(workspace: Workspace, history: History) -> Demand:
    """The riders of the day that is kept back. If it is learned from too, the half of them that is not."""
    if history.scored_on in history.learned_from:
        return _half(workspace, history.scored_on, which=0)
    return Demand(_passengers(workspace, history.scored_on).collect(), 1.0)


def demand_to_learn(workspace: Workspace, history: History) -> Demand:
    """The riders of the days that are learned from, sampled evenly if there are over `MOST_RIDERS`.

    A route's failed day takes its riders from the nearest good one, so an outage is no fall in demand.
    """
    days = history.learned_from
    if history.scored_on in days:
        return _half(workspace, history.scored_on, which=1)
    failed = {day: failed_routes(workspace, day) for day in days}
    parts = [_passengers(workspace, day) for day in days]
    for day in days:
        for route_id in failed[day]:
            if good := [other for other in days if route_id not in failed[other]]:
                nearest = min(good, key=lambda other: abs(other - day))
                parts.append(_passengers(workspace, nearest).filter(route_id=route_id))
    share = min(1.0, MOST_RIDERS / max(sum(part.select(pl.len()).collect().item() for part in parts), 1))
    row = pl.int_range(pl.len())
    sampled = ((row + 1) * share).floor() > (row * share).floor()
    return Demand(pl.concat([part.filter(sampled).collect() for part in parts]), len(days) * share)
