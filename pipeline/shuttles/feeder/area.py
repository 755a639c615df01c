"""The stations that the buses serve, and the drive between each two of them through the day."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints
from pipeline.network.patterns import METRES_PER_DEGREE

Line = tuple[int, ...]
"""Stations in the order of calling, from a start to the hub."""


class Leg:
    """The drive between two stations. Each period lasts until the next, and the first has no beginning.

    Where the time drops from one period to the next, a bus is held so as not to overtake an
    earlier one. Leaving later then never arrives sooner, which every solver relies on.
    """

    def __init__(self, start_s: Sequence[int], seconds: Sequence[int], meters: Sequence[int]) -> None:
        self._changes_s = start_s[1:]  # [period - 1]: when each later period begins
        self._seconds = seconds  # [period]
        self._meters = meters  # [period]
        last_arrivals_s = (change_s - 1 + drive_s for change_s, drive_s in zip(start_s[1:], seconds, strict=False))
        # [period]: the latest arrival of any bus that leaves in it or before
        self._last_arrival_s = list(accumulate(last_arrivals_s, max))

    def arrive(self, leave_s: int) -> int:
        """Return when a bus that leaves at this time arrives."""
        period = bisect_right(self._changes_s, leave_s)
        arrival_s = leave_s + self._seconds[period]
        return max(arrival_s, self._last_arrival_s[period - 1]) if period else arrival_s

    def leave_by(self, arrival_s: int) -> int:
        """Return the latest departure that arrives by this time."""
        period = bisect_right(self._last_arrival_s, arrival_s)
        leave_s = arrival_s - self._seconds[period]
        return max(leave_s, self._changes_s[period - 1] - 1) if period else leave_s

    def meters(self, leave_s: int) -> int:
        """Return the distance for a bus that leaves at this time."""
        return self._meters[bisect_right(self._changes_s, leave_s)]

    def scaled(self, by_hour: Sequence[float]) -> "Leg":
        """Return the leg with its times multiplied by a ratio for each hour from midnight. The last ratio lasts on."""
        start_s = sorted({*self._changes_s, *range(0, 3600 * len(by_hour), 3600)})
        periods = [bisect_right(self._changes_s, time_s) for time_s in start_s]
        ratios = [by_hour[min(time_s // 3600, len(by_hour) - 1)] for time_s in start_s]
        seconds = [max(round(self._seconds[period] * ratio), 1) for period, ratio in zip(periods, ratios, strict=True)]
        return Leg(start_s, seconds, [self._meters[period] for period in periods])

    def slowest_s(self, from_s: int, until_s: int) -> int:
        """Return the longest drive of any departure between these times."""
        return max(self._seconds[bisect_right(self._changes_s, from_s) : bisect_right(self._changes_s, until_s) + 1])


@dataclass(frozen=True, eq=False)
class Area:
    """The stations, numbered by their rows, and the travel times between them."""

    stations: pl.DataFrame  # [station]: station_id, name, lat, lon, role
    travel_times: pl.DataFrame  # from_id, to_id, start_s, meters, seconds; by start_s within each pair

    @cached_property
    def ids(self) -> list[str]:
        """Each station's id, by its number."""
        return self.stations["station_id"].to_list()

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Each station's number, by its id."""
        return {station_id: number for number, station_id in enumerate(self.ids)}

    @cached_property
    def hub(self) -> int:
        """The station where every trip ends."""
        return self._with_role("hub")[0]

    @cached_property
    def starts(self) -> list[int]:
        """The stations where a trip may begin."""
        return self._with_role("start")

    @cached_property
    def pickups(self) -> list[int]:
        """The stations where riders may board: all but the hub."""
        return self._with_role("start", "stop")

    def _with_role(self, *roles: str) -> list[int]:
        """Return the stations that have any of these roles."""
        return [number for number, role in enumerate(self.stations["role"]) if role in roles]

    @cached_property
    def legs(self) -> dict[tuple[int, int], Leg]:
        """The drive between each two stations, by (from, to)."""
        pairs = self.travel_times.group_by("from_id", "to_id", maintain_order=True).agg("start_s", "seconds", "meters")
        return {(self.numbers[here], self.numbers[there]): Leg(*periods) for here, there, *periods in pairs.iter_rows()}

    @cached_property
    def usual_m(self) -> Ints:
        """The median distance over the day, as [from, to], or 0 for a pair that no bus drives."""
        return self._medians("meters")

    @cached_property
    def usual_s(self) -> Ints:
        """The median drive time over the day, as [from, to], or 0 for a pair that no bus drives."""
        return self._medians("seconds")

    def _medians(self, column: str) -> Ints:
        """Return the median of a column of `travel_times` over the day's periods, as [from, to]."""
        matrix = np.zeros((len(self.ids), len(self.ids)), np.int64)
        for here, there, median in self.travel_times.group_by("from_id", "to_id").agg(pl.median(column)).iter_rows():
            matrix[self.numbers[here], self.numbers[there]] = median
        return matrix

    @cached_property
    def places(self) -> Floats:
        """Each station's position, as [station, (lat, lon)]."""
        return self.stations.select("lat", "lon").to_numpy().astype(np.float64)

    @cached_property
    def apart_m(self) -> Floats:
        """The straight-line distances between stations, as [from, to]."""
        return np.array([self.away_m(*place) for place in self.places])

    def away_m(self, lat: float, lon: float) -> Floats:
        """Return the straight-line distance from a place to each station."""
        north, east = (self.places - [lat, lon]).T
        east = (east + 180) % 360 - 180  # the short way round, across the date line
        return np.asarray(METRES_PER_DEGREE * np.hypot(north, east * np.cos(np.radians(lat))))

    def nearest_start(self, station: int) -> int:
        """Return the start with the shortest usual drive to a station."""
        return min(self.starts, key=lambda start: self.usual_s[start, station])

    def drive(self, line: Line, departure_s: int) -> list[int]:
        """Return the time at each station of a line, for a bus that never waits."""
        times_s = [departure_s]
        for pair in pairwise(line):
            times_s.append(self.legs[pair].arrive(times_s[-1]))
        return times_s

    def depart_by(self, line: Line, place: int, time_s: int) -> int:
        """Return the latest departure from a line's start that reaches one of its stations in time.

        Args:
            place: The station's position in the line.
            time_s: When the bus must be there.
        """
        for before in reversed(range(place)):
            time_s = self.legs[line[before], line[before + 1]].leave_by(time_s)
        return time_s

    def meters(self, line: Line, times_s: Sequence[int]) -> int:
        """Return the length of a line, for a bus that leaves its stations at these times."""
        return sum(self.legs[pair].meters(time_s) for pair, time_s in zip(pairwise(line), times_s, strict=False))
