"""Room in a timetable for a day that it has not seen: spare seats, and trips fitted to many days that could come."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, firsts, integers, kernel
from pipeline.shuttles.feeder import tigar
from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.best import driven_m
from pipeline.shuttles.feeder.bookings import Bookings, ride
from pipeline.shuttles.feeder.demand import OrderDay
from pipeline.shuttles.feeder.problem import FeederProblem, Order, Trip

DEVIATIONS = 1.2  # of a trip's load, that its spare seats take; more costs kilometres, and fewer needs more extra trips
LIKELY_DAYS = 100  # that are made up; more find rarer gaps, and take longer
MOST_ORDERS = 40_000  # of all the made-up days, so a busy service gets fewer days
NEIGHBOURS = 12  # riders at a station, over whose time each is blurred; more hides chance gaps, and real ones too
MARGIN = 3  # mean gaps between riders, by which another day may begin sooner and end later
MISSED_SHARE = 0.005  # of the made-up days' orders, that may be left
SHIFTS_S = (0, -45, 45, -120, 120)  # that a trip may make in one round
BUS_SHARE = 0.004  # of the orders, that one bus at the peak is worth
ROUNDS = 3  # of adding, moving and dropping trips; more saves kilometres, and takes longer


def spare_seats(days: Sequence[OrderDay], seats: int) -> int:
    """Return the seats to leave free, so that a trip's mean load and `DEVIATIONS` of its spread between days fit.

    The spread is measured on busloads of riders who came one after another. It is taken to be Poisson's at least.
    """
    arrivals_s = np.sort([order.arrival_s for day in days for order in day.orders])
    edges_s = np.unique([*arrivals_s[:: seats * len(days)], arrivals_s[-1] + 1])
    loads = np.array([np.histogram([order.arrival_s for order in day.orders], edges_s)[0] for day in days])
    dispersion = max(loads.var(axis=0, ddof=1).sum() / loads.mean(axis=0).sum(), 1) if len(days) > 1 else 1
    # The mean load solves load + DEVIATIONS * sqrt(dispersion * load) = seats, a quadratic in its square root.
    half = DEVIATIONS * math.sqrt(dispersion) / 2
    return seats - max(round((math.sqrt(half**2 + seats) - half) ** 2), 1)


def likely_days(days: Sequence[OrderDay], least_s: int, seed: int) -> list[list[Order]]:
    """Make up days of orders by a smoothed bootstrap: riders are drawn from all the real days, and their times blurred.

    Args:
        days: The real days. Each made-up day is as busy as one of them.
        least_s: A time moves by up to this, or by more where a station's riders are too few to show when they come.
    """
    rng = np.random.default_rng(seed)
    station, arrival_s = np.array(sorted((order.station, order.arrival_s) for day in days for order in day.orders)).T
    first, end = (np.searchsorted(station, station, side) for side in ("left", "right"))
    place = np.arange(len(station))
    blur_s = arrival_s[end - 1] - arrival_s[first]
    for other in (place - NEIGHBOURS, place + NEIGHBOURS):  # the nearer side, so that no peak spills into a lull
        apart_s = abs(arrival_s.take(other, mode="clip") - arrival_s)
        blur_s = np.where((first <= other) & (other < end), np.minimum(blur_s, apart_s), blur_s)
    blur_s = np.maximum(blur_s, least_s)
    margin_s = MARGIN * np.ptp(arrival_s) // len(station)
    first_s = max(arrival_s.min() - margin_s, 0)
    last_s = arrival_s.max() + margin_s
    affordable_days = max(MOST_ORDERS * len(days) // len(station), len(days))
    made = []
    for number in range(min(LIKELY_DAYS, affordable_days)):
        drawn = rng.integers(len(station), size=len(days[number % len(days)].orders))
        moved_s = arrival_s[drawn] + rng.integers(-blur_s[drawn], blur_s[drawn] + 1)
        moved_s = np.where((moved_s < first_s) | (moved_s > last_s), arrival_s[drawn], moved_s)
        rows = np.column_stack([moved_s, number * len(station) + np.arange(len(drawn)), station[drawn]])
        made.append(sorted(Order(*row) for row in rows.tolist()))
    return made


def fitted_to_likely_days(
    problem: FeederProblem, trips: list[Trip], fixed: list[Trip], days: Sequence[OrderDay]
) -> list[Trip]:
    """Add, move and drop trips, so that the timetable carries nearly all the riders of many made-up days.

    Args:
        trips: A solver's timetable.
        fixed: The fixed-interval baseline. If the result drives no less than this, this is fitted too, and the shorter
            of the two results is returned.
        days: The real days that the others are made up from.
    """
    likely = likely_days(days, problem.limits.max_wait_s, problem.seed)
    meters = partial(driven_m, problem.area)
    fitted = _fitted(problem, trips, likely)
    if fixed and meters(fitted) >= meters(fixed):
        return min(fitted, _fitted(problem, fixed, likely), key=meters)
    return fitted


def _fitted(problem: FeederProblem, trips: list[Trip], likely: list[list[Order]]) -> list[Trip]:
    """Add trips for the riders who are left on likely days, move trips to save buses, and drop the least used."""
    area, limits = problem.area, problem.limits
    timetable = list(trips)
    for _ in range(ROUNDS):
        if left := sorted(order for day in likely for order in ride(timetable, day, limits).refused):
            pooled = replace(problem, orders=left, limits=limits._replace(seats=limits.seats * len(likely)))
            timetable += tigar.solve(pooled).trips
        trial = Trial(problem, timetable, likely)
        trial.thin()
        trial.shift()
        trial.thin()
        timetable = [trial.trips[number] for number in np.flatnonzero(trial.runs)]
    tigar.assign_buses(area, timetable)
    return sorted(timetable, key=lambda trip: trip.times_s[0])


class Trial:
    """A choice among trips, tried on the likely days. Each trip is there once for each of `SHIFTS_S`, in a row."""

    def __init__(self, problem: FeederProblem, trips: list[Trip], likely: list[list[Order]]) -> None:
        area = problem.area
        self.seats = problem.limits.seats
        self.trips = [
            _shifted(area, trip, shift_s, problem.limits.max_route_s) for trip in trips for shift_s in SHIFTS_S
        ]
        self.runs = np.arange(len(self.trips)) % len(SHIFTS_S) == 0  # [trip]: whether it is in the timetable
        bookings = Bookings(problem.limits)
        for trip in self.trips:
            bookings.add(trip)
        choices = [[number for _, number, _ in bookings.calls_for(order)] for day in likely for order in day]
        self.first_order = firsts(integers([len(day) for day in likely]))  # [day + 1]
        self.first_choice = firsts(integers([len(numbers) for numbers in choices]))  # [order + 1]
        # [choice]: a trip that would fetch the order in time, the soonest first
        self.choice = integers([number for numbers in choices for number in numbers])
        self.allowed = choices.count([]) + MISSED_SHARE * len(choices)  # no trip could fetch those with no choice
        # [trip]: its length with the drive from the hub, when its bus must leave the hub, and when it is back
        self.meters = [
            area.usual_m[area.hub, trip.line[0]] + area.meters(trip.line, trip.times_s) for trip in self.trips
        ]
        self.out_s = integers([area.legs[area.hub, trip.line[0]].leave_by(trip.times_s[0]) for trip in self.trips])
        self.back_s = integers([trip.times_s[-1] for trip in self.trips])

    def left(self, runs: Bools) -> int:
        """Count the orders of all the likely days that get no seat.

        Args:
            runs: [trip]: whether it is in the timetable.
        """
        return _left(self.first_order, self.first_choice, self.choice, runs, self.seats)

    def thin(self) -> None:
        """Drop the trip that loses the fewest riders for its metres, for as long as few enough are left."""
        left = self.left(self.runs)
        queue = [(-np.inf, number) for number in np.flatnonzero(self.runs).tolist()]  # a heap of (loss, trip)
        while queue:  # a trip's loss only grows as others go, so it is worked out again only at the head of the queue
            number = heapq.heappop(queue)[1]
            if (without := self.left(self._toggled(number))) > self.allowed:
                continue
            if queue and (loss := (without - left) / (self.meters[number] + 1)) > queue[0][0]:
                heapq.heappush(queue, (loss, number))
            else:
                self.runs[number] = False
                left = without

    def shift(self) -> None:
        """Give each trip in turn the time that is best for the riders and for the number of buses."""
        for number in np.flatnonzero(self.runs).tolist():
            first = number - number % len(SHIFTS_S)
            self.runs = min(
                (self._toggled(number, other) for other in range(first, first + len(SHIFTS_S))), key=self._cost
            )

    def _toggled(self, off: int, on: int | None = None) -> Bools:
        """Return a copy of `runs` with one trip taken out, and perhaps another put in."""
        number = np.arange(len(self.runs))
        return np.asarray((self.runs & (number != off)) | (number == on))

    def _cost(self, runs: Bools) -> float:
        """Return the share of orders that are left, plus a price on the peak number of buses.

        The peak is a soft one (log-sum-exp), so that it falls with each of the moments at which it is reached.
        """
        out_s = np.sort(self.out_s[runs])
        buses = np.arange(len(out_s)) + 1 - np.searchsorted(np.sort(self.back_s[runs]), out_s, "right")
        return float(self.left(runs) / self.first_order[-1] + BUS_SHARE * np.logaddexp.reduce(buses * 1.0))


def _shifted(area: Area, trip: Trip, shift_s: int, max_route_s: int) -> Trip:
    """Return the trip so much later, or as it is if it would then be too long or begin before the day."""
    times_s = [trip.times_s[0] + shift_s]
    for pair, time_s in zip(pairwise(trip.line), trip.times_s[1:], strict=True):
        times_s.append(max(area.legs[pair].arrive(times_s[-1]), time_s + shift_s))
    return Trip(trip.line, times_s if times_s[0] >= max(times_s[-1] - max_route_s, 0) else trip.times_s)


@kernel
def _left(first_order: Ints, first_choice: Ints, choice: Ints, runs: Bools, seats: int) -> int:
    """Count the orders of all the days that get no seat, if each takes its first choice that runs and has room."""
    left = first_order[-1]
    for day in range(len(first_order) - 1):
        free = runs * seats
        for order in range(first_order[day], first_order[day + 1]):
            for trip in choice[first_choice[order] : first_choice[order + 1]]:
                if free[trip]:
                    free[trip] -= 1
                    left -= 1
                    break
    return int(left)
