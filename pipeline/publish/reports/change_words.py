"""Says what a change does to the trips of one way. Times count in whole minutes, as a timetable prints them.

Each figure is exact, or a range that holds for every trip. None is an average.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Ints
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.publish.reports.figures import counted


class WayTrips(NamedTuple):
    """One timetable's trips of one way that start within a change's hours, in order. Arrays are by trip or by call."""

    pattern: Ints
    start_minute: Ints
    running_minutes: Ints
    call: Ints  # each timepoint of each trip
    minutes_to_call: Ints  # from its trip's start


def way_trips(network: Network, service: Service, trips: Ints) -> WayTrips:
    """Return what a printed timetable shows of some trips.

    Args:
        service: The timetable.
        trips: Their indices, in order of departure.
    """
    first_time, rows = service.trips.first_time, service.rows_of(trips)
    rows = rows[service.is_timepoint[rows]]
    trip, minute = service.trip[rows], service.leaves_s[rows] // 60
    start_minute = service.leaves_s[first_time[trips]] // 60
    return WayTrips(
        pattern=service.trips.pattern[trips],
        start_minute=start_minute,
        running_minutes=service.leaves_s[first_time[trips + 1] - 1] // 60 - start_minute,
        call=network.first_call[service.trips.pattern[trip]] + rows - first_time[trip],
        minutes_to_call=minute - service.leaves_s[first_time[trip]] // 60,
    )


def way_in_words(network: Network, today: WayTrips, planned: WayTrips, hours_s: tuple[int, int]) -> str:
    """Say how a way's trips change, given that some do.

    Args:
        today: Its trips now, and `planned` those that replace them.
        hours_s: When the change begins and ends.
    """
    phrases = [
        _departures(today.start_minute, planned.start_minute, hours_s),
        _running_times(today.running_minutes, planned.running_minutes),
        _timepoints(network, today, planned),
    ]
    return "; ".join(filter(None, phrases)) or "small changes to times along the way"


def _minutes(number: int) -> str:
    """Return a number of minutes in words, whatever its sign."""
    return counted(abs(int(number)), "minute")


def _range(values: Ints, unit: bool = True) -> str:
    """Return the least and the most of some numbers of minutes, as in "20 minutes" or "18 to 22 minutes"."""
    most = _minutes(values.max()) if unit else str(values.max())
    return most if values.min() == values.max() else f"{values.min()} to {most}"


def _headway(start_minute: Ints, hours_s: tuple[int, int]) -> int | None:
    """Return the minutes between departures, if they are evenly spaced from one end of the hours to the other."""
    gaps = np.diff(start_minute)
    if not len(gaps) or gaps.min() != gaps.max():
        return None
    at_the_ends = start_minute[0] - hours_s[0] // 60, hours_s[1] // 60 - start_minute[-1]
    return int(gaps[0]) if max(at_the_ends) <= gaps[0] else None


def _departures(today: Ints, planned: Ints, hours_s: tuple[int, int]) -> str:
    """Say how the departures change, or nothing if they do not.

    Args:
        today: By trip: the minute in which it starts. So is `planned`.
        hours_s: When the change begins and ends.
    """
    old, new = _headway(today, hours_s), _headway(planned, hours_s)
    if old and new and old != new:
        return f"every {_minutes(new)} instead of every {old}"
    if len(today) == len(planned):
        return _moves(planned - today)
    trips = f"{counted(len(planned), 'trip') if len(planned) else 'no trips'} instead of {len(today) or 'none'}"
    if min(len(today), len(planned)) < 2:
        return trips
    old_gaps, new_gaps = np.diff(today), np.diff(planned)
    if _range(old_gaps) == _range(new_gaps):
        return trips
    return f"{trips}, {_range(new_gaps)} apart instead of {_range(old_gaps, unit=False)}"


def _moves(moves: Ints) -> str:
    """Say how far departures move, or nothing if none does. `moves` is by trip, in minutes."""
    if not len(moved := moves[moves != 0]):
        return ""
    if moved.min() < 0 < moved.max():
        how = f"up to {_minutes(moved.min())} earlier or {moved.max()} later"
    else:
        how = f"{_range(np.abs(moved))} {'later' if moved[0] > 0 else 'earlier'}"
    if len(moved) == len(moves):
        return f"leaves {how}"
    return f"{len(moved)} of {len(moves)} trips {'leaves' if len(moved) == 1 else 'leave'} {how}"


def _running_times(today: Ints, planned: Ints) -> str:
    """Say how the minutes from end to end change, or nothing if their range does not. Both arrays are by trip."""
    if not len(today) or not len(planned) or _range(today) == _range(planned):
        return ""
    return f"takes {_range(planned)} instead of {_range(today, unit=False)}"


def _timepoints(network: Network, today: WayTrips, planned: WayTrips) -> str:
    """Name the timepoint to which the running time changes most, unless the change from end to end says as much.

    Trips are set side by side in order, so nothing is said unless both sides run the same patterns in the same order.
    """
    if len(today.pattern) != len(planned.pattern):
        return ""
    if not np.array_equal(today.pattern, planned.pattern):
        return (
            "its branches run in another order"
            if sorted(today.pattern) == sorted(planned.pattern)
            else "some trips call at other stops"
        )
    if not np.array_equal(today.call, planned.call):
        return "has other timepoints"
    longer = planned.minutes_to_call - today.minutes_to_call
    most = int(np.argmax(np.abs(longer)))
    is_told = bool(_running_times(today.running_minutes, planned.running_minutes))
    if abs(longer[most]) <= is_told * np.abs(planned.running_minutes - today.running_minutes).max():
        return ""
    place = network.stops["stop_name"][int(network.stop[planned.call[most]])]
    return f"allows up to {_minutes(longer[most])} {'more' if longer[most] > 0 else 'less'} to reach {place}"
