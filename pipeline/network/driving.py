"""How buses are driven on a network: what inference measures, and what the simulation plays out."""

from typing import NamedTuple

from pipeline.foundation.arrays import Bools, Floats
from pipeline.network.links import Traffic


class Habits(NamedTuple):
    """The driving parameters that all buses share. The defaults stand until the data say otherwise.

    Those for dwells are from the Transit Capacity and Quality of Service Manual, third edition, chapter 6.
    """

    stop_s: float = 10.0  # to pull in, open and close the doors, and pull out
    board_s: float = 2.75  # for each rider who taps a card
    alight_s: float = 1.75  # for each rider who gets off
    pace_sd: float = 0.05  # the standard deviation of a whole trip's moving time, as a share of it
    start_delay_s: float = 30.0  # the mean, for a bus that is ready in time
    turn_s: float = 60.0  # the least that a late bus stands between trips, if it is given that long
    missed_share: float = 0.0  # the share of trips that do not run


class Driving(NamedTuple):
    """A model of running times in three parts: moving, dwelling, and holding for the timetable."""

    moving: Traffic  # from leaving one stop to reaching the next
    link_cv: Floats  # [link]: its moving time's standard deviation over its mean, apart from the trip's pace
    holds: Bools  # [call]: whether a bus that is early there waits for its time
    habits: Habits
