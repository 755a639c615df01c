"""What each bus is meant to do, and the luck that it meets."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Bools, Ints, integers, kernel
from pipeline.network.driving import Driving
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.network.timetable import Timetable


class Operation(NamedTuple):
    """A timetable with its blocks. A row is one call of one trip."""

    first_row: Ints  # of each trip, as are the next three
    onward: Ints  # the trip that its bus drives next, or -1
    deadhead_s: Ints  # to that trip
    random_key: Ints  # trips with the same number meet the same draws
    call: Ints  # of each row, as are the next two
    due_s: Ints
    waits: Bools  # whether an early bus waits there for its time
    stop: Ints  # of each call, as are the next two
    boards: Bools
    alights: Bools


def operation_of(
    network: Network, driving: Driving, service: Service, onward: Ints, deadhead_s: Ints, today: Timetable
) -> Operation:
    """A bus waits at a timepoint only if drivers have been seen to wait there."""
    trips = service.trips
    call = trips.calls(network.first_call)
    return Operation(
        *(trips.first_time, onward, deadhead_s, _random_keys(trips, today)),
        *(call, service.leaves_s, service.is_timepoint & driving.holds[call]),
        *(network.stop, network.boards, network.alights),
    )


def _random_keys(trips: Timetable, today: Timetable) -> Ints:
    """Each trip takes the number of today's nearest. Where several are nearest to one, the others get new numbers."""
    nearest = today.nearest(trips.pattern, trips.departure_s)
    order = np.lexsort((np.abs(trips.departure_s - today.departure_s[nearest]), nearest))
    rank = np.empty(trips.trips, np.int64)
    rank[order] = np.arange(trips.trips) - np.searchsorted(nearest[order], nearest[order])
    return integers(nearest + rank * today.trips)


@kernel
def uniform(day: int, random_key: int, draw: int) -> float:
    """A number between 0 and 1 that depends on these three alone, by the SplitMix64 hash."""
    bits = (np.uint64(day) << np.uint64(44)) + (np.uint64(random_key) << np.uint64(16)) + np.uint64(draw + 1)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2.0**53


@kernel
def factor(day: int, random_key: int, draw: int, spread: float) -> float:
    """A lognormal factor with a mean of 1 and this standard deviation. It uses up this draw and the next."""
    normal = math.sqrt(-2 * math.log(uniform(day, random_key, draw))) * math.cos(
        2 * math.pi * uniform(day, random_key, draw + 1)
    )
    variance = math.log1p(spread**2)
    return math.exp(math.sqrt(variance) * normal - variance / 2)
