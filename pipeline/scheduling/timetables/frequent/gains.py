"""What each pair of consecutive departures of one pattern is worth to riders, given the other patterns."""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.scheduling.timetables.frequent.streams import Streams

WAITS = 61  # whole minutes of waiting; the last stands for an hour or more
BLURS_MINUTES = (0.0, 0.8, 1.6, 2.6, 4.5)  # a drift is rounded to one of these; more are truer, and each takes a pass


class Slots(NamedTuple):
    """The departures of every pattern, as they stand."""

    trips: Ints
    slot: Ints  # [pattern, trip]


@kernel
def rivals(streams: Streams, times_s: Ints, slots: Slots, pattern: int, first: int, last: int) -> Floats:
    """[slot - first, wait]: the riders whose first bus on the pattern would be that slot's, by how many
    minutes they would otherwise wait for another pattern.

    Buses of different patterns stray from each other. That is the same as blurring over the slots.
    """
    sharp = np.zeros((len(BLURS_MINUTES), last - first + 1, WAITS), np.float32)
    used = np.zeros(len(BLURS_MINUTES), np.bool_)
    waits = np.empty(streams.rate.shape[1] * streams.bin_minutes + WAITS, np.uint8)
    for option in streams.of_pattern[streams.first_of_pattern[pattern] : streams.first_of_pattern[pattern + 1]]:
        used[_add_stream(streams, times_s, slots, option, first, waits, sharp)] = True
    for blur in range(1, len(used)):
        if used[blur]:
            _add_blurred(sharp[0].reshape(-1), sharp[blur].reshape(-1), BLURS_MINUTES[blur])
    riders_by_wait: Floats = sharp[0]
    return riders_by_wait


@inner_kernel
def _minute(time_s: int) -> int:
    """The nearest. It is unsigned, which spares a test for a negative index."""
    return np.uint64(np.uint32(time_s + 30) // np.uint32(60))  # type: ignore[return-value]


@inner_kernel
def _add_stream(
    streams: Streams, times_s: Ints, slots: Slots, option: int, first: int, waits: Ints, sharp: Floats
) -> int:
    """Add the riders of one option to the table of its blur, and return which that is."""
    stream, there_s = streams.stream[option], times_s[streams.call[option], first : first + sharp.shape[1]]
    waits[:] = WAITS - 1
    blur = passes = 0
    for other in range(streams.first[stream], streams.first[stream + 1]):
        rival, theirs_s = streams.pattern[other], times_s[streams.call[other]]
        if rival == streams.pattern[option]:
            passes += 1  # a loop may pass a stop twice, and its riders must not count twice
            continue
        for slot in slots.slot[rival, : slots.trips[rival]]:
            waits[_minute(theirs_s[slot])] = 0
        while blur + 1 < len(sharp) and streams.drift_s[option] > 30 * (BLURS_MINUTES[blur] + BLURS_MINUTES[blur + 1]):
            blur += 1
    wait = WAITS - 1
    for minute in range((there_s[-1] + 30) // 60 + WAITS - 1, (there_s[0] + 30) // 60 - 1, -1):
        wait = waits[np.uint64(minute)] = min(wait + 1, waits[np.uint64(minute)])
    rate, share, table = streams.rate[stream], np.float32(1 / (60 * passes)), sharp[blur]
    for place in range(1, len(there_s)):
        minute = _minute(there_s[place])
        before = max(int(np.int64(minute)) - 1, 0)
        riders = rate[np.uint32(before) // np.uint32(streams.bin_minutes)]
        table[place, waits[minute]] += riders * share * np.float32(there_s[place] - there_s[place - 1])
    return blur


@inner_kernel
def _add_blurred(total: Floats, sharp: Floats, width: float) -> None:
    reach, whole = int(2 * width + 0.5), 0.0
    for shift in range(-reach, reach + 1):
        whole += np.exp(-0.5 * (shift / width) ** 2)
    for shift in range(-reach, reach + 1):
        weight = np.float32(np.exp(-0.5 * (shift / width) ** 2) / whole)
        into, source = total[max(shift, 0) * WAITS :], sharp[max(-shift, 0) * WAITS :]
        for cell in range(min(len(into), len(source))):
            into[cell] += weight * source[cell]


@kernel
def pair_gains(riders: Floats, wait_cost: Floats) -> tuple[Floats, Floats]:
    """[slot, gap]: the cost that a departure saves, and the riders that it takes, `gap` slots after the last.

    gain[j, g] = gain[j, g - 1] + sum over w > g - 1 of riders[j - g + 1, w] * (wait_cost[w] - wait_cost[g - 1])
    """
    size = len(riders)
    gain, boardings = np.zeros((size, WAITS)), np.zeros((size, WAITS))
    for slot in range(size):
        later = later_cost = 0.0
        for wait in range(WAITS - 2, -1, -1):
            later += riders[slot, wait + 1]
            later_cost += riders[slot, wait + 1] * wait_cost[wait + 1]
            if slot + wait < size:
                gain[slot + wait, wait + 1] = later_cost - later * wait_cost[wait]
                boardings[slot + wait, wait + 1] = later + riders[slot, wait] / 2
    for slot in range(size):
        for gap in range(1, WAITS):
            gain[slot, gap] += gain[slot, gap - 1]
            boardings[slot, gap] += boardings[slot, gap - 1]
    return gain, boardings
