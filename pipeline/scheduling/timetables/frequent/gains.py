"""What each pair of consecutive departures of one pattern is worth to riders, given the other patterns.

A rival is another pattern that a rider could take. A departure gains only from the riders whom it picks up sooner than
a rival would. Tables here cover the pattern's span: row 0 is the slot of its first bus.
"""

from typing import NamedTuple

import numpy as np

from pipeline.foundation.arrays import Floats, Ints, inner_kernel, kernel
from pipeline.scheduling.timetables.frequent.streams import Streams

WAITS = 61  # whole minutes of waiting; the last stands for an hour or more
BLURS_MINUTES = (0.0, 0.8, 1.6, 2.6, 4.5)  # a drift is rounded to one of these; more are truer, and each takes a pass
BLUR_REACH = 2  # standard deviations at which a Gaussian blur is cut off


class PatternSlots(NamedTuple):
    """The present departures of every pattern."""

    trips: Ints  # [pattern]: how many trips it has
    slot: Ints  # [pattern, trip]: the slot in which the trip leaves, ascending; the rest of each row is unused


@kernel
def riders_by_rival_wait(
    streams: Streams, times_s: Ints, slots: PatternSlots, pattern: int, first_slot: int, last_slot: int
) -> Floats:
    """Count the riders who come just in time for each slot of a pattern, by how long they would wait for a rival.

    Buses of different patterns stray from each other. That is allowed for by a Gaussian blur over the slots.

    Args:
        times_s: [call, slot]: when the bus that leaves in a slot reaches a call.
        slots: The departures of the rivals.
        first_slot: The slot of the pattern's first bus.
        last_slot: The slot of its last bus.

    Returns:
        [slot - first_slot, wait in minutes]: a day's riders who come after the bus of the slot before would have
        passed, and by the time that this slot's does.
    """
    by_blur = np.zeros((len(BLURS_MINUTES), last_slot - first_slot + 1, WAITS), np.float32)
    is_used = np.zeros(len(BLURS_MINUTES), np.bool_)
    rival_wait = np.empty(streams.rate.shape[1] * streams.bin_minutes + WAITS, np.uint8)
    options = streams.options_by_pattern[streams.first_of_pattern[pattern] : streams.first_of_pattern[pattern + 1]]
    for option in options:
        passing_s = times_s[streams.call[option], first_slot : last_slot + 1]
        own_calls, rival_calls = _find_rival_waits(streams, times_s, slots, option, passing_s, rival_wait)
        blur = _nearest_blur(streams.drift_s[option]) if rival_calls else 0
        rate = streams.rate[streams.stream[option]]
        _add_riders(by_blur[blur], rate, streams.bin_minutes, own_calls, passing_s, rival_wait)
        is_used[blur] = True
    riders: Floats = by_blur[0]
    for blur in range(1, len(BLURS_MINUTES)):
        if is_used[blur]:
            _add_blurred(riders.reshape(-1), by_blur[blur].reshape(-1), BLURS_MINUTES[blur])
    return riders


@inner_kernel
def _nearest_minute(time_s: int) -> int:
    """Round a time to the nearest minute. The result is unsigned, which spares a test for a negative index."""
    return np.uint64(np.uint32(time_s + 30) // np.uint32(60))  # type: ignore[return-value]


@inner_kernel
def _nearest_blur(drift_s: float) -> int:
    """Return the index of the width in `BLURS_MINUTES` that is nearest to a drift."""
    blur = 0
    while blur + 1 < len(BLURS_MINUTES) and drift_s > 60 / 2 * (BLURS_MINUTES[blur] + BLURS_MINUTES[blur + 1]):
        blur += 1
    return blur


@inner_kernel
def _find_rival_waits(
    streams: Streams, times_s: Ints, slots: PatternSlots, option: int, passing_s: Ints, rival_wait: Ints
) -> tuple[int, int]:
    """Fill `rival_wait` with the minutes from each minute of the day to the next rival bus at an option's stop.

    Only the minutes that `passing_s` spans are filled: it has the time at which each slot's bus passes that stop.

    Returns:
        How many of the stream's options are on this option's own pattern, and how many are on rivals.
    """
    stream = streams.stream[option]
    rival_wait[:] = WAITS - 1
    own_calls = rival_calls = 0
    for other_option in range(streams.first_option[stream], streams.first_option[stream + 1]):
        rival = streams.pattern[other_option]
        if rival == streams.pattern[option]:
            own_calls += 1
            continue
        rival_calls += 1
        rival_passing_s = times_s[streams.call[other_option]]
        for slot in slots.slot[rival, : slots.trips[rival]]:
            rival_wait[_nearest_minute(rival_passing_s[slot])] = 0

    first_minute = (passing_s[0] + 30) // 60
    last_minute = (passing_s[-1] + 30) // 60
    wait = WAITS - 1
    for minute in range(last_minute + WAITS - 1, first_minute - 1, -1):
        wait = min(wait + 1, rival_wait[np.uint64(minute)])
        rival_wait[np.uint64(minute)] = wait
    return own_calls, rival_calls


@inner_kernel
def _add_riders(
    riders: Floats, rate: Floats, bin_minutes: int, own_calls: int, passing_s: Ints, rival_wait: Ints
) -> None:
    """Add to `riders[slot, wait]` those of one stream who come between each slot's bus and that of the slot before.

    `rate` is the stream's riders a minute, by bin. A loop may pass a stop twice and its riders must not count twice,
    so they are divided among its `own_calls` there.
    """
    share_a_second = np.float32(1 / (60 * own_calls))
    for row in range(1, len(passing_s)):
        minute = _nearest_minute(passing_s[row])
        minute_before = max(int(np.int64(minute)) - 1, 0)
        riders_a_minute = rate[np.uint32(minute_before) // np.uint32(bin_minutes)]
        interval_s = np.float32(passing_s[row] - passing_s[row - 1])
        riders[row, rival_wait[minute]] += riders_a_minute * share_a_second * interval_s


@inner_kernel
def _add_blurred(total: Floats, sharp: Floats, width: float) -> None:
    """Add `sharp` to `total`, blurred by a Gaussian of `width` slots. Both are [slot, wait] tables, flattened."""
    reach = int(BLUR_REACH * width + 0.5)
    sum_of_weights = 0.0
    for shift in range(-reach, reach + 1):
        sum_of_weights += np.exp(-0.5 * (shift / width) ** 2)
    for shift in range(-reach, reach + 1):
        weight = np.float32(np.exp(-0.5 * (shift / width) ** 2) / sum_of_weights)
        target = total[max(shift, 0) * WAITS :]
        source = sharp[max(-shift, 0) * WAITS :]
        for cell in range(min(len(target), len(source))):
            target[cell] += weight * source[cell]


@kernel
def pair_gains(riders: Floats, wait_cost: Floats) -> tuple[Floats, Floats]:
    """Return the cost of waiting that each departure saves, and the riders who board it, by the gap before it.

    gain[j, g] = gain[j, g - 1] + sum over w > g - 1 of riders[j - g + 1, w] * (wait_cost[w] - wait_cost[g - 1])

    Args:
        riders: [slot, minutes of waiting for a rival], from `riders_by_rival_wait`.
        wait_cost: [minutes of waiting]: what that wait costs one rider.

    Returns:
        The gains and the boardings, each by [slot, slots since the departure before].
    """
    span = len(riders)
    gain = np.zeros((span, WAITS))
    boardings = np.zeros((span, WAITS))
    # First, what a departure `wait` slots later does for the riders of one slot alone.
    for slot in range(span):
        won_riders = 0.0  # those who would wait longer for a rival
        cost_with_rivals = 0.0
        for wait in range(WAITS - 2, -1, -1):
            won_riders += riders[slot, wait + 1]
            cost_with_rivals += riders[slot, wait + 1] * wait_cost[wait + 1]
            if slot + wait < span:
                gain[slot + wait, wait + 1] = cost_with_rivals - won_riders * wait_cost[wait]
                boardings[slot + wait, wait + 1] = won_riders + riders[slot, wait] / 2  # a tie with a rival is shared
    # Then the sums over the slots of each gap.
    for slot in range(span):
        for gap in range(1, WAITS):
            gain[slot, gap] += gain[slot, gap - 1]
            boardings[slot, gap] += boardings[slot, gap - 1]
    return gain, boardings
