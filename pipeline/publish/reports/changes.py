"""A plan's changes: what each does in words, and what it gains and costs.

A change is all that differs on one route, in both directions, among the trips that start within some hours. No trip
moves from the hours of one change into those of another, so each can be taken without the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints, integers
from pipeline.foundation.clock import HOUR_S, clock_text
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.publish.reports.change_words import way_in_words, way_trips
from pipeline.publish.reports.effects import Effects, on_time_share, trips_of
from pipeline.publish.reports.figures import percent
from pipeline.publish.reports.ways import Way, ways_of
from pipeline.scheduling.swaps import successors, whole_swap

BAND_HOURS = [7, 9, 12, 15, 18, 21]  # where one part of the day ends, and the next begins
# Where a trip moves across such an hour, these are tried in its place: round times first, and then the nearest.
CUT_OFFSETS_S = integers(sorted(range(-45 * 60, 46 * 60, 60), key=lambda offset_s: (offset_s % 300 > 0, abs(offset_s))))
CHANGE_SCHEMA = {
    "route_id": pl.String,
    "from_s": pl.Int64,
    "to_s": pl.Int64,
    "words": pl.String,
    "added_service_hours": pl.Float64,
}


class Side(NamedTuple):
    """One timetable, with what is often asked of it. Arrays are by trip."""

    service: Service
    start_s: Ints
    running_s: Ints
    is_changed: Bools  # whether the other timetable lacks it


@dataclass(frozen=True, eq=False)
class ChangedRoute:
    """One route's trips, today's and planned."""

    network: Network
    ways: list[Way]
    sides: tuple[Side, Side]
    trips: tuple[Ints, Ints]  # on each side: the route's, in order of departure

    def within(self, hours_s: tuple[int, int]) -> list[tuple[Side, Ints]]:
        """Return each side, with its trips that start from the first of these times and before the second."""
        return [
            (side, trips[slice(*np.searchsorted(side.start_s[trips], hours_s))])
            for side, trips in zip(self.sides, self.trips, strict=True)
        ]

    def changed_hours_s(self, cuts_s: list[int]) -> Iterator[tuple[int, int]]:
        """Yield the whole hours in which changed trips start, between each cut and the next, where there are any."""
        for since_s, until_s in pairwise([0, *cuts_s, np.iinfo(np.int32).max]):
            sides = self.within((since_s, until_s))
            hours = np.concatenate([side.start_s[trips[side.is_changed[trips]]] for side, trips in sides]) // HOUR_S
            if len(hours):
                yield max(since_s, int(hours.min()) * HOUR_S), min(until_s, int(hours.max() + 1) * HOUR_S)

    def in_words(self, hours_s: tuple[int, int]) -> str:
        """Say what changes within some hours, in a sentence for each way. Ways that change alike share one."""
        names_by_words: dict[str, list[str]] = {}
        for way in self.ways:
            sides = [
                (side, trips[np.isin(side.service.trips.pattern[trips], way.patterns)])
                for side, trips in self.within(hours_s)
            ]
            if any(side.is_changed[trips].any() for side, trips in sides):
                today, planned = (way_trips(self.network, side.service, trips) for side, trips in sides)
                names_by_words.setdefault(way_in_words(self.network, today, planned, hours_s), []).append(way.name)
        sentences = (f"{', and '.join(sorted(names))}: {words}." for words, names in names_by_words.items())
        return " ".join(sentence[0].upper() + sentence[1:] for sentence in sentences)

    def added_service_hours(self, hours_s: tuple[int, int]) -> float:
        """Return by how much the running times of the trips within some hours grow, in all."""
        today_s, planned_s = (int(side.running_s[trips].sum()) for side, trips in self.within(hours_s))
        return round((planned_s - today_s) / HOUR_S, 2) + 0.0  # which turns -0.0 into 0.0


def find_changes(network: Network, today: Service, planned: Service) -> pl.DataFrame:
    """Return a row of `CHANGE_SCHEMA` for each change, by route and time.

    Args:
        network: Both timetables are on it.
        planned: Its trips have their sources among today's.
    """
    before, after = (
        Side(service, service.trips.departure_s, service.trips.arrival_s - service.trips.departure_s, is_changed)
        for service, is_changed in zip((today, planned), whole_swap(today, planned), strict=True)
    )
    successor = successors(today.trips, planned.trips)
    becomes_s = np.where(before.is_changed & (successor >= 0), np.append(after.start_s, 0)[successor], before.start_s)
    rows = []
    for route_id, route in _changed_routes(network, before, after):
        cuts_s = _cuts_s(before.start_s[route.trips[0]], becomes_s[route.trips[0]])
        for hours_s, words in _told_together(route, cuts_s):
            heading = f"Route {network.route_names[route_id]}, {' to '.join(map(clock_text, hours_s))}."
            rows.append((route_id, *hours_s, f"{heading} {words}", route.added_service_hours(hours_s)))
    return pl.DataFrame(rows, CHANGE_SCHEMA, orient="row")


def _changed_routes(network: Network, before: Side, after: Side) -> Iterator[tuple[str, ChangedRoute]]:
    """Yield the id and the trips of each route on which the two sides differ."""
    old, new = before.service.trips.pattern, after.service.trips.pattern
    changed = np.append(old[before.is_changed], new[after.is_changed])
    for route_id in network.patterns["route_id"].gather(changed).unique().sort():
        is_on_route = network.on_routes([route_id])
        todays, planned = np.flatnonzero(is_on_route[old]), np.flatnonzero(is_on_route[new])
        patterns, counts = np.unique(np.append(old[todays], new[planned]), return_counts=True)
        ways = ways_of(network, patterns[np.argsort(-counts, kind="stable")].tolist())
        todays = todays[np.argsort(before.start_s[todays], kind="stable")]
        planned = planned[np.argsort(after.start_s[planned], kind="stable")]
        yield route_id, ChangedRoute(network, ways, (before, after), (todays, planned))


def _cuts_s(start_s: Ints, becomes_s: Ints) -> list[int]:
    """Return the times near `BAND_HOURS` across which no trip of a route moves.

    Args:
        start_s: By trip: when it starts today.
        becomes_s: By trip: when it starts in the plan.
    """
    cuts_s = []
    for hour in BAND_HOURS:
        times_s = hour * HOUR_S + CUT_OFFSETS_S[:, None]
        is_crossed = ((start_s < times_s) != (becomes_s < times_s)).any(axis=1)
        cuts_s += times_s[~is_crossed, 0][:1].tolist()
    return cuts_s


def _told_together(route: ChangedRoute, cuts_s: list[int]) -> Iterator[tuple[tuple[int, int], str]]:
    """Yield the hours and the words of a route's changes. Neighbours are one, if the same words are true of it."""
    for words, alike in groupby(route.changed_hours_s(cuts_s), route.in_words):
        parts = list(alike)
        whole = parts[0][0], parts[-1][1]
        if len(parts) > 1 and route.in_words(whole) == words:
            parts = [whole]
        yield from ((hours_s, words) for hours_s in parts)


def valued_changes(effects: Effects) -> pl.DataFrame:
    """Return the rows of changes.csv: each change with its id, its gains and its costs, the most valuable first.

    Value is the felt time that riders save, or where riders are only assumed, the departures that come to be on time.
    """
    outcome = effects.outcome
    changes = find_changes(outcome.problem.network, outcome.problem.published, outcome.schedule.service)
    changes = changes.with_row_index("change")
    has_riders = outcome.scored_on.demand != "assumed"
    saved_hours = pl.col("saved_hours").fill_null(0) if has_riders else pl.lit(None, pl.Float64)
    return (
        changes.join(_trip_figures(effects, changes), on="change", how="left")
        .join(_savings(effects, changes), on="change", how="left")
        .with_columns(saved_hours=saved_hours)
        .sort("saved_hours", "added_on_time_departures", "change", descending=[True, True, False], nulls_last=True)
        .select(
            pl.format("C{}", pl.int_range(1, pl.len() + 1)).alias("change_id"),
            *("route_id", "from_s", "to_s", "words", "saved_hours"),
            *("added_on_time_departures", "on_time_today_share", "on_time_planned_share"),
            *("trips_today", "trips_planned", "added_service_hours"),
        )
    )


def with_their_change(rows: pl.DataFrame, time: str, changes: pl.DataFrame) -> pl.DataFrame:
    """Return the rows that fall within a change, each with that change's columns.

    Args:
        rows: Each has a `route_id`.
        time: Their column that must be from a change's `from_s`, and before its `to_s`.
        changes: Those of one route do not overlap.
    """
    rows = rows.with_columns(pl.col(time).cast(pl.Int64)).sort(time)
    latest = rows.join_asof(
        changes.sort("from_s"), left_on=time, right_on="from_s", by="route_id", check_sortedness=False
    )
    return latest.filter(pl.col(time) < pl.col("to_s"))


def _trip_figures(effects: Effects, changes: pl.DataFrame) -> pl.DataFrame:
    """Return each change's trips and punctuality on both sides, and how many more departures a day are on time.

    That is the rise in the share on time, over the departures that the plan has: more trips alone are no gain.
    """
    draws = len(effects.sides["planned"].samples.draw_day)
    departures = pl.col("leaves").filter(side="planned").sum() / draws
    rise = on_time_share("planned") - on_time_share("today")
    trips = with_their_change(effects.trips, "departure_s", changes)
    return trips.group_by("change").agg(
        *(trips_of(side).alias(f"trips_{side}") for side in effects.sides),
        *(on_time_share(side).round(4).alias(f"on_time_{side}_share") for side in effects.sides),
        added_on_time_departures=(rise * departures).round(1) + 0.0,
    )


def _savings(effects: Effects, changes: pl.DataFrame) -> pl.DataFrame:
    """Return the hours of felt time that are saved in a day by the journeys that begin on each change's trips."""
    route_id = effects.outcome.problem.network.patterns["route_id"].gather(effects.journeys["pattern"])
    journeys = effects.journeys.select(
        route_id, "at_first_stop_s", saved_s=pl.col("felt_today_s") - pl.col("felt_planned_s")
    )
    journeys = with_their_change(journeys, "at_first_stop_s", changes.select("change", "route_id", "from_s", "to_s"))
    saved_s = pl.col("saved_s").sum() / effects.outcome.scored_on.riders.days
    return journeys.group_by("change").agg(saved_hours=(saved_s / HOUR_S).round(1) + 0.0)


def changes_for_people(changes: pl.DataFrame, effects: Effects) -> pl.DataFrame:
    """Return `valued_changes` as the report and the workbook show them: the `route`, a `sentence`, and the gain.

    The gain is `saved_hours`, or where riders are only assumed, `added_on_time_departures`.
    """
    today, planned = (percent(pl.col(f"on_time_{side}_share")) for side in effects.sides)
    punctuality = pl.when(today != planned).then(pl.format("On time {} to {}.", today, planned))
    number = pl.format("({})", "change_id")
    gain = "added_on_time_departures" if effects.outcome.scored_on.demand == "assumed" else "saved_hours"
    return changes.select(
        pl.col("route_id").replace(effects.outcome.problem.network.route_names).alias("route"),
        pl.concat_str("words", punctuality, number, separator=" ", ignore_nulls=True).alias("sentence"),
        pl.col(gain).fill_null(0),
    )
