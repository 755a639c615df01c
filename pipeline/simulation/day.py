"""One day on the road, event by event.

Buses follow their blocks, so a late one starts its next trip late. They dwell for their riders, and so bunch. Each
block has a driver, with a pace of their own, who waits at timepoints or does not. A rider
boards the first bus with room that goes their way, also while it stands, and gives up after `PATIENCE_S` at a stop.
"""

import heapq
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts_of, inner_kernel, kernel
from pipeline.network.driving import Driving
from pipeline.network.links import at_time
from pipeline.simulation.draws import lognormal_factor, uniform
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.operation import Operation

PATIENCE_S = 4200.0  # a rider waits out an hourly bus that is somewhat late
# Which of a trip's random numbers decides what. Its pace takes two, and each of its links one.
MISSED_DRAW, START_DRAW, PACE_DRAW, FIRST_LINK_DRAW = 0, 1, 2, 4
WAITS_DRAW, BLOCK_PACE_DRAW = 65_000, 65_001  # a block's driver takes these of its first trip's
LEAST_SLOWNESS = 0.1  # of a link's usual time; no bus is quicker
LONGER_THAN_A_DAY_S = 2.0**20  # so that a stop and a time make one key to sort by


class Crowd(NamedTuple):
    """The riders, by the stop to which they come. It is the same for every simulated day."""

    first_comer: Ints  # by stop: where its riders begin in `comer`
    comer: Ints  # the first leg of each journey, by stop and by the time that its rider comes
    comes_s: Floats  # by leg: when its rider comes; infinite unless it is a journey's first
    goes_on: Bools  # by leg: whether another follows
    first_place: Ints  # by stop: where its queue begins, which has room for every leg that begins there
    seats: Floats  # by pattern: how many of these riders fill a bus


class SimulatedDay(NamedTuple):
    """What happened on one day. The times of a trip that was missed are NaN."""

    arrived_s: Floats  # by row
    left_s: Floats  # by row
    load: Ints  # by row: the riders aboard as the bus leaves
    ready_s: Floats  # by leg: when its rider reached its stop
    on: Ints  # by leg: the row where its rider boarded, or -1
    off: Ints  # by leg: the row where they got off, or -1
    was_passed: Bools  # by leg: whether a full bus left its rider behind


class WaitingRiders(NamedTuple):
    """The changing state of a day: who is waiting at each stop, and who will get off each bus."""

    queue: Ints  # the legs that wait, stop by stop, each from its `Crowd.first_place`
    waiting: Ints  # by stop: how many are in its queue
    next_comer: Ints  # by stop: the first in `Crowd.comer` who has not come yet
    marked_by: Ints  # by stop: the row of the last bus that was found to go there
    marked_row: Ints  # by stop: that bus's row there
    offs: Ints  # by row: how many get off
    dwelling_offs: Ints  # by row: how many of those lengthen the dwell
    first_changer: Ints  # by row: the head of a linked list of the legs that end there and go on, or -1
    next_changer: Ints  # by leg: the next in that list, or -1


def crowd_of(journeys: Journeys, comes_s: Floats, stops: int, capacity: Ints) -> Crowd:
    """Sort the riders by their first stop, and by when they come to it.

    Args:
        comes_s: By journey: when its rider comes.
        stops: How many the network has.
        capacity: By pattern: the riders that one bus takes.
    """
    first_leg = journeys.first_leg[:-1]
    order = np.argsort(journeys.origin[first_leg] * LONGER_THAN_A_DAY_S + comes_s, kind="stable")
    leg_comes_s = np.full(len(journeys.origin), np.inf)
    leg_comes_s[first_leg] = comes_s
    goes_on = np.ones(len(journeys.origin), np.bool_)
    goes_on[journeys.first_leg[1:] - 1] = False
    return Crowd(
        first_comer=firsts_of(journeys.origin[first_leg], stops),
        comer=first_leg[order],
        comes_s=leg_comes_s,
        goes_on=goes_on,
        first_place=firsts_of(journeys.origin, stops),
        seats=capacity * journeys.days,
    )


def run_day(buses: Operation, driving: Driving, journeys: Journeys, crowd: Crowd, number: int) -> SimulatedDay:
    """Simulate one day, and return when each bus came and went, and which one each rider took.

    Args:
        crowd: The same journeys, from `crowd_of`.
        number: Seeds the day. Days with the same number have the same traffic.
    """
    rows, legs, stops = len(buses.call), len(journeys.origin), len(crowd.first_place) - 1
    day = SimulatedDay(
        arrived_s=np.full(rows, np.nan),
        left_s=np.full(rows, np.nan),
        load=np.zeros(rows, np.int32),
        ready_s=crowd.comes_s.copy(),
        on=np.full(legs, -1, np.int32),
        off=np.full(legs, -1, np.int32),
        was_passed=np.zeros(legs, np.bool_),
    )
    riders = WaitingRiders(
        queue=np.empty(legs, np.int32),
        waiting=np.zeros(stops, np.int64),
        next_comer=crowd.first_comer[:-1].copy(),
        marked_by=np.full(stops, -1),
        marked_row=np.zeros(stops, np.int64),
        offs=np.zeros(rows, np.int32),
        dwelling_offs=np.zeros(rows, np.int32),
        first_changer=np.full(rows, -1, np.int32),
        next_changer=np.full(legs, -1, np.int32),
    )
    first_trips = np.setdiff1d(np.arange(len(buses.onward)), buses.onward)
    _run_events(buses, driving, journeys, crowd, riders, day, first_trips, number)
    return day


@kernel
def _run_events(
    buses: Operation,
    driving: Driving,
    journeys: Journeys,
    crowd: Crowd,
    riders: WaitingRiders,
    day: SimulatedDay,
    first_trips: Ints,
    number: int,
) -> None:
    """Fill in `day` by taking its events in time order, starting with each block's first trip.

    An event is (time, trip, row): a bus reaches a stop, or leaves one where it has waited for its time.
    """
    habits, day_pace = driving.habits, driving.day_paces[number % len(driving.day_paces)]
    pace, driver_waits = _draw_drivers(buses, driving, first_trips, number)
    behind_s = np.zeros(len(pace))  # by trip: how far it has fallen behind a usual bus, whatever the timetable says
    events = [(0.0, 0, 0)][:0]  # empty, with a type that Numba can tell
    for trip in first_trips:
        events.append((_start_s(buses, driving, number, trip), trip, buses.first_row[trip]))
    heapq.heapify(events)
    while events:
        now_s, trip, row = heapq.heappop(events)
        first, last, random_key = buses.first_row[trip], buses.first_row[trip + 1] - 1, buses.random_key[trip]
        leaves_s = now_s
        if row == first and uniform(number, random_key, MISSED_DRAW) < habits.missed_share:
            # The trip is not run. Its bus turns up for the next as if it had been.
            row, leaves_s = last, now_s + buses.due_s[last] - buses.due_s[first]
        elif np.isnan(day.arrived_s[row]):
            day.arrived_s[row] = now_s
            day.load[row] = (day.load[row - 1] if row > first else 0) - riders.offs[row]
            _queue_changers(journeys, crowd, riders, day, row)
            ons, offs = _board(buses, journeys, crowd, riders, day, trip, row, now_s), riders.dwelling_offs[row]
            if row > first and ons + offs:
                leaves_s += habits.stop_s + (habits.board_s * ons + habits.alight_s * offs) / journeys.days
            if row == first:
                usual_delay_s = driving.start_delays_s[buses.pattern[trip], buses.start_band[trip]].mean()
                behind_s[trip] = now_s - buses.due_s[row] - usual_delay_s
            elif driver_waits[trip] and buses.waits[row] and row < last and buses.due_s[row] > leaves_s:
                behind_s[trip] = 0.0
                heapq.heappush(events, (float(buses.due_s[row]), trip, row))
                continue
            if leaves_s > now_s:  # others may have come during the dwell
                _board(buses, journeys, crowd, riders, day, trip, row, leaves_s)
            day.left_s[row] = leaves_s
        else:
            _board(buses, journeys, crowd, riders, day, trip, row, now_s)
            day.left_s[row] = now_s

        if row < last:
            link, draw = driving.moving.link[buses.call[row]], FIRST_LINK_DRAW + row - first
            noise = driving.link_noise[int(len(driving.link_noise) * uniform(number, random_key, draw))]
            slowness = pace[trip] * (1 + driving.link_cv[link] * noise)
            usual_s = day_pace * at_time(driving.moving.seconds[link], leaves_s)
            moving_s = usual_s * max(slowness + habits.delay_growth * behind_s[trip] / 3600, LEAST_SLOWNESS)
            behind_s[trip] += moving_s - usual_s
            heapq.heappush(events, (leaves_s + moving_s, trip, row + 1))
        elif buses.onward[trip] >= 0:
            onward, deadhead_s = buses.onward[trip], buses.deadhead_s[trip]
            layover_s = max(buses.due_s[buses.first_row[onward]] - buses.due_s[last] - deadhead_s, 0)
            ready_s = leaves_s + deadhead_s + min(habits.turn_s, layover_s)
            start_s = max(ready_s, _start_s(buses, driving, number, onward))
            heapq.heappush(events, (start_s, onward, buses.first_row[onward]))


@kernel
def _draw_drivers(buses: Operation, driving: Driving, first_trips: Ints, number: int) -> tuple[Floats, Bools]:
    """Return, by trip, its pace and whether its driver waits at timepoints. `first_trips` begin the blocks."""
    habits = driving.habits
    pace, driver_waits = np.empty(len(buses.onward)), np.empty(len(buses.onward), np.bool_)
    for trip in first_trips:
        block_pace = lognormal_factor(number, buses.random_key[trip], BLOCK_PACE_DRAW, habits.block_pace_sd)
        reluctance = uniform(number, buses.random_key[trip], WAITS_DRAW)
        while trip >= 0:
            pace[trip] = block_pace * lognormal_factor(number, buses.random_key[trip], PACE_DRAW, habits.pace_sd)
            driver_waits[trip] = reluctance < driving.wait_share[buses.pattern[trip]]
            trip = buses.onward[trip]
    return pace, driver_waits


@inner_kernel
def _start_s(buses: Operation, driving: Driving, number: int, trip: int) -> float:
    """Return when a trip starts if its bus is ready in time: its published time, plus a delay such as were seen."""
    delays_s = driving.start_delays_s[buses.pattern[trip], buses.start_band[trip]]
    delay_s = delays_s[int(len(delays_s) * uniform(number, buses.random_key[trip], START_DRAW))]
    return float(buses.due_s[buses.first_row[trip]] + delay_s)


@inner_kernel
def _queue_changers(journeys: Journeys, crowd: Crowd, riders: WaitingRiders, day: SimulatedDay, row: int) -> None:
    """Put the riders who change buses at this row in the queue for their next leg, ready once they have walked."""
    leg = riders.first_changer[row]
    while leg >= 0:
        stop = journeys.origin[leg + 1]
        day.ready_s[leg + 1] = day.arrived_s[row] + journeys.walk_s[leg + 1]
        riders.queue[crowd.first_place[stop] + riders.waiting[stop]] = leg + 1
        riders.waiting[stop] += 1
        leg = riders.next_changer[leg]


@inner_kernel
def _board(
    buses: Operation,
    journeys: Journeys,
    crowd: Crowd,
    riders: WaitingRiders,
    day: SimulatedDay,
    trip: int,
    row: int,
    now_s: float,
) -> int:
    """Board, in their order in the queue, the riders who are at a bus's stop and going its way.

    Args:
        row: The bus's present row.

    Returns:
        How many of them lengthen the dwell.
    """
    stop, last, seats = buses.stop[buses.call[row]], buses.first_row[trip + 1] - 1, crowd.seats[buses.pattern[trip]]
    start, comer = crowd.first_place[stop], riders.next_comer[stop]
    end = start + riders.waiting[stop]
    while comer < crowd.first_comer[stop + 1] and crowd.comes_s[crowd.comer[comer]] <= now_s:
        riders.queue[end] = crowd.comer[comer]
        end, comer = end + 1, comer + 1
    riders.next_comer[stop], riders.waiting[stop] = comer, end - start
    if end == start or not buses.boards[buses.call[row]]:
        return 0

    # Going backwards, so that a stop that a loop passes twice is marked with the sooner row.
    for later in range(last, row, -1):
        if buses.alights[buses.call[later]]:
            ahead = buses.stop[buses.call[later]]
            riders.marked_by[ahead], riders.marked_row[ahead] = row, later

    kept, ons = start, 0
    for place in range(start, end):
        leg = riders.queue[place]
        if now_s - day.ready_s[leg] > PATIENCE_S:
            continue
        wants_it = day.ready_s[leg] <= now_s and riders.marked_by[journeys.destination[leg]] == row
        if wants_it and day.load[row] < seats:
            off = riders.marked_row[journeys.destination[leg]]
            day.on[leg], day.off[leg] = row, off
            day.load[row] += 1
            riders.offs[off] += 1
            riders.dwelling_offs[off] += journeys.dwells[leg]
            ons += journeys.dwells[leg]
            if crowd.goes_on[leg]:
                riders.next_changer[leg], riders.first_changer[off] = riders.first_changer[off], leg
        else:
            day.was_passed[leg] |= wants_it
            riders.queue[kept] = leg
            kept += 1
    riders.waiting[stop] = kept - start
    return ons
