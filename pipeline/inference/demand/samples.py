"""The riders that a plan learns from, and the others that it is scored on."""

import datetime as dt
from typing import NamedTuple

import polars as pl

from pipeline.inference.demand.passengers import passengers_folder
from pipeline.inference.history import History
from pipeline.quality.verdicts import failed_routes
from pipeline.workspace.folder import Workspace

MOST_RIDERS = 8_000_000  # beyond this an even sample serves as well, and time and memory stop growing


class PassengerDay(NamedTuple):
    """One day's passengers, or half of them."""

    rides: pl.LazyFrame  # as they are stored
    share: float


class PooledRides(NamedTuple):
    """Rides with the times at which their riders want to go, pooled over some days."""

    riders: pl.DataFrame  # route_id, origin, destination, arrival_s
    days: float  # how many days' riders these amount to


def _passengers(workspace: Workspace, date: dt.date) -> pl.LazyFrame:
    return pl.scan_parquet(passengers_folder(workspace, date) / "passengers.parquet", glob=False)


def _half(workspace: Workspace, date: dt.date, which: int) -> PassengerDay:
    """Journeys stay whole. Their ids follow the order of the rides, so a multiplicative hash deals them out."""
    mixed = (pl.col("journey_id") % 2**30 * 2_654_435_761) // 2**31
    return PassengerDay(_passengers(workspace, date).filter(mixed % 2 == which), 0.5)


def day_to_score(workspace: Workspace, history: History) -> PassengerDay:
    """The day that is kept back. If it is learned from too, the half of it that is not."""
    if history.scored_on in history.learned_from:
        return _half(workspace, history.scored_on, which=0)
    return PassengerDay(_passengers(workspace, history.scored_on), 1.0)


def days_to_learn(workspace: Workspace, history: History) -> list[PassengerDay]:
    """A route's failed day takes its riders from the nearest good one, so an outage is no fall in demand."""
    dates = history.learned_from
    if history.scored_on in dates:
        return [_half(workspace, history.scored_on, which=1)]
    failed, days = {date: failed_routes(workspace, date) for date in dates}, []
    for date in dates:
        parts = [_passengers(workspace, date)]
        for route_id in failed[date]:
            if good := [other for other in dates if route_id not in failed[other]]:
                nearest = min(good, key=lambda other: abs(other - date))
                parts.append(_passengers(workspace, nearest).filter(route_id=route_id))
        days.append(PassengerDay(pl.concat(parts), 1.0))
    return days


def pooled(days: list[PassengerDay]) -> PooledRides:
    """The days' rides together, sampled evenly if there are over `MOST_RIDERS`."""
    parts = [day.rides.select("route_id", "origin", "destination", arrival_s="wanted_s") for day in days]
    share = min(1.0, MOST_RIDERS / max(sum(part.select(pl.len()).collect().item() for part in parts), 1))
    row = pl.int_range(pl.len())
    sampled = ((row + 1) * share).floor() > (row * share).floor()
    return PooledRides(
        pl.concat([part.filter(sampled).collect() for part in parts]), sum(day.share for day in days) * share
    )
