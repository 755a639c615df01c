"""Drives a timetable through several days, and says how each journey felt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.foundation.cores import in_parallel
from pipeline.network.boards import boards_of
from pipeline.network.driving import Driving
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.network.timetable import Timetable
from pipeline.simulation.day import SimulatedDay, crowd_of, run_day
from pipeline.simulation.intentions import Intentions, intend
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.operation import Operation, operation_of

STRANDED_S = 3 * 3600.0  # what a journey that is given up costs, and the most that any does
ENOUGH_JOURNEYS, MOST_DRAWS = 400_000, 24  # days are drawn until so many journeys are made


class Felt(NamedTuple):
    """How each journey went. Arrays are by draw and journey, and NaN where a figure does not apply."""

    felt_s: Floats
    wait_s: Floats  # at the first stop
    transfer_wait_s: Floats  # at the others
    ride_s: Floats
    missed_connection: Floats  # 1 or 0, for those who counted on one
    left_behind: Floats
    stranded: Floats


class Driven(NamedTuple):
    """A timetable's days on the road."""

    felt: Felt
    intentions: Intentions
    first_day: SimulatedDay
    late_s: Floats  # [draw, row]: the departure less the published one
    running_s: Floats  # [draw, trip], as is the next
    peak_load: Floats  # in a whole day's riders


@dataclass(frozen=True, eq=False)
class Road:
    """A network, and how its buses are driven. Every timetable meets the same draws on it."""

    network: Network
    driving: Driving
    today: Timetable
    early_s: int = 60
    late_s: int = 300

    def drive(
        self,
        service: Service,
        onward: Ints,
        deadhead_s: Ints,
        journeys: Journeys,
        draws: Sequence[int],
        capacity: int,
        wait_weight: float,
    ) -> Driven:
        """`onward` and `deadhead_s` give each trip's next in its block, and the empty drive to it."""
        buses = operation_of(self.network, self.driving, service, onward, deadhead_s, self.today)
        intentions = intend(boards_of(self.network, service), journeys)
        crowd = crowd_of(journeys, intentions.comes_s, self.network.stops.height, capacity)
        felt = np.full((len(Felt._fields), len(draws), journeys.total), np.nan, np.float32)
        late_s = np.empty((len(draws), len(buses.call)), np.float32)
        running_s, peak_load = np.empty((2, len(draws), service.trips.trips))
        first = buses.first_row

        def drive_day(place: int) -> SimulatedDay | None:
            day = run_day(buses, self.driving, journeys, crowd, draws[place])
            _feel(buses, journeys, intentions, day, wait_weight, Felt(*felt[:, place]))
            late_s[place] = day.left_s - buses.due_s
            running_s[place] = day.arrived_s[first[1:] - 1] - day.left_s[first[:-1]]
            peak_load[place] = np.maximum.reduceat(day.load, first[:-1]) / journeys.days
            return None if place else day

        first_day = next(day for day in in_parallel(drive_day, range(len(draws))) if day)
        return Driven(Felt(*felt), intentions, first_day, late_s, running_s, peak_load)


def enough_draws(journeys: int) -> int:
    """How many days to draw for so many journeys. Two at least show how much days differ."""
    return min(max(math.ceil(ENOUGH_JOURNEYS / max(journeys, 1)), 2), MOST_DRAWS)


@kernel
def bother_s(plans_above_s: float, margin_s: float) -> float:
    """What it costs a rider to plan: the amount that leaves them indifferent at their own limit of headway."""
    return max(plans_above_s - margin_s, 0.0) ** 2 / (2 * plans_above_s)


@inner_kernel
def _feel(
    buses: Operation, journeys: Journeys, meant: Intentions, day: SimulatedDay, wait_weight: float, felt: Felt
) -> None:
    """Felt time = time aboard + weight * time at stops + time spent staying away + the bother of planning."""
    for journey in range(len(journeys.wanted_s)):
        first, end = journeys.first_leg[journey], journeys.first_leg[journey + 1]
        waits_s, ride_s, missed, passed = 0.0, 0.0, False, False
        for leg in range(first, end):
            passed |= day.was_passed[leg]
            missed |= day.on[leg] < 0 or buses.due_s[day.on[leg]] > meant.counts_on_s[leg]
            if day.on[leg] >= 0:
                boards_s = max(day.arrived_s[day.on[leg]], day.ready_s[leg])
                waits_s, ride_s = waits_s + boards_s - day.ready_s[leg], ride_s + day.arrived_s[day.off[leg]] - boards_s
                if leg == first:
                    felt.wait_s[journey] = waits_s
                else:
                    felt.transfer_wait_s[journey] = waits_s - felt.wait_s[journey]
        if np.isfinite(meant.counts_on_s[end - 1]):
            felt.missed_connection[journey] = missed
        felt.left_behind[journey], felt.stranded[journey] = passed, day.on[end - 1] < 0
        felt.felt_s[journey] = STRANDED_S
        if day.on[end - 1] >= 0:
            cost_s = ride_s + wait_weight * waits_s + abs(meant.comes_s[journey] - journeys.wanted_s[journey])
            if meant.plans[journey]:
                cost_s += bother_s(journeys.plans_above_s[journey], journeys.margin_s[journey])
            felt.felt_s[journey], felt.ride_s[journey] = min(cost_s, STRANDED_S), ride_s
