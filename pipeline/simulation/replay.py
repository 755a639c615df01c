"""Replays a real day's buses under any timetable. It needs no model of traffic, and draws nothing at random.

Each trip takes a recorded run, and is exactly as long between stops as that was. Only three things change:

- It starts as much later as its timetable does.
- It starts later still if the trip before it now ends too late, and sooner if that is what really held it up. That
  needs the feed's blocks: without them, the plan's buses are a guess, and each start stays as late as it was.
- The time that its driver stood waiting for the old timetable is taken out, and any wait for the new one is put in.

So the timetable that the day ran on gives back just what was recorded.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.network.driving import Driving
from pipeline.network.recorded import LEFT_EARLY_S, RecordedDay
from pipeline.network.timetable import Timetable
from pipeline.simulation.operation import Operation

KINDS_OF_DRIVER = 10  # a day is replayed with each, from one who waits on almost any route to one who hardly ever does
FURTHEST_SOURCE_S = 900  # a trip that has moved further than this takes the run of today's nearest trip
HELD_WITHIN_S = 30.0  # a trip that left this soon after its bus was ready was held up by it


class Replayed(NamedTuple):
    """A timetable's departures on some real days. The first four arrays are [day, row], NaN where none is measured."""

    late_s: Floats  # the mean time after the published one
    off_by_s: Floats  # the mean distance from it, either way
    early: Floats  # the chance of leaving too early, which is between 0 and 1 if it depends on the driver
    late: Floats  # and of leaving too late
    hour: Ints  # [trip]: the hour in which today's trip begins whose runs it took


def twins(trips: Timetable, today: Timetable) -> Ints:
    """Return, for each trip, today's trip whose run it takes: the one that it was, or else the nearest."""
    nearest = today.nearest(trips.pattern, trips.departure_s)
    by_source = np.argsort(today.source_trip)
    source = by_source[
        np.searchsorted(today.source_trip, trips.source_trip, sorter=by_source).clip(max=today.trips - 1)
    ]
    has_moved_little = np.abs(today.departure_s[source] - trips.departure_s) <= FURTHEST_SOURCE_S
    return np.where(has_moved_little & (today.pattern[source] == trips.pattern), source, nearest)


def replay(
    buses: Operation, driving: Driving, today: Timetable, twin: Ints, days: Sequence[RecordedDay], on_time_s: Floats
) -> Replayed:
    """Replay some days under a timetable.

    Args:
        driving: Only how drivers start, turn and wait is used.
        today: The timetable that the days are laid on.
        twin: By trip, from `twins`.
        on_time_s: The least and the most lateness that is on time.
    """
    results = np.zeros((4, len(days), len(buses.call)), np.float32)
    first_trips = np.setdiff1d(np.arange(len(buses.onward)), buses.onward)
    for number, day in enumerate(days):
        for kind in range(KINDS_OF_DRIVER):
            reluctance = (kind + 0.5) / KINDS_OF_DRIVER
            late_s = _replay_day(buses, driving, day, today.first_time[twin], twin, first_trips, reluctance)
            results[:, number] += np.stack([late_s, np.abs(late_s), late_s < on_time_s[0], late_s > on_time_s[1]])
    results[1:, np.isnan(results[0])] = np.nan
    late_s, off_by_s, early, late = results / KINDS_OF_DRIVER
    return Replayed(late_s, off_by_s, early, late, today.departure_s[twin] // 3600)


@kernel
def _replay_day(
    buses: Operation,
    driving: Driving,
    day: RecordedDay,
    first_recorded: Ints,
    twin: Ints,
    first_trips: Ints,
    reluctance: float,
) -> Floats:
    """Follow each block through one day. Return, by row, how late the bus leaves, or NaN if that is not measured.

    Args:
        first_recorded: By trip: where the rows of its twin begin in `day`.
        first_trips: The first of each block.
        reluctance: Where the record does not show whether a driver waits, one does if `wait_share` is over this.
    """
    late_s = np.full(len(buses.call), np.nan, np.float32)
    for trip in first_trips:
        inbound_s, inbound_due_s, deadhead_s = -np.inf, 0.0, 0.0
        while trip >= 0:
            first, last = buses.first_row[trip], buses.first_row[trip + 1] - 1
            to_recorded = first_recorded[trip] - first
            shift_s = buses.due_s[first] - day.due_s[first + to_recorded]  # how much later it runs than it really did
            if day.has_block[twin[trip]] and not np.isnan(inbound_s + day.inbound_s[twin[trip]]):
                turn_s = driving.habits.turn_s
                ready_s = _ready_s(inbound_s, inbound_due_s, buses.due_s[first], deadhead_s, turn_s)
                usual_s = driving.start_delays_s[buses.pattern[trip], buses.start_band[trip]]
                shift_s += _later_start_s(
                    day, twin[trip], first + to_recorded, ready_s, deadhead_s, turn_s, usual_s[len(usual_s) // 2]
                )

            usually_waits = reluctance < driving.wait_share[buses.pattern[trip]]
            for row in range(first, last + 1):
                recorded = row + to_recorded
                left_s = day.left_s[recorded]
                if np.isnan(left_s):
                    continue
                if first < row < last:
                    shift_s = _shift_after_waiting_s(buses, day, row, recorded, shift_s, usually_waits)
                if day.is_measured[recorded]:
                    late_s[row] = left_s + shift_s - buses.due_s[row]
            inbound_s, inbound_due_s = day.end_s[twin[trip]] + shift_s, buses.due_s[last]
            deadhead_s, trip = buses.deadhead_s[trip], buses.onward[trip]
    return late_s


@inner_kernel
def _ready_s(inbound_s: float, inbound_due_s: float, due_s: float, deadhead_s: float, turn_s: float) -> float:
    """Return how long after a trip's published start its bus is ready. It turns no slower than the timetable allows."""
    return inbound_s + min(deadhead_s + turn_s, max(due_s - inbound_due_s, 0.0)) - due_s


@inner_kernel
def _later_start_s(
    day: RecordedDay, trip: int, row: int, ready_s: float, deadhead_s: float, turn_s: float, usual_delay_s: float
) -> float:
    """Return how much later a recorded run starts, against its timetable, if its bus is now ready at another time.

    Args:
        trip: Today's trip that has the run.
        row: Its first row.
        ready_s: When the bus is ready now, as from `_ready_s`.
        usual_delay_s: The delay of a start that nothing holds up.
    """
    was_ready_s = _ready_s(day.inbound_s[trip], day.inbound_due_s[trip], day.due_s[row], deadhead_s, turn_s)
    delay_s = day.left_s[row] - day.due_s[row]
    if np.isnan(delay_s):
        delay_s = max(was_ready_s, 0.0)
    beyond_ready_s = delay_s - was_ready_s
    if was_ready_s > 0 and beyond_ready_s <= HELD_WITHIN_S:
        return float(max(min(delay_s, usual_delay_s), ready_s + beyond_ready_s) - delay_s)
    return float(max(delay_s, ready_s + min(beyond_ready_s, 0.0)) - delay_s)


@inner_kernel
def _shift_after_waiting_s(
    buses: Operation, day: RecordedDay, row: int, recorded: int, shift_s: float, usually_waits: bool
) -> float:
    """Return how much later than it really did a bus leaves a stop, given how much later it came.

    A driver who waited there waits again, and one who left early does not. Any other does as is usual.

    Args:
        row: The timetable's.
        recorded: The day's row for the same call.
    """
    was_late_s = day.left_s[recorded] - day.due_s[recorded]
    has_waited = day.wait_s[recorded] > 0
    shift_s -= day.wait_s[recorded]
    if buses.waits[row] and (has_waited or (usually_waits and was_late_s >= -LEFT_EARLY_S)):
        on_time_s = buses.due_s[row] + (was_late_s if has_waited else min(was_late_s, 0.0))
        return float(max(shift_s, on_time_s - day.left_s[recorded]))
    return float(shift_s)
