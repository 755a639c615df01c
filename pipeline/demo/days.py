"""Drives a timetable through simulated days, and gives what its fare system and its buses would have sent."""

import datetime as dt
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.demo.riders import Cardholders
from pipeline.demo.traffic import made_up_driving
from pipeline.foundation.arrays import Floats, Ints, integers, owners, ranges
from pipeline.foundation.clock import DAY_S
from pipeline.foundation.errors import InputError
from pipeline.jobs.models import model_of_riders
from pipeline.network.paths import Paths, find_paths
from pipeline.network.patterns import Network, flat_metres
from pipeline.scheduling.baseline import baseline_of
from pipeline.scheduling.timetables.parameters import ReplanParameters
from pipeline.simulation.day import SimulatedDay
from pipeline.simulation.journeys import Journeys, index_journeys
from pipeline.simulation.road import Driven, Road
from pipeline.workspace.settings import Taps

# Buses move for the first of these shares of their published time that leaves no more than an ordinary share late.
MOVING_SHARES, LATE_SHARE = np.arange(0.86, 0.5, -0.02), 0.14
LATENESS_S = 1800  # a trip that is due to end within this of the next service day sends nothing
REPORT_S, MOST_POSITIONS, ERROR_M = 30, 500_000, 8.0  # a big network's buses report less often
FORGETS, SENT_TWICE = 97, 500  # one rider in so many does not tap out, and one row in so many comes twice
BOARDING_S, ALIGHTING_S = 20, 5  # a tap comes within this of when its rider could first step on, or off
FIRST_CARD, CARD_STEP, FIRST_BUS = 7_000_000, 37, 100  # these only make the ids look like an agency's


class DayFiles(NamedTuple):
    """The tables that an agency's systems would export for one day."""

    taps: pl.DataFrame
    positions: pl.DataFrame  # empty if the feed has no coordinates


class Simulator:
    """Simulates days of one date's timetable, with made-up riders and traffic, by the model that scores plans."""

    def __init__(self, network: Network, date: dt.date) -> None:
        self._parameters = ReplanParameters()
        # Today's blocks do not depend on the riders, who are drawn from the problem's service below.
        given = pl.DataFrame(schema={"origin": pl.String, "destination": pl.String, "arrival_s": pl.Int64})
        problem = self._parameters.problem(model_of_riders(network, given, date))
        self._blocks = baseline_of(problem, self._parameters).todays_blocks.costed
        self.network = network
        self.service = service = problem.published
        trips = service.trips
        start_s = Taps().day_start_s
        # By trip, whether its taps and positions are exported: buses only, and well within the service day.
        self._sends = network.is_timetabled_bus[trips.pattern] & (trips.departure_s >= start_s)
        self._sends &= trips.arrival_s < start_s + DAY_S - LATENESS_S
        if not self._sends.any():
            raise InputError(f"{network.feed.path}: the demo needs buses that run by day, and {date} has none.")
        self.riders = Cardholders(network, service, self._sends[service.trip])
        self._trip_ids = service.ids.select(
            "trip_id",
            network.patterns["route_id"].gather(trips.pattern),
            vehicle_id=pl.format("B{}", FIRST_BUS + pl.lit(pl.Series(self._blocks.block)).rank("dense")),
        )
        journeys = index_journeys(self.riders.on(date).lazy(), network, 1)
        timed_rows = service.timed_departures[self._sends[service.trip[service.timed_departures]]]
        for share in MOVING_SHARES:
            self._road = Road(network, made_up_driving(network, service, share), trips)
            late_s = self._drive(journeys, date).late_s[0, timed_rows]
            if np.mean(late_s > self._road.late_s) <= LATE_SHARE:
                break

    def records(self, date: dt.date) -> DayFiles:
        """Simulate a date, and return its taps and positions. The same date always gives the same tables."""
        legs = self.riders.on(date)
        rng = np.random.default_rng([date.toordinal(), 1])
        journeys = index_journeys(legs.lazy(), self.network, 1)
        day = self._drive(journeys, date).first_day
        legs = legs[journeys.source_row]
        tables = self._taps(legs, day, rng), self._positions(day, rng)
        midnight = pl.lit(dt.datetime.combine(date, dt.time()))
        return DayFiles(*(table.with_columns(_as_datetimes(table, midnight)) for table in tables))

    def _drive(self, journeys: Journeys, date: dt.date) -> Driven:
        """Drive today's blocks through one day, whose random draws are seeded by the date."""
        blocks = self._blocks
        limits = self._parameters.capacity, self._parameters.wait_weight
        return self._road.drive(self.service, blocks.onward, blocks.deadhead_s, journeys, [date.toordinal()], *limits)

    def _taps(self, legs: pl.DataFrame, day: SimulatedDay, rng: np.random.Generator) -> pl.DataFrame:
        """Return a tap row for each leg that boarded an exported trip, with times in seconds, and a few faults."""
        trip = self.service.trip[day.on]
        boards_s = np.maximum(day.arrived_s[day.on], day.ready_s)
        taps_s = boards_s + rng.random(len(trip)) * np.clip(day.left_s[day.on] - boards_s, 0, BOARDING_S)
        alights_s = day.arrived_s[day.off] + ALIGHTING_S * rng.random(len(trip))
        taps_out = pl.int_range(pl.len()) % FORGETS > 0
        taps = legs.select(
            pl.format("C{}", FIRST_CARD + CARD_STEP * pl.col("journey_id")).alias("card_id"),
            *self._trip_ids.drop("trip_id")[trip],
            board_stop_id="origin",
            board_time=taps_s,
            alight_stop_id=pl.when(taps_out).then("destination"),
            alight_time=pl.when(taps_out).then(pl.Series(alights_s)),
        ).filter((day.on >= 0) & self._sends[trip])
        return pl.concat([taps, taps.gather_every(SENT_TWICE)]).sort("board_time", "card_id")

    def _positions(self, day: SimulatedDay, rng: np.random.Generator) -> pl.DataFrame:
        """Return the buses' noisy position reports, with times in seconds."""
        trips = self.service.trips
        paths = self._paths
        trip, time_s = self._report_times(day, rng)
        # Time gives the distance along the path, between the bus's arrivals and departures; distance gives the place.
        on_trip_s = np.clip(time_s, day.arrived_s[trips.first_time[trip]], day.left_s[trips.first_time[trip + 1] - 1])
        events_s = np.column_stack([day.arrived_s, day.left_s]).ravel()
        events_m = paths.call_m[trips.calls(self.network.first_call)].repeat(2)
        along_m = _interpolate_by_group(trip, on_trip_s, self.service.trip.repeat(2), events_s, events_m)
        xy_m = [
            _interpolate_by_group(trips.pattern[trip], along_m, owners(paths.first_point), paths.along_m, axis_m)
            + rng.normal(0, ERROR_M, len(trip))
            for axis_m in (paths.x_m, paths.y_m)
        ]
        degree_m = pl.select(flat_metres(self.network.stops, pl.lit(1.0), pl.lit(1.0))).row(0)
        lon, lat = (np.round(metres / scale, 6) for metres, scale in zip(xy_m, degree_m, strict=True))
        return self._trip_ids[trip].with_columns(position_time=time_s, lat=lat, lon=lon).sort("position_time")

    def _report_times(self, day: SimulatedDay, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Return each report's trip and time. Buses report at even intervals, from just before a trip to its end."""
        trips = self.service.trips
        has_path = np.diff(self._paths.first_point)[trips.pattern] > 0
        reporting = np.flatnonzero(self._sends & has_path)
        every_s = max(REPORT_S, round(3600 * trips.hours / MOST_POSITIONS))
        start_s = day.left_s[trips.first_time[reporting]] - every_s * rng.random(len(reporting))
        end_s = day.arrived_s[trips.first_time[reporting + 1] - 1]
        reports = integers((end_s - start_s) // every_s + 2)
        time_s = np.repeat(start_s, reports) + every_s * ranges(np.zeros_like(reports), reports)
        return np.repeat(reporting, reports), time_s

    @cached_property
    def _paths(self) -> Paths:
        return find_paths(self.network)


def _interpolate_by_group(group: Ints, x: Floats, known_group: Ints, known_x: Floats, known_y: Floats) -> Floats:
    """Interpolate y linearly at each x, among the known points of its group, which are sorted by group and x."""
    span = known_x.max(initial=0) + 1
    return np.interp(group * span + x, known_group * span + known_x, known_y) if len(x) else x


def _as_datetimes(table: pl.DataFrame, midnight: pl.Expr) -> list[pl.Expr]:
    """Return expressions that turn a table's `*_time` columns from seconds of the service day into datetimes."""
    names = [name for name in table.columns if name.endswith("_time")]
    return [(midnight + pl.duration(seconds=pl.col(name).cast(pl.Int64))).alias(name) for name in names]
