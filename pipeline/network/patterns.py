"""The network: a GTFS feed's stops, patterns and trips, as numbered arrays.

A pattern is one sequence of stops of one route and direction, and a call is one place in that sequence: a loop has two
calls at the same stop. Stops, patterns and calls are numbered from 0, and the rest of the product uses the numbers.
Calls are numbered across the whole network, pattern after pattern, so the next stop's call is `call + 1`.

A comment such as `[call]` says what an array is indexed by. An array named `first_...` holds offsets into another, and
has one more entry than there are groups: pattern `p` has the calls `first_call[p]:first_call[p + 1]`.
"""

import datetime as dt
import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Ints, firsts, integers, owners, ranges
from pipeline.foundation.clock import seconds
from pipeline.foundation.errors import InputError
from pipeline.foundation.files import digest
from pipeline.network.calendar import Calendar
from pipeline.network.feed import Feed
from pipeline.network.stop_times import flexible_trips, read_stop_times
from pipeline.network.timetable import Timetable

METRES_PER_DEGREE = 111_200  # of latitude
WEEKS_SEARCHED = 260  # five years either way, for a date on which an expired or future feed has service
# Trips are grouped by a list with one number for each call: the stop times _RULES, plus these two flags.
_BOARDS, _ALIGHTS, _RULES = 2, 1, 4


@dataclass(frozen=True, eq=False)
class Network:
    """A feed's stops, patterns and trips on all its dates, as arrays. `read_network` makes one.

    The stops and calls say where buses go, and `schedule` says when. A trip is a trip of `schedule`, which is what any
    other timetable's `source_trip` refers to. A row is one call of one such trip, as in `schedule.times_s`.
    """

    feed: Feed
    calendar: Calendar
    stops: pl.DataFrame  # [stop]: stop, stop_id, stop_name, parent_station, lat, lon, x_m, y_m
    patterns: pl.DataFrame  # [pattern]: pattern, pattern_id, route_id, direction_id, route_type, is_bus, is_flexible
    first_call: Ints  # [pattern + 1]: where each pattern's calls begin
    stop: Ints  # [call]: the stop called at
    boards: Bools  # [call]: whether riders may board
    alights: Bools  # [call]: whether riders may alight
    trips: pl.DataFrame  # [trip]: trip_id, service_id, block_id, by_headway, trip_row (its row in trips.txt)
    schedule: Timetable  # every trip of the feed on any date, sorted by pattern and departure
    dwell_s: Ints  # [row]: the feed's departure time less its arrival time
    stop_time_row: Ints  # [row]: its row in stop_times.txt, from 0
    stop_sequence: Ints  # [row]: the feed's stop_sequence
    is_timepoint: Bools  # [row]: whether the time is an exact one; a trip's two ends always are

    @cached_property
    def call_pattern(self) -> Ints:
        """The pattern of each call."""
        return owners(self.first_call)

    @property
    def first_stop(self) -> Ints:
        """The stop where each pattern begins."""
        return self.stop[self.first_call[:-1]]

    @property
    def last_stop(self) -> Ints:
        """The stop where each pattern ends."""
        return self.stop[self.first_call[1:] - 1]

    @property
    def is_bus(self) -> Bools:
        """By pattern: whether a bus or a trolleybus runs it, and not a tram, a train or a ferry."""
        return self.patterns["is_bus"].to_numpy()

    @property
    def is_timetabled_bus(self) -> Bools:
        """Whether each pattern is a bus's with fixed times. Only those are planned."""
        return self.patterns.select(pl.col("is_bus") & ~pl.col("is_flexible")).to_series().to_numpy()

    @cached_property
    def calls(self) -> pl.DataFrame:
        """A table with a row for each call: its position in its pattern, and its stop's, pattern's and route's ids."""
        call = np.arange(len(self.stop))
        return pl.DataFrame(
            {
                "call": call,
                "pattern": self.call_pattern,
                "position": call - self.first_call[self.call_pattern],
                "stop_id": self.stops["stop_id"].gather(self.stop),
                "parent_station": self.stops["parent_station"].gather(self.stop),
                "boards": self.boards,
                "alights": self.alights,
            }
        ).hstack(self.patterns.select("pattern_id", "route_id", "direction_id")[self.call_pattern])

    @cached_property
    def route_names(self) -> dict[str, str]:
        """What riders call each route, by its id."""
        routes = self.feed.table("routes", "route_id", "route_short_name", "route_long_name").drop_nulls("route_id")
        return dict(
            routes.select("route_id", name=pl.coalesce("route_short_name", "route_long_name", "route_id")).rows()
        )

    @cached_property
    def operators(self) -> dict[str, str]:
        """The agency of each route, by its id. It is empty if the feed has only one."""
        routes = self.feed.table("routes", "route_id", "agency_id").drop_nulls()
        return dict(routes.rows()) if routes["agency_id"].n_unique() > 1 else {}

    @cached_property
    def places_digest(self) -> str:
        """A hash of the stops, the routes and which serves which. A new timetable leaves it as it is."""
        served = self.calls.select("route_id", "stop_id").unique().sort(pl.all()).write_csv()
        stops = self.feed.table("stops", "stop_id", "stop_code")
        routes = self.feed.table("routes", "route_id", "route_short_name")
        return digest(served, stops.write_csv(), routes.write_csv())

    @cached_property
    def trip_keys(self) -> pl.Series:
        """A hash of each trip's pattern and times, which is the same in any feed and under any trip_id."""
        trips = self.schedule
        dwell_s = self.dwell_s.copy()
        dwell_s[trips.first_time[:-1]] = dwell_s[trips.first_time[1:] - 1] = 0
        times = np.stack([trips.times_s, dwell_s], axis=1).astype("<i4")
        pattern_ids = self.patterns["pattern_id"].gather(trips.pattern)
        keys = [
            hashlib.sha256(pattern_id.encode() + times[start:end].tobytes()).hexdigest()[:10]
            for pattern_id, (start, end) in zip(pattern_ids, pairwise(trips.first_time), strict=True)
        ]
        return pl.Series("key", keys)

    def rows_of(self, trips: Ints) -> Ints:
        """Return the rows of some trips, one trip after another, to index `schedule.times_s` or `dwell_s` with.

        Args:
            trips: Indices of trips of `schedule`.
        """
        return ranges(self.schedule.first_time[trips], np.diff(self.schedule.first_time)[trips])

    def trips_on(self, date: dt.date) -> Timetable:
        """Return the trips that the feed runs on a date, which may be none."""
        runs = self.trips["service_id"].is_in(sorted(self.calendar.services_on(date)))
        return self.schedule.take(runs.to_numpy())

    def service_on(self, date: dt.date) -> Timetable:
        """Return the trips that the feed runs on a date, or raise an `InputError` if there are none."""
        timetable = self.trips_on(date)
        if not timetable.trips:
            raise InputError(f"{self.feed.path}: the feed has no service on {date} ({self.calendar.span()}).")
        return timetable

    def usual_trips(self, date: dt.date) -> Timetable:
        """Return a date's trips or, if it has none, those of the nearest same day of the week that has some."""
        nearest_first = sorted(range(-WEEKS_SEARCHED, WEEKS_SEARCHED + 1), key=abs)
        dates = (date + dt.timedelta(weeks=weeks) for weeks in nearest_first)
        return self.trips_on(next(filter(self.calendar.services_on, dates), date))

    def on_routes(self, route_ids: list[str]) -> Bools:
        """Return whether each pattern belongs to one of these routes."""
        return self.patterns["route_id"].is_in(route_ids).to_numpy()


def read_stops(feed: Feed) -> pl.DataFrame:
    """Return the table for `Network.stops`, sorted by stop_id. Coordinates are null if missing, or both zero."""
    stops = feed.table("stops", "stop_id", "stop_name", "parent_station", "stop_lat", "stop_lon")
    lat, lon = (pl.col(name).cast(pl.Float64, strict=False).fill_nan(None) for name in ("stop_lat", "stop_lon"))
    is_placed = (lat != 0) | (lon != 0)
    stops = (
        stops.drop_nulls("stop_id")
        .unique("stop_id", keep="first", maintain_order=True)
        .sort("stop_id")
        .select(
            pl.int_range(pl.len()).alias("stop"),
            "stop_id",
            pl.coalesce("stop_name", "stop_id"),
            "parent_station",
            lat=pl.when(is_placed).then(lat),
            lon=pl.when(is_placed).then(lon),
        )
    )
    return stops.with_columns(flat_metres(stops, pl.col("lat"), pl.col("lon")))


def flat_metres(stops: pl.DataFrame, lat: pl.Expr, lon: pl.Expr) -> list[pl.Expr]:
    """Return expressions that project degrees to `x_m` and `y_m`, by an equirectangular projection.

    Args:
        stops: The network's stops. The map is true to scale at the median of their `lat`.
        lat: The latitudes to project, which may be a column of any table.
        lon: Their longitudes.
    """
    scale = stops.select(pl.col("lat").median().radians().cos().fill_null(1)).item()
    return [(METRES_PER_DEGREE * lon * scale).alias("x_m"), (METRES_PER_DEGREE * lat).alias("y_m")]


def read_network(feed: Feed, calendar: Calendar | None = None, services: frozenset[str] = frozenset()) -> Network:
    """Read a feed's trips, and group them into patterns.

    A trip in frequencies.txt becomes one trip for each of its runs. A trip with under two timed stops is left out.

    Args:
        calendar: The feed's calendar, if it has been read already or has holidays.
        services: If any service_ids are named, only their trips are read.
    """
    stops = read_stops(feed)
    trips = (
        feed.table("trips", "trip_id", "route_id", "service_id", "direction_id", "block_id")
        .with_row_index("trip_row")
        .unique("trip_id", keep="first", maintain_order=True)
        .with_columns(pl.col("direction_id").cast(pl.Int8, strict=False))
        .filter(pl.col("service_id").is_in(sorted(services)) if services else True)
    )
    times = read_stop_times(feed, trips, stops)
    trips = (
        times.with_row_index("start")
        .group_by("trip_row")
        .agg(
            pl.col("start", "departure_s").first(),
            size=pl.len(),
            calls=pl.col("stop") * _RULES + pl.col("boards") * _BOARDS + pl.col("alights") * _ALIGHTS,
        )
        .filter(pl.col("size") > 1)
        .join(trips.drop_nulls("route_id"), on="trip_row")
    )
    if trips.is_empty():
        raise feed.error("stop_times", "has no trip with two timed stops")
    patterns = _patterns(feed, trips, stops)
    trips = (
        _expand_frequencies(feed, trips)
        .join(patterns, on=["route_id", "direction_id", "calls"], nulls_equal=True)
        .sort("pattern", pl.col("departure_s") + pl.col("shift_s"), "trip_id")
    )
    sizes = integers(trips["size"])
    times = times[ranges(integers(trips["start"]), sizes)]
    first_time = firsts(sizes)
    arrival_s, departure_s = integers(times["arrival_s"]), integers(times["departure_s"])
    dwell_s = departure_s - arrival_s
    # A timetable's first time is the departure, and no later time of the trip may come before it.
    arrival_s[first_time[:-1]] = departure_s[first_time[:-1]]
    arrival_s = np.maximum(arrival_s, np.repeat(departure_s[first_time[:-1]], sizes))
    calls = integers(patterns["calls"].explode())
    is_timepoint = np.array(times["is_timepoint"])
    is_timepoint[first_time[:-1]] = is_timepoint[first_time[1:] - 1] = True
    return Network(
        feed=feed,
        calendar=calendar or Calendar(feed),
        stops=stops,
        patterns=patterns.drop("calls"),
        first_call=firsts(integers(patterns["calls"].list.len())),
        stop=calls // _RULES,
        boards=(calls & _BOARDS) > 0,
        alights=(calls & _ALIGHTS) > 0,
        trips=trips.select("trip_id", "service_id", "block_id", "by_headway", "trip_row"),
        schedule=Timetable(
            pattern=integers(trips["pattern"]),
            source_trip=np.arange(trips.height),
            first_time=first_time,
            times_s=arrival_s + np.repeat(integers(trips["shift_s"]), sizes),
        ),
        dwell_s=dwell_s,
        stop_time_row=integers(times["row"]),
        stop_sequence=integers(times["stop_sequence"]),
        is_timepoint=is_timepoint,
    )


def _patterns(feed: Feed, trips: pl.DataFrame, stops: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each distinct route, direction and list of `calls` among the trips.

    A pattern's id is a hash of its stops and their rules, so it lasts from one feed to the next.
    """
    stop_ids = stops["stop_id"].to_list()
    is_flexible = pl.col("trip_id").is_in(flexible_trips(feed).implode()).any()
    patterns = trips.group_by("route_id", "direction_id", "calls").agg(is_flexible=is_flexible)
    ids = []
    for route_id, direction, calls, _ in patterns.iter_rows():
        stops_and_rules = [(stop_ids[call // _RULES], call % _RULES) for call in calls]
        ids.append(f"{route_id}:{direction or 0}:{digest(direction, stops_and_rules)[:6]}")
    routes = feed.table("routes", "route_id", "route_type").unique("route_id", keep="first")
    route_type = pl.col("route_type")
    return (
        patterns.with_columns(pattern_id=pl.Series(ids))
        .join(routes, on="route_id", how="left")
        .with_columns(route_type.cast(pl.Int64, strict=False).fill_null(3))
        # Buses and trolleybuses, and the extended types for coaches, buses and trolleybuses.
        .with_columns(is_bus=route_type.is_in([3, 11]) | (route_type // 100).is_in([2, 7, 8]))
        .sort("route_id", "pattern_id")
        .with_columns(pattern=pl.int_range(pl.len()))
    )


def _expand_frequencies(feed: Feed, trips: pl.DataFrame) -> pl.DataFrame:
    """Repeat each trip that frequencies.txt names, with the `shift_s` from its stated times.

    A trip runs `by_headway` if riders are told only how often it comes.
    """
    periods = feed.table("frequencies", "trip_id", "start_time", "end_time", "headway_secs", "exact_times").select(
        "trip_id",
        start_s=seconds("start_time"),
        end_s=seconds("end_time"),
        headway_s=pl.col("headway_secs").cast(pl.Int64, strict=False),
        by_headway=pl.col("exact_times").ne_missing("1"),
    )
    if periods.drop_nulls().filter(pl.col("headway_s") > 0).height < periods.height:
        raise feed.error("frequencies", "has a row without two times and a positive headway_secs")
    runs = (
        periods.select("trip_id", "by_headway", start_s=pl.int_ranges("start_s", "end_s", "headway_s"))
        .explode("start_s")
        .drop_nulls()
        .unique(["trip_id", "start_s"], keep="first")
    )
    shift_s = (pl.col("start_s") - pl.col("departure_s")).fill_null(0)
    return trips.join(runs, on="trip_id", how="left").with_columns(
        pl.col("by_headway").fill_null(False), shift_s=shift_s
    )
