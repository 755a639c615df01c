"""What really happened on one past day, laid on today's timetable so that any other timetable can be tried on it."""

from typing import NamedTuple

from pipeline.foundation.arrays import Bools, Floats

LEFT_EARLY_S = 30  # a bus that leaves a timepoint more than this before its time has not waited for it


class RecordedDay(NamedTuple):
    """For each of today's trips, the run that left nearest to its time on its pattern. A row is one call of one trip.

    If the day ran today's timetable, that is the trip's own run. All is NaN or false where no bus was recorded.
    """

    due_s: Floats  # [row]: the departure that was published on that day
    left_s: Floats  # [row]: when the bus left; at the last stop, when it came
    wait_s: Floats  # [row]: how long it stood only to wait for its time
    is_measured: Bools  # [row]: whether its time lies within the records of its bus, and so is more than a guess
    has_block: Bools  # [trip]: whether the day's feed says which bus ran it
    end_s: Floats  # [trip]: when it ended, or would have if it stayed as late as it was seen near its end
    inbound_s: Floats  # [trip]: when its bus ended the trip before; minus infinity if there was none
    inbound_due_s: Floats  # [trip]: when that trip was due to end
    peak_load: Floats  # [trip]: the most riders aboard, or NaN without taps
