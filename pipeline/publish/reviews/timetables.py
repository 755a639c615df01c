"""Tells whether a past day ran on a version, from the trips that its records were matched to."""

from collections.abc import Collection
from typing import Literal

import polars as pl

from pipeline.network.own_feeds import services_network
from pipeline.network.patterns import Network
from pipeline.publish.versions.folder import Version

RanOn = Literal["version", "replaced", "other"]

MOST_TRIPS = 0.9  # a day with this share of a timetable's trips ran on it: school trips and the like come and go
ENDS = ["pattern_id", "scheduled_start_s", "scheduled_running_s"]  # all that `trip_runs` has of a trip's times
KEY_IN_ID = r"^tt-([0-9a-f]+)"  # the handed-on feed names a changed trip for its stops and times


class TimetableChange:
    """A version's trips, beside those of the timetable that it replaced, against which its forecast was made."""

    def __init__(self, version: Version, services_today: Collection[str]) -> None:
        """Read both timetables from the version's feed.

        Args:
            services_today: The input feed's on the version's date, for a manifest that does not say what it replaced.
        """
        services = frozenset(version.manifest.get("replaced_services") or services_today)
        planned = _trips_of(version.network())
        replaced = _trips_of(services_network(version.path / "gtfs.zip", services))
        self.planned, self.replaced = _set_against(planned, replaced), _set_against(replaced, planned)
        self.changed_routes = set(pl.concat([self.planned, self.replaced]).filter("is_changed")["route_id"])

    def ran_on(self, trip_runs: pl.DataFrame) -> RanOn:
        """Return which timetable a day's `trip_runs` are of."""
        planned, replaced = _with_presence(self.planned, trip_runs), _with_presence(self.replaced, trip_runs)
        if _is_run(planned, instead_of=replaced):
            return "version"
        return "replaced" if _is_run(replaced, instead_of=planned) else "other"

    def unchanged_routes(self, days: Collection[pl.DataFrame]) -> set[str]:
        """Return the routes that the version left alone, and that had its times in each of these days' `trip_runs`.

        A late bus starts its next trip late. So a route is not left alone if its buses now come from other trips.
        """
        changed = self.planned.filter("is_changed")["key"].implode()
        was = (
            self.replaced.filter(pl.col("block_id").is_not_null())
            .select("key", was_after="after")
            .unique("key", keep="first")
        )
        is_touched = pl.col("after").is_in(changed) | (pl.col("after") != pl.col("was_after")).fill_null(False)
        touched = self.planned.join(was, on="key", how="left").group_by("route_id").agg(share=is_touched.mean())
        routes = set(touched.filter(pl.col("share") <= 1 - MOST_TRIPS)["route_id"]) - self.changed_routes
        for trip_runs in days:
            shares = _with_presence(self.planned, trip_runs).group_by("route_id").agg(pl.col("is_present").mean())
            routes &= set(shares.filter(pl.col("is_present") >= MOST_TRIPS)["route_id"])
        return routes


def _trips_of(network: Network) -> pl.DataFrame:
    """Return each trip's ids and `ENDS`, and a `key` that stands for all its stops and times.

    `after` is the key of the trip before it in its block, or "" if there is none.
    """
    trips = network.schedule
    rows = network.patterns.select("route_id", "pattern_id")[trips.pattern].with_columns(
        *network.trips.select("trip_id", "block_id"),
        network.trip_keys,
        scheduled_start_s=pl.Series(trips.departure_s, dtype=pl.Int64),
        scheduled_running_s=pl.Series(trips.arrival_s - trips.departure_s, dtype=pl.Int64),
    )
    before = pl.when(pl.col("block_id").is_not_null()).then(pl.col("key").shift().over("block_id"))
    return rows.sort("scheduled_start_s", "key").with_columns(after=before.fill_null(""))


def _set_against(trips: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """Add `is_changed`, if the other timetable lacks the trip, and `has_twin`, if it differs only between its ends."""
    is_changed = ~pl.col("key").is_in(others["key"].implode())
    has_same_ends = pl.struct(ENDS).is_in(others.select(pl.struct(ENDS)).to_series().implode())
    return trips.with_columns(is_changed=is_changed, has_twin=is_changed & has_same_ends)


def _with_presence(trips: pl.DataFrame, trip_runs: pl.DataFrame) -> pl.DataFrame:
    """Add `is_present`: whether a day's `trip_runs` have the trip.

    Trips are known by their times, as an agency may renumber them. The id decides only where it names the times, or
    where two trips have the same ends.
    """
    runs = trip_runs.select(pl.col(ENDS[0]), pl.col(ENDS[1:]).cast(pl.Int64), run_id="trip_id")
    named_key = pl.col("run_id").str.extract(KEY_IN_ID)
    is_same = pl.coalesce(named_key == pl.col("key"), ~pl.col("has_twin") | (pl.col("run_id") == pl.col("trip_id")))
    found = trips.with_row_index().join(runs, on=ENDS).filter(is_same)["index"]
    return trips.with_columns(is_present=pl.int_range(pl.len()).cast(found.dtype).is_in(found.implode()))


def _is_run(trips: pl.DataFrame, instead_of: pl.DataFrame) -> bool:
    """Return whether a day has most of a timetable, most of what is its own, and little of what is the other's."""

    def present_share(rows: pl.DataFrame, if_none: float) -> float:
        return rows.filter("is_present").height / rows.height if rows.height else if_none

    return (
        min(present_share(trips, 0), present_share(trips.filter("is_changed"), 1)) >= MOST_TRIPS
        and present_share(instead_of.filter("is_changed"), 0) <= 1 - MOST_TRIPS
    )
