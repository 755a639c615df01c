"""What each bus is meant to do."""

from typing import NamedTuple

from pipeline.foundation.arrays import Bools, Ints


class Operation(NamedTuple):
    """A timetable with its blocks, as the simulation's kernels take it. A row is one call of one trip."""

    first_row: Ints  # by trip: where its rows begin; the last entry is where they all end
    onward: Ints  # by trip: the one that its bus drives next, or -1
    deadhead_s: Ints  # by trip: the empty drive to that one
    random_key: Ints  # by trip: those with the same key meet the same random numbers
    pattern: Ints  # by trip
    start_band: Ints  # by trip: its band of the day, as in `Driving.start_delays_s`
    call: Ints  # by row
    due_s: Ints  # by row: the published departure
    waits: Bools  # by row: whether a driver who waits for the published time does so there
    stop: Ints  # by call
    boards: Bools  # by call: whether riders may get on
    alights: Bools  # by call: whether riders may get off
