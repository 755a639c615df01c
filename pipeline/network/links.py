"""Links, which are pairs of consecutive stops, and how long they take through the day."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.ndimage import gaussian_filter1d

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, integers, kernel, ranges
from pipeline.foundation.memory import remembered
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

QUARTER_S = 900
QUARTERS = 4 * 32  # a service day may run until 08:00 on the next
STEEPEST_FALL = 0.9  # of a link's time, in seconds a second; at 1, a later bus would arrive with the one before


class Traffic(NamedTuple):
    """How long each link takes through the day, and which link follows each call.

    A link is a pair of consecutive stops. All the patterns that run from the one to the other share it.
    """

    first_call: Ints  # [pattern + 1]: `Network.first_call`
    link: Ints  # [call]: the link that leaves it; -1 at a pattern's last call
    seconds: Floats  # [link, quarter hour]: from arrival at one stop to arrival at the next


@dataclass(frozen=True, eq=False)
class Links:
    """The network's links, with their scheduled times."""

    ends: pl.DataFrame  # [link]: link, from_stop_id, to_stop_id
    scheduled: Traffic  # by the feed's own times

    def traffic(self, seconds: Floats) -> Traffic:
        """Return a `Traffic` on these links with other times.

        Args:
            seconds: [link, quarter hour]: how long the link takes.
        """
        return self.scheduled._replace(seconds=np.ascontiguousarray(seconds, dtype=np.float64))

    def table(self, **cells: Floats | Ints) -> pl.DataFrame:
        """Return a table with a row for each link and quarter hour: from_stop_id, to_stop_id and start_s.

        Args:
            cells: Arrays by [link, quarter hour]. Each becomes a further column, named by its keyword.
        """
        quarters = pl.DataFrame({"start_s": np.arange(QUARTERS, dtype=np.int32) * QUARTER_S})
        rows = self.ends.drop("link").join(quarters, how="cross", maintain_order="left_right")
        return rows.with_columns(**{name: pl.Series(values.ravel()) for name, values in cells.items()})

    def cells(self, table: pl.DataFrame, column: str) -> Floats:
        """Sum a column into an array by [link, quarter hour]: the reverse of `table`. Unknown links are left out."""
        rows = table.join(self.ends, on=["from_stop_id", "to_stop_id"], maintain_order="left")
        cell = integers(rows["link"]) * QUARTERS + integers(rows["start_s"]) // QUARTER_S
        return np.bincount(cell, rows[column].to_numpy(), self.ends.height * QUARTERS).reshape(-1, QUARTERS) * 1.0


@remembered
def find_links(network: Network, *, moving: bool = False) -> Links:
    """Number the network's links, and take their mean scheduled times by quarter hour, interpolating gaps.

    With `moving`, a link's time leaves out the scheduled stand at its first stop.
    """
    stops = network.stops.height
    stop_ids = network.stops["stop_id"]
    leaving_calls = np.delete(np.arange(len(network.stop)), network.first_call[1:] - 1)
    pairs, numbers = np.unique(
        network.stop[leaving_calls] * stops + network.stop[leaving_calls + 1], return_inverse=True
    )
    link = np.full(len(network.stop), -1)
    link[leaving_calls] = numbers
    ends = {"from_stop_id": stop_ids.gather(pairs // stops), "to_stop_id": stop_ids.gather(pairs % stops)}

    trips = network.schedule
    sizes = np.diff(trips.first_time) - 1
    leaving_rows = ranges(trips.first_time[:-1], sizes)
    quarter = np.minimum(trips.times_s[leaving_rows] // QUARTER_S, QUARTERS - 1)
    cell = link[ranges(network.first_call[trips.pattern], sizes)] * QUARTERS + quarter
    count = np.bincount(cell, minlength=len(pairs) * QUARTERS).reshape(-1, QUARTERS)
    taken_s = trips.times_s[leaving_rows + 1] - trips.times_s[leaving_rows]
    if moving:
        taken_s = np.maximum(
            taken_s - np.where(np.isin(leaving_rows, trips.first_time), 0, network.dwell_s[leaving_rows]), 0
        )
    total_s = np.bincount(cell, taken_s, count.size).reshape(count.shape)
    seconds = np.empty(count.shape)
    for link_number, has_trips in enumerate(count > 0):
        seconds[link_number] = np.interp(
            np.arange(QUARTERS),
            np.flatnonzero(has_trips),
            total_s[link_number, has_trips] / count[link_number, has_trips],
        )
    return Links(pl.DataFrame(ends).with_row_index("link"), Traffic(network.first_call, link, seconds))


def within_hours(by_quarter: Floats, hours: float) -> Floats:
    """Add up values around each quarter hour, with Gaussian weights that are 1 there.

    Args:
        by_quarter: Any array whose last axis is the quarter hours.
        hours: The standard deviation of the weights.
    """
    quarters = hours * 3600 / QUARTER_S
    return np.asarray(gaussian_filter1d(by_quarter, quarters, mode="constant") * quarters * np.sqrt(2 * np.pi))


def without_overtaking(seconds: Floats) -> Floats:
    """Raise any time that falls so fast from one quarter hour to the next that a later bus would pass.

    Args:
        seconds: [link, quarter hour]: how long the link takes. The result has the same shape.
    """
    slope = STEEPEST_FALL * QUARTER_S * np.arange(QUARTERS)
    return np.asarray(np.maximum(seconds, np.maximum.accumulate(seconds + slope, axis=1) - slope))


@inner_kernel
def at_time(by_quarter: Floats, time_s: float) -> float:
    """Return a quantity at a time of day, interpolated between the middles of two quarter hours.

    Args:
        by_quarter: [quarter hour]: the quantity, such as one link's row of `Traffic.seconds`.
    """
    place = min(max(time_s / QUARTER_S - 0.5, 0.0), QUARTERS - 1.0)
    quarter = min(int(place), QUARTERS - 2)
    return float(by_quarter[quarter] + (place - quarter) * (by_quarter[quarter + 1] - by_quarter[quarter]))


@kernel
def drive(traffic: Traffic, pattern: Ints, departure_s: Ints) -> Ints:
    """Drive trips through the traffic: t[call + 1] = t[call] + seconds[link, t[call]].

    Args:
        pattern: [trip]: its pattern.
        departure_s: [trip]: when it leaves its first stop.

    Returns:
        Each trip's time at each of its stops, one trip after another, as in `Timetable.times_s`.
    """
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
    """Return the trips with the same departures, and their other times as this traffic gives them."""
    return trips._replace(times_s=drive(traffic, trips.pattern, trips.departure_s))
