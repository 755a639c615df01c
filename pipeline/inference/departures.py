"""Works out when buses left their timepoints, where the records say only when they came.

Taps, and many counters, give one time for a stop. An early bus then either waited for its published time or went on,
and the time at which it was next seen tells which. That is a mixture of two distributions, fitted by
expectation-maximisation, along with the share who wait and the time that each link takes without a wait.

One wrong time makes a bus look early and then slow, which would pass for waiting. So a bus counts as early only as far
as its record before bears that out.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.matching.visits import Visits
from pipeline.network.links import QUARTER_S, QUARTERS, Traffic
from pipeline.network.patterns import Network
from pipeline.network.recorded import LEFT_EARLY_S
from pipeline.network.service import Service

DWELL_S = 15.0  # a bus that is less early than this has no time to spare
CLEARLY_EARLY_S = 60.0  # only of a bus with this much to spare can the records show whether it waits
TIMING_SD_S, DRIFT = 15.0, 6.0  # the error of a run's time; and the variance, in s², that it gains each second
TAIL = 5.0  # the degrees of freedom of Student's t, since delays have long tails
ROUNDS = 12
PRIOR_VISITS = 4.0  # a group's share of waiting is drawn toward the wider group's, as if by this many visits
FASTEST_PACE = 0.55  # after a wait, a bus cannot have taken less than this share of the usual time
# A first link that took this much longer than it should had a layover in it.
LAYOVER_PACE, LAYOVER_S, LEAST_LINK_S = 1.5, 15.0, 30.0
TRIP_OFFSET_S = 2.0**20  # longer than any service day


class OnwardRuns(NamedTuple):
    """Runs from a timepoint to the bus's next timed visit."""

    call: Ints  # [run]: the timepoint's
    spare_s: Floats  # [run]: how long the bus would have had to wait there
    taken_s: Floats  # [run]: the time taken, less the usual time of all its links but the first
    scheduled_s: Floats  # [run]: the published time of that first link
    sd_s: Floats  # [run]: how much the time of such a run varies
    is_telling: Bools  # [run]: whether the bus was clearly early, by its record before too


def with_departures(network: Network, service: Service, visits: Visits, traffic: Traffic) -> tuple[Visits, Floats]:
    """Estimate the departures from first stops and timepoints that the records do not give.

    Args:
        traffic: The day's link times, from arrival to arrival.

    Returns:
        The visits with those departures; and by row, the chance that the driver waited for the published time. That is
        NaN unless the bus was clearly early at a timepoint.
    """
    arrival_s, departure_s = visits.arrival_s, visits.departure_s.copy()
    call = service.trips.calls(network.first_call)
    quarter = integers(np.clip(service.leaves_s // QUARTER_S, 0, QUARTERS - 1))
    link_s = traffic.seconds[traffic.link[call], quarter]
    along_s = np.cumsum(link_s) - link_s  # by row, with all trips end to end
    before, after = _timed_neighbours(service, visits.is_timed)
    has_one_time = departure_s - arrival_s < 1
    on_the_way = np.zeros(len(call), np.bool_)
    on_the_way[np.setdiff1d(service.timed_departures, service.trips.first_time)] = True
    _leave_after_layovers(service, visits, departure_s, has_one_time, after)

    spare_s = service.leaves_s - arrival_s - DWELL_S
    waited = np.full(len(call), np.nan)
    is_recorded = on_the_way & visits.is_timed & ~has_one_time & (spare_s >= CLEARLY_EARLY_S)
    waited[is_recorded] = (departure_s >= service.leaves_s - LEFT_EARLY_S)[is_recorded]

    row = np.flatnonzero(on_the_way & visits.is_timed & has_one_time & (after >= 0))
    expected_s = np.where(before >= 0, arrival_s[before] + along_s - along_s[before], arrival_s)[row]
    runs = _onward_runs(service, arrival_s, along_s, row, after[row], call[row], expected_s)
    is_marked = np.bincount(call, service.is_marked, len(network.stop)) > 0
    chance, call_share = _fit_waiting(network, is_marked, runs, call[is_recorded], waited[is_recorded])
    waited[row[runs.is_telling]] = chance[runs.is_telling]

    wait_chance = call_share[call]
    wait_chance[row] = chance
    waits = on_the_way & has_one_time & (wait_chance > 0.5)
    usual_s = np.minimum(along_s[after] - along_s, service.trips.times_s[after] - service.leaves_s)
    latest_s = np.where(after >= 0, arrival_s[after] - FASTEST_PACE * usual_s, np.inf)
    departure_s[waits] = np.maximum(departure_s, np.minimum(service.leaves_s, latest_s))[waits]
    return _in_order(service, visits._replace(departure_s=departure_s)), waited


def _timed_neighbours(service: Service, is_timed: Bools) -> tuple[Ints, Ints]:
    """Return, by row, the last timed row before it on its trip, and the first after it; or -1."""
    timed = np.append(np.flatnonzero(is_timed), -1)  # the -1 is what both ends look up
    row = np.arange(len(is_timed))
    before, after = timed[np.searchsorted(timed[:-1], row) - 1], timed[np.searchsorted(timed[:-1], row, "right")]
    trip = service.trip
    return np.where(trip[before] == trip, before, -1), np.where(trip[after] == trip, after, -1)


def _leave_after_layovers(
    service: Service, visits: Visits, departure_s: Floats, has_one_time: Bools, after: Ints
) -> None:
    """Put off the `departure_s` from a first stop whose one time was plainly recorded during the bus's layover."""
    first = service.trips.first_time[:-1]
    first = first[has_one_time[first] & (after[first] >= 0)]
    scheduled_s = service.trips.times_s[after[first]] - service.leaves_s[first]
    usual_s = np.maximum(scheduled_s, LEAST_LINK_S * (after[first] - first))
    next_seen_s = visits.arrival_s[after[first]]
    had_layover = next_seen_s - departure_s[first] > LAYOVER_PACE * usual_s + LAYOVER_S
    departure_s[first[had_layover]] = (next_seen_s - usual_s)[had_layover]


def _onward_runs(
    service: Service, arrival_s: Floats, along_s: Floats, row: Ints, end: Ints, call: Ints, expected_s: Floats
) -> OnwardRuns:
    """Return the runs from some timed visits at timepoints.

    Args:
        arrival_s: By row.
        along_s: By row: the usual time to it, with all trips end to end.
        row: By run: where it begins.
        end: By run: the row where it ends.
        call: By run: that of its `row`.
        expected_s: By run: when the bus should have come to that row, by its timed visit before.
    """
    sd_s = np.sqrt(TIMING_SD_S**2 + DRIFT * (along_s[end] - along_s[row]))
    came_s = np.maximum(arrival_s[row], expected_s - CLEARLY_EARLY_S - sd_s)
    ready_by_s = service.leaves_s[row] - DWELL_S
    return OnwardRuns(
        call=call,
        spare_s=np.maximum(ready_by_s - came_s, 0),
        taken_s=arrival_s[end] - came_s - (along_s[end] - along_s[row + 1]),
        scheduled_s=(service.trips.times_s[row + 1] - service.leaves_s[row]).astype(np.float64),
        sd_s=sd_s,
        is_telling=(ready_by_s - came_s >= CLEARLY_EARLY_S) & (expected_s <= ready_by_s),
    )


def _fit_waiting(
    network: Network, is_marked: Bools, runs: OnwardRuns, recorded_call: Ints, recorded_wait: Floats
) -> tuple[Floats, Floats]:
    """Return the chance that each run began with a wait, and by call the share of early buses that wait.

    Args:
        is_marked: By call: whether the feed asks buses to wait there.
        recorded_call: The calls of the early buses whose departures were recorded.
        recorded_wait: For each of those, 1 if it waited, or 0.
    """
    calls, weight = len(network.stop), runs.sd_s**-2
    call_weight = np.bincount(runs.call, weight, calls)[runs.call]
    first_link_s = runs.scheduled_s
    call_share, chance = np.where(is_marked, 0.5, 0.2), np.zeros(len(runs.call))
    for _ in range(ROUNDS):
        going_on, waiting = (
            (1 + ((runs.taken_s - first_link_s - wait_s) / runs.sd_s) ** 2 / TAIL) ** (-(TAIL + 1) / 2)
            for wait_s in (0.0, runs.spare_s)
        )
        share = call_share[runs.call]
        chance = share * waiting / (share * waiting + (1 - share) * going_on)
        # A link's time keeps the timetable's shape through the day, and the timetable counts as one more run.
        excess_s = runs.taken_s - chance * runs.spare_s - runs.scheduled_s
        total_excess = np.bincount(runs.call, weight * excess_s, calls)[runs.call]
        first_link_s = runs.scheduled_s + total_excess / (call_weight + weight)
        call = np.append(runs.call[runs.is_telling], recorded_call)
        call_share = waiting_by_call(network, is_marked, call, np.append(chance[runs.is_telling], recorded_wait))
    return chance, call_share


def waiting_by_call(network: Network, is_marked: Bools, call: Ints, waited: Floats) -> Floats:
    """Return, by call, the share of early buses that wait: its own, drawn toward its route's and the network's.

    Marked calls and others are pooled apart. With nothing to go by, half wait at the first kind and none at the second.

    Args:
        is_marked: By call: whether the feed asks buses to wait there.
        call: Of each visit at which a bus was clearly early.
        waited: For each of those, the chance that it waited.
    """
    route = integers(network.patterns["route_id"].rle_id())[network.call_pattern]
    share = np.where(is_marked, 0.5, 0.0)
    for group in (integers(is_marked), 2 * route + is_marked, np.arange(len(route))):
        waits, visits = (np.bincount(group[call], counted, group.max() + 1)[group] for counted in (waited, None))
        share = (waits + PRIOR_VISITS * share) / (visits + PRIOR_VISITS)
    return share


def _in_order(service: Service, visits: Visits) -> Visits:
    """Return the visits with the untimed ones put off, where a departure before them has been."""
    offset_s = service.trip * TRIP_OFFSET_S  # so that the running maximum starts afresh with each trip
    left_s = np.fmax.accumulate(visits.departure_s + offset_s) - offset_s
    left_before_s = np.roll(left_s, 1)
    left_before_s[service.trips.first_time[:-1]] = np.nan
    is_overtaken = ~visits.is_timed & (visits.arrival_s < left_before_s)
    return visits._replace(
        arrival_s=np.where(is_overtaken, left_before_s, visits.arrival_s),
        departure_s=np.where(is_overtaken, left_s, visits.departure_s),
    )
