"""The riders that a plan learns from, and the others that it is scored on."""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from pipeline.foundation.memory import remembered
from pipeline.inference.stored_model import StoredModel

MOST_RIDERS = 8_000_000  # beyond this an even sample serves as well, and time and memory stop growing
KNUTHS_MULTIPLIER = 2_654_435_761


class PassengerDay(NamedTuple):
    """One day's passengers, or half of them."""

    rides: pl.LazyFrame  # as they are stored
    share: float  # of the day's riders


class PooledRides(NamedTuple):
    """Rides with the times at which their riders want to go, pooled over some days."""

    riders: pl.DataFrame  # route_id, origin, destination, arrival_s
    days: float  # how many days' riders these amount to


def day_to_score(model: StoredModel) -> PassengerDay:
    """Return the day that is kept back, with its `stand_ins`. Of an only day, return the half that is not learned."""
    history = model.index.history
    if history.scored_on in history.learned_from:
        return _half(model.passengers(history.scored_on), which=0)
    borrowed = [model.passengers(day).filter(route_id=route_id) for route_id, day in stand_ins(model).items()]
    return PassengerDay(pl.concat([model.passengers(history.scored_on), *borrowed]), 1.0)


def days_to_learn(model: StoredModel) -> list[PassengerDay]:
    """Return the days that are learned from, the oldest first.

    A route that failed its checks on one, or whose riders stand in for the day kept back, takes its riders from the
    nearest good day. So an outage is no fall in demand.
    """
    history, days = model.index.history, []
    if history.scored_on in history.learned_from:
        return [_half(model.passengers(history.scored_on), which=1)]
    lent = {
        date: [route_id for route_id, day in stand_ins(model).items() if day == date] for date in history.learned_from
    }
    missing = {date: model.index.failed_routes[date] + lent[date] for date in history.learned_from}
    for date in history.learned_from:
        parts = [model.passengers(date).filter(~pl.col("route_id").is_in(lent[date]))]
        for route_id in missing[date]:
            if good := [other for other in history.learned_from if route_id not in missing[other]]:
                nearest = min(good, key=lambda other: abs(other - date))
                parts.append(model.passengers(nearest).filter(route_id=route_id))
        days.append(PassengerDay(pl.concat(parts), 1.0))
    return days


@remembered
def stand_ins(model: StoredModel) -> dict[str, dt.date]:
    """Return the routes that have no riders on the day kept back, each with the newest day on which it had some.

    That day's riders of the route are scored on, and not learned from. So no route is changed without being scored.
    """
    history = model.index.history
    newest = {route_id: day for day in history.days for route_id in routes_of(model.passengers(day))}
    return {route_id: day for route_id, day in sorted(newest.items()) if day != history.scored_on}


def routes_of(rides: pl.LazyFrame) -> list[str]:
    """Return the ids of the routes that some of these rides are on."""
    return rides.select(pl.col("route_id").unique()).collect().to_series().to_list()


def _half(passengers: pl.LazyFrame, which: int) -> PassengerDay:
    """Return half 0 or 1 of a day's journeys. Their ids follow the order of the rides, so a hash deals them out."""
    hashed = (pl.col("journey_id") % 2**30 * KNUTHS_MULTIPLIER) // 2**31
    return PassengerDay(passengers.filter(hashed % 2 == which), 0.5)


def pooled(days: Sequence[PassengerDay]) -> PooledRides:
    """Return the days' rides together, sampled evenly if there are over `MOST_RIDERS`."""
    parts = [day.rides.select("route_id", "origin", "destination", arrival_s="wanted_s") for day in days]
    share = min(1.0, MOST_RIDERS / max(sum(part.select(pl.len()).collect().item() for part in parts), 1))
    row = pl.int_range(pl.len())
    is_sampled = ((row + 1) * share).floor() > (row * share).floor()
    rides = pl.concat([part.filter(is_sampled).collect() for part in parts])
    return PooledRides(rides, sum(day.share for day in days) * share)
