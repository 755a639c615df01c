"""When a bus that leaves in any minute of the day would reach each stop."""

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, firsts_of, kernel
from pipeline.foundation.cores import in_parallel
from pipeline.network.links import Traffic, drive, retimed
from pipeline.network.patterns import Network
from pipeline.network.timetable import Timetable

SLOT_S = 60
LEAST_SLOTS = 24 * 60 + 1
SLOTS_AFTER_LAST_TRIP = 120  # a plan may run this much later than today's last departure


def on_mean_times(trips: Timetable, plannable: Bools, traffic: Traffic) -> Timetable:
    """Return the same departures, with the plannable patterns' later stops timed by the mean link times.

    Args:
        plannable: By pattern.
    """
    is_retimed = np.repeat(plannable[trips.pattern], np.diff(trips.first_time))
    return trips._replace(times_s=np.where(is_retimed, retimed(trips, traffic).times_s, trips.times_s))


def slot_times(
    network: Network, today: Timetable, plannable: Bools, traffic: Traffic | None, on_the_minute: bool
) -> Ints:
    """Return [call, slot]: the second at which the bus that leaves in a slot reaches a call.

    Args:
        today: Today's trips, by pattern and departure. A pattern that has none gets zeros.
        plannable: By pattern: whether it is driven through `traffic`. The others take their running times from
            today's trips before and after.
        traffic: The mean link times, if they are known.
        on_the_minute: If false, a slot in which one of today's trips leaves stands for that trip's very second.
    """
    slots = max(int(today.departure_s.max()) // SLOT_S + SLOTS_AFTER_LAST_TRIP + 1, LEAST_SLOTS)
    times_s = np.zeros((len(network.stop), slots), np.int32)
    first_trip, departures_s = firsts_of(today.pattern, len(plannable)), today.departure_s

    def fill(pattern: int) -> None:
        start, end = first_trip[pattern : pattern + 2]
        todays_s, departure_s = departures_s[start:end], np.arange(slots) * SLOT_S
        if not on_the_minute:
            departure_s[todays_s // SLOT_S] = todays_s
            departure_s[todays_s[0] // SLOT_S] = todays_s[0]  # the first bus wins a minute that two trips share
        table = times_s[network.first_call[pattern] : network.first_call[pattern + 1]]
        if traffic is not None and plannable[pattern]:
            driven_s = drive(traffic, np.full(slots, pattern), departure_s).reshape(slots, -1).T
            table[:] = np.maximum.accumulate(driven_s, axis=1)
        else:
            trips_s = today.times_s[today.first_time[start] : today.first_time[end]].reshape(end - start, -1)
            _interpolate(np.ascontiguousarray(trips_s.T - todays_s), todays_s, departure_s, table)

    in_parallel(fill, np.unique(today.pattern))
    return times_s


@kernel
def _interpolate(offsets_s: Ints, todays_s: Ints, departure_s: Ints, table: Ints) -> None:
    """Fill one pattern's table of times by linear interpolation between today's trips. No bus overtakes another.

    Args:
        offsets_s: [call, today's trip]: the time since the trip's departure.
        todays_s: By today's trip: its departure, in order.
        departure_s: By slot.
        table: [call, slot], to be filled.
    """
    before = np.maximum(np.searchsorted(todays_s, departure_s, side="right") - 1, 0)
    after = np.minimum(before + 1, len(todays_s) - 1)
    share = np.maximum(departure_s - todays_s[before], 0) / np.maximum(todays_s[after] - todays_s[before], 1)
    for call, to_call_s in enumerate(offsets_s):
        latest_s = 0
        for slot in range(len(departure_s)):
            taken_s = to_call_s[before[slot]] + share[slot] * (to_call_s[after[slot]] - to_call_s[before[slot]])
            latest_s = max(latest_s, departure_s[slot] + int(taken_s + 0.5))
            table[call, slot] = latest_s
