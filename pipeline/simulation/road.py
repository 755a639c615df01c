"""Drives a timetable through several simulated days, or through real ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints
from pipeline.foundation.cores import in_parallel
from pipeline.network.boards import boards_of
from pipeline.network.driving import Driving, start_band
from pipeline.network.patterns import Network
from pipeline.network.recorded import RecordedDay
from pipeline.network.service import Service
from pipeline.network.timetable import Timetable
from pipeline.simulation.day import SimulatedDay, crowd_of, run_day
from pipeline.simulation.draws import random_keys
from pipeline.simulation.felt import Felt, record_felt
from pipeline.simulation.intentions import Intentions, intend
from pipeline.simulation.journeys import Journeys
from pipeline.simulation.operation import Operation
from pipeline.simulation.replay import Replayed, replay, twins

ENOUGH_JOURNEYS, MOST_DRAWS = 400_000, 24  # days are drawn until so many journeys are made


class Driven(NamedTuple):
    """A timetable's simulated days. Each of those is a draw."""

    felt: Felt
    intentions: Intentions
    first_day: SimulatedDay  # the only one that is kept in full
    late_s: Floats  # [draw, row]: the departure less the published one; NaN if the trip was missed
    running_s: Floats  # [draw, trip]
    peak_load: Floats  # [draw, trip]: the most riders aboard, scaled to a whole day's


@dataclass(frozen=True, eq=False)
class Road:
    """A network, and how its buses are driven. Every timetable meets the same traffic on it."""

    network: Network
    driving: Driving
    today: Timetable  # whose trips key the random numbers
    early_s: int = 60  # a departure is on time if it is at most this early
    late_s: int = 300  # and at most this late
    # If false, nobody knows which trips share a bus, and the spread of starts includes late buses' own.
    passes_delays_on: bool = True

    def drive(
        self,
        service: Service,
        onward: Ints,
        deadhead_s: Ints,
        journeys: Journeys,
        draws: Sequence[int],
        capacity: Ints | int,
        wait_weight: float,
    ) -> Driven:
        """Simulate a timetable with the same journeys on several days.

        Args:
            onward: By trip: the one that its bus drives next, or -1.
            deadhead_s: By trip: the empty drive to that one.
            draws: The numbers that seed the days.
            capacity: The riders that one bus takes: by pattern, or one number for all.
            wait_weight: How many times as long a minute feels at a stop as aboard.
        """
        buses = self._operation(service, onward, deadhead_s)
        intentions = intend(boards_of(self.network, service), journeys)
        crowd = crowd_of(
            journeys, intentions.comes_s, self.network.stops.height, np.full(self.network.patterns.height, 1) * capacity
        )
        felt = np.full((len(Felt._fields), len(draws), journeys.total), np.nan, np.float32)
        late_s = np.empty((len(draws), len(buses.call)), np.float32)
        running_s, peak_load = np.empty((2, len(draws), service.trips.trips))
        first_row, last_row = buses.first_row[:-1], buses.first_row[1:] - 1

        def drive_day(place: int) -> SimulatedDay | None:
            """Fill in one draw's results. Only the first day is returned, as a city's takes much memory."""
            day = run_day(buses, self.driving, journeys, crowd, draws[place])
            record_felt(buses, journeys, intentions, day, wait_weight, Felt(*felt[:, place]))
            late_s[place] = day.left_s - buses.due_s
            running_s[place] = day.arrived_s[last_row] - day.left_s[first_row]
            peak_load[place] = np.maximum.reduceat(day.load, first_row) / journeys.days
            return day if place == 0 else None

        first_day = next(day for day in in_parallel(drive_day, range(len(draws))) if day)
        return Driven(Felt(*felt), intentions, first_day, late_s, running_s, peak_load)

    def replay(self, service: Service, onward: Ints, deadhead_s: Ints, days: Sequence[RecordedDay]) -> Replayed:
        """Replay some real days' buses under a timetable. `onward` and `deadhead_s` are as for `drive`."""
        buses, on_time_s = self._operation(service, onward, deadhead_s), np.array([-self.early_s, self.late_s])
        return replay(buses, self.driving, self.today, twins(service.trips, self.today), days, on_time_s)

    def _operation(self, service: Service, onward: Ints, deadhead_s: Ints) -> Operation:
        """Lay a timetable out for the kernels. Drivers wait only at the timepoints where some are seen to."""
        call = service.trips.calls(self.network.first_call)
        return Operation(
            first_row=service.trips.first_time,
            onward=onward if self.passes_delays_on else np.full(len(onward), -1),
            deadhead_s=deadhead_s,
            random_key=random_keys(service.trips, self.today),
            pattern=service.trips.pattern,
            start_band=start_band(service.trips.departure_s),
            call=call,
            due_s=service.leaves_s,
            waits=service.is_timepoint & self.driving.holds[call],
            stop=self.network.stop,
            boards=self.network.boards,
            alights=self.network.alights,
        )


def enough_draws(journeys: int) -> int:
    """Return how many days to simulate for so many journeys a day. Two at least show how much days differ."""
    return min(max(math.ceil(ENOUGH_JOURNEYS / max(journeys, 1)), 2), MOST_DRAWS)
