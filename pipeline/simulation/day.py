"""One day on the road, event by event.

Buses follow their blocks, so a late one starts its next trip late. They dwell for their riders, and so bunch. A rider
boards the first bus with room that goes their way, also while it stands, and gives up after `PATIENCE_S` at a stop.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Floats, Ints, firsts_of, inner_kernel, kernel
from pipeline.network.driving import Driving
from pipeline.network.links import at_time
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.operation import Operation, factor, uniform

PATIENCE_S = 4200.0  # a rider waits out an hourly bus that is somewhat late
MISSED, START, PACE, LINKS = 0, 1, 2, 4  # which of a trip's draws decides what


class Crowd(NamedTuple):
    """The riders, as the stops see them."""

    first_comer: Ints  # of each stop, in `comer`
    comer: Ints  # first legs, by stop and by the time that their riders come
    comes_s: Floats  # of each leg: infinite unless it is a first one
    goes_on: Bools  # whether another leg follows
    first_place: Ints  # of each stop's queue, which has room for every leg that begins there
    seats: float  # how many of these riders fill a bus


class SimulatedDay(NamedTuple):
    """What happened. The times of a trip that was missed are NaN."""

    arrived_s: Floats  # of each row, as are the next two
    left_s: Floats
    load: Ints
    ready_s: Floats  # of each leg, as are the rest: when its rider reached its stop
    on: Ints  # the row where they boarded, or -1
    off: Ints
    was_passed: Bools  # by a full bus


class Stops(NamedTuple):
    """Who is waiting at each stop, and who will get off each bus."""

    queue: Ints
    waiting: Ints  # how many are in each stop's queue
    next_comer: Ints
    marked_by: Ints  # the row from which a bus was last found to go to each stop
    marked_row: Ints  # and its row there
    offs: Ints  # of each row
    first_changer: Ints  # of each row: a linked list of the legs that end there, and are followed by another
    next_changer: Ints


def crowd_of(journeys: Journeys, comes_s: Floats, stops: int, capacity: int) -> Crowd:
    """`comes_s` is of each journey."""
    first = journeys.first_leg[:-1]
    order = np.argsort(journeys.origin[first] * 2.0**20 + comes_s, kind="stable")
    leg_s, goes_on = np.full(len(journeys.origin), np.inf), np.ones(len(journeys.origin), np.bool_)
    leg_s[first], goes_on[journeys.first_leg[1:] - 1] = comes_s, False
    first_comer, first_place = firsts_of(journeys.origin[first], stops), firsts_of(journeys.origin, stops)
    return Crowd(first_comer, first[order], leg_s, goes_on, first_place, capacity * journeys.days)


def run_day(buses: Operation, driving: Driving, journeys: Journeys, crowd: Crowd, number: int) -> SimulatedDay:
    """Days of one number have the same draws."""
    rows, legs, places = len(buses.call), len(journeys.origin), len(crowd.first_place) - 1
    day = SimulatedDay(
        arrived_s=np.full(rows, np.nan),
        left_s=np.full(rows, np.nan),
        load=np.zeros(rows, np.int32),
        ready_s=crowd.comes_s.copy(),
        on=np.full(legs, -1, np.int32),
        off=np.full(legs, -1, np.int32),
        was_passed=np.zeros(legs, np.bool_),
    )
    stops = Stops(
        queue=np.empty(legs, np.int32),
        waiting=np.zeros(places, np.int64),
        next_comer=crowd.first_comer[:-1].copy(),
        marked_by=np.full(places, -1),
        marked_row=np.zeros(places, np.int64),
        offs=np.zeros(rows, np.int32),
        first_changer=np.full(rows, -1, np.int32),
        next_changer=np.full(legs, -1, np.int32),
    )
    first_trips = np.setdiff1d(np.arange(len(buses.onward)), buses.onward)
    _run(buses, driving, journeys, crowd, stops, day, first_trips, number)
    return day


@kernel
def _run(
    buses: Operation,
    driving: Driving,
    journeys: Journeys,
    crowd: Crowd,
    stops: Stops,
    day: SimulatedDay,
    first_trips: Ints,
    number: int,
) -> None:
    """An event is a bus reaching a stop, or leaving one where it has waited."""
    habits, pace, events = driving.habits, np.empty(len(buses.random_key)), [(0.0, 0, 0)][:0]
    for trip, random_key in enumerate(buses.random_key):
        pace[trip] = factor(number, random_key, PACE, habits.pace_sd)
    for trip in first_trips:
        events.append((_start_s(buses, driving, number, trip), trip, buses.first_row[trip]))
    heapq.heapify(events)
    while events:
        now_s, trip, row = heapq.heappop(events)
        first, last, leaves_s = buses.first_row[trip], buses.first_row[trip + 1] - 1, now_s
        if row == first and uniform(number, buses.random_key[trip], MISSED) < habits.missed_share:
            row, leaves_s = last, now_s + buses.due_s[last] - buses.due_s[first]
        elif np.isnan(day.arrived_s[row]):
            day.arrived_s[row], day.load[row] = now_s, (day.load[row - 1] if row > first else 0) - stops.offs[row]
            _change(journeys, crowd, stops, day, row)
            ons = _board(buses, journeys, crowd, stops, day, row, last, now_s)
            if row > first and ons + stops.offs[row]:
                leaves_s += habits.stop_s + (habits.board_s * ons + habits.alight_s * stops.offs[row]) / journeys.days
            if buses.waits[row] and row < last and buses.due_s[row] > leaves_s:
                heapq.heappush(events, (float(buses.due_s[row]), trip, row))
                continue
            if leaves_s > now_s:
                _board(buses, journeys, crowd, stops, day, row, last, leaves_s)
            day.left_s[row] = leaves_s
        else:
            _board(buses, journeys, crowd, stops, day, row, last, now_s)
            day.left_s[row] = now_s
        if row < last:
            link = driving.moving.link[buses.call[row]]
            slowed = pace[trip] * factor(
                number, buses.random_key[trip], LINKS + 2 * (row - first), driving.link_cv[link]
            )
            heapq.heappush(events, (leaves_s + slowed * at_time(driving.moving.seconds[link], leaves_s), trip, row + 1))
        elif buses.onward[trip] >= 0:
            onward = buses.onward[trip]
            spare_s = max(buses.due_s[buses.first_row[onward]] - buses.due_s[last] - buses.deadhead_s[trip], 0)
            ready_s = leaves_s + buses.deadhead_s[trip] + min(habits.turn_s, spare_s)
            start_s = max(ready_s, _start_s(buses, driving, number, onward))
            heapq.heappush(events, (start_s, onward, buses.first_row[onward]))


@inner_kernel
def _start_s(buses: Operation, driving: Driving, number: int, trip: int) -> float:
    """When a bus that is ready in time sets off: after an exponential delay."""
    delay_s = -driving.habits.start_delay_s * math.log(uniform(number, buses.random_key[trip], START))
    return float(buses.due_s[buses.first_row[trip]] + delay_s)


@inner_kernel
def _change(journeys: Journeys, crowd: Crowd, stops: Stops, day: SimulatedDay, row: int) -> None:
    """The riders who change here join the queue for their next leg, and will be ready when they have walked to it."""
    leg = stops.first_changer[row]
    while leg >= 0:
        stop = journeys.origin[leg + 1]
        day.ready_s[leg + 1] = day.arrived_s[row] + journeys.walk_s[leg + 1]
        stops.queue[crowd.first_place[stop] + stops.waiting[stop]] = leg + 1
        stops.waiting[stop] += 1
        leg = stops.next_changer[leg]


@inner_kernel
def _board(
    buses: Operation,
    journeys: Journeys,
    crowd: Crowd,
    stops: Stops,
    day: SimulatedDay,
    row: int,
    last: int,
    now_s: float,
) -> int:
    """Board, in their order in the queue, those who are there and going this way. Returns how many did."""
    stop = buses.stop[buses.call[row]]
    start, comer = crowd.first_place[stop], stops.next_comer[stop]
    end = start + stops.waiting[stop]
    while comer < crowd.first_comer[stop + 1] and crowd.comes_s[crowd.comer[comer]] <= now_s:
        stops.queue[end], end, comer = crowd.comer[comer], end + 1, comer + 1
    stops.next_comer[stop], stops.waiting[stop] = comer, end - start
    if end == start or not buses.boards[buses.call[row]]:
        return 0
    for later in range(last, row, -1):
        if buses.alights[buses.call[later]]:
            stops.marked_by[buses.stop[buses.call[later]]], stops.marked_row[buses.stop[buses.call[later]]] = row, later
    kept, ons = start, 0
    for place in range(start, end):
        leg = stops.queue[place]
        if now_s - day.ready_s[leg] > PATIENCE_S:
            continue
        wants = day.ready_s[leg] <= now_s and stops.marked_by[journeys.destination[leg]] == row
        if wants and day.load[row] < crowd.seats:
            off = stops.marked_row[journeys.destination[leg]]
            day.on[leg], day.off[leg], ons = row, off, ons + 1
            day.load[row] += 1
            stops.offs[off] += 1
            if crowd.goes_on[leg]:
                stops.next_changer[leg], stops.first_changer[off] = stops.first_changer[off], leg
        else:
            day.was_passed[leg] |= wants
            stops.queue[kept], kept = leg, kept + 1
    stops.waiting[stop] = kept - start
    return ons
