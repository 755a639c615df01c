"""Links, which are pairs of consecutive stops, and how long they take through the day."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, integers, kernel, ranges
from pipeline.foundation.memory import remembered
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

QUARTER_S = 900
QUARTERS = 4 * 32  # a service day may run until 08:00 on the next


class Traffic(NamedTuple):
    """How long each link takes through the day, and which link follows each call."""

    first_call: Ints
    link: Ints  # that leaves each call; -1 at a pattern's last
    seconds: Floats  # [link, quarter hour]: from arrival at one stop to arrival at the next


@dataclass(frozen=True, eq=False)
class Links:
    """The network's links, with their scheduled times."""

    ends: pl.DataFrame  # link, from_stop_id, to_stop_id
    scheduled: Traffic  # by the feed's own times

    def traffic(self, seconds: Floats) -> Traffic:
        """The `Traffic` with these times, by link and quarter hour."""
        return self.scheduled._replace(seconds=np.ascontiguousarray(seconds, dtype=np.float64))

    def table(self, **cells: Floats | Ints) -> pl.DataFrame:
        """Arrays by link and quarter hour as columns, beside the links' stops and `start_s`."""
        quarters = pl.DataFrame({"start_s": np.arange(QUARTERS, dtype=np.int32) * QUARTER_S})
        rows = self.ends.drop("link").join(quarters, how="cross", maintain_order="left_right")
        return rows.with_columns(**{name: pl.Series(values.ravel()) for name, values in cells.items()})

    def cells(self, table: pl.DataFrame, column: str) -> Floats:
        """The reverse of `table`, adding up the rows of a cell. Rows of other links are left out."""
        rows = table.join(self.ends, on=["from_stop_id", "to_stop_id"], maintain_order="left")
        cell = integers(rows["link"]) * QUARTERS + integers(rows["start_s"]) // QUARTER_S
        return np.bincount(cell, rows[column].to_numpy(), self.ends.height * QUARTERS).reshape(-1, QUARTERS) * 1.0


@remembered
def find_links(network: Network, *, moving: bool = False) -> Links:
    """Number the network's links, and take their mean scheduled times by quarter hour, interpolating gaps.

    With `moving`, a link's time leaves out the scheduled stand at its first stop.
    """
    stops, stop_ids = network.stops.height, network.stops["stop_id"]
    leaves = np.delete(np.arange(len(network.stop)), network.first_call[1:] - 1)
    pairs, numbers = np.unique(network.stop[leaves] * stops + network.stop[leaves + 1], return_inverse=True)
    link = np.full(len(network.stop), -1)
    link[leaves] = numbers
    ends = {"from_stop_id": stop_ids.gather(pairs // stops), "to_stop_id": stop_ids.gather(pairs % stops)}

    trips = network.schedule
    sizes = np.diff(trips.first_time) - 1
    times = ranges(trips.first_time[:-1], sizes)
    quarter = np.minimum(trips.times_s[times] // QUARTER_S, QUARTERS - 1)
    cell = link[ranges(network.first_call[trips.pattern], sizes)] * QUARTERS + quarter
    count = np.bincount(cell, minlength=len(pairs) * QUARTERS).reshape(-1, QUARTERS)
    taken_s = trips.times_s[times + 1] - trips.times_s[times]
    if moving:
        taken_s = np.maximum(taken_s - np.where(np.isin(times, trips.first_time), 0, network.dwell_s[times]), 0)
    total = np.bincount(cell, taken_s, count.size).reshape(count.shape)
    seconds = np.empty(count.shape)
    for row, known in enumerate(count > 0):
        seconds[row] = np.interp(np.arange(QUARTERS), np.flatnonzero(known), total[row, known] / count[row, known])
    return Links(pl.DataFrame(ends).with_row_index("link"), Traffic(network.first_call, link, seconds))


def without_overtaking(seconds: Floats) -> Floats:
    """Raise any time that falls so fast from one quarter hour to the next that a later bus would pass."""
    slope = 0.9 * QUARTER_S * np.arange(QUARTERS)
    return np.asarray(np.maximum(seconds, np.maximum.accumulate(seconds + slope, axis=1) - slope))


@inner_kernel
def at_time(by_quarter: Floats, time_s: float) -> float:
    """A quantity at a time of day, on the straight line between the middles of two quarter hours."""
    place = min(max(time_s / QUARTER_S - 0.5, 0.0), QUARTERS - 1.0)
    quarter = min(int(place), QUARTERS - 2)
    return float(by_quarter[quarter] + (place - quarter) * (by_quarter[quarter + 1] - by_quarter[quarter]))


@kernel
def drive(traffic: Traffic, pattern: Ints, departure_s: Ints) -> Ints:
    """The times of trips at all their stops, end to end: t[next] = t[call] + seconds[link, t[call]]."""
    times_s = np.empty((traffic.first_call[pattern + 1] - traffic.first_call[pattern]).sum(), np.int64)
    row = 0
    for trip in range(len(pattern)):
        now = float(departure_s[trip])
        for call in range(traffic.first_call[pattern[trip]], traffic.first_call[pattern[trip] + 1]):
            times_s[row] = round(now)
            row += 1
            if traffic.link[call] >= 0:
                now += at_time(traffic.seconds[traffic.link[call]], now)
    return times_s


def retimed(trips: Timetable, traffic: Traffic) -> Timetable:
    """The same departures, driven through this traffic."""
    return trips._replace(times_s=drive(traffic, trips.pattern, trips.departure_s))
