"""Adjusts the search's prices of early and late departures, from the replay of each schedule that it finds."""

import numpy as np

from pipeline.foundation.arrays import Floats
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.timetables.timed.tuning import TimedTuning

EARLY, LATE = 0, 1
FIRST_STEP = 1.4  # by which one price is raised against the other
BOTH_STEP = 2.5  # and by which both are
LEAST_STEP = 1.06  # a finer one moves next to no time by a whole minute
MINOR_PART = 0.25  # a side that has less of the bad timekeeping than this need only not grow
WORTH_A_RAISE = 0.002  # of the departures: if raising both prices gains less, it only slows riders down


class Timekeeping:
    """Says how to raise the two prices until a schedule is more often on time, and less often both early and late.

    Publishing every time sooner only turns early buses into late ones, so a gain on one side alone is not enough.
    """

    def __init__(self, today: Evaluation, tuning: TimedTuning, *, is_the_aim: bool) -> None:
        """Begin with today's timetable. If punctuality `is_the_aim`, as it is with no taps, more of it is wanted."""
        self._today, self._tuning = _off_time_shares(today), tuning
        self._wanted = min(tuning.punctuality_margin, tuning.off_time_cut * self._today.sum())
        if is_the_aim:
            self._wanted = max(self._wanted, tuning.aimed_off_time_cut * self._today.sum())
        self._step, self._last_side, self._raises = FIRST_STEP, -1, 0
        self._merit_before_both = -np.inf  # when both prices were last raised

    def merit(self, evaluation: Evaluation) -> float:
        """Return a schedule's gain in the share on time, less twice what either side is over its limit."""
        shares = _off_time_shares(evaluation)
        return float((self._today - shares).sum() - 2 * (shares - self._limits(shares)).clip(0).sum())

    def raises(self, latest: Evaluation) -> tuple[float, float]:
        """Return the factors for the prices of being early and late. Both are 1 if no more should be tried."""
        shares, factors, merit = _off_time_shares(latest), np.ones(2), self.merit(latest)
        if self._raises >= self._tuning.most_raises:
            return 1, 1
        spare = self._limits(shares) - shares
        # Delays are skewed, so more buses are just too early than just too late. Room on the late side is used up.
        has_room = spare[LATE] > 2 * self._tuning.off_time_slack and shares[EARLY] > MINOR_PART * shares.sum()
        side = -1  # the one whose price is raised against the other's, if either
        if spare[LATE] < 0 <= spare[EARLY]:
            side = LATE
        elif spare[EARLY] < 0 <= spare[LATE] or has_room:
            side = EARLY
        if side >= 0 and self._last_side == 1 - side:  # the balance lies between the last two tries
            self._step **= 0.5
        if side >= 0 and self._step >= LEAST_STEP:
            factors[side], self._last_side = self._step, side
        if (self._today - shares).sum() < self._wanted and merit > self._merit_before_both + WORTH_A_RAISE:
            factors, self._merit_before_both = BOTH_STEP * factors, merit
        self._raises += bool((factors > 1).any())
        return float(factors[EARLY]), float(factors[LATE])

    def _limits(self, shares: Floats) -> Floats:
        """Return the most that a schedule with these shares may be early and late: each has a part of the gain."""
        today, tuning = self._today, self._tuning
        part, gain = today / max(today.sum(), 1e-9), max((today - shares).sum(), 0)
        return np.asarray(today - tuning.fair_part * gain * part * (part > MINOR_PART) + tuning.off_time_slack)


def _off_time_shares(evaluation: Evaluation) -> Floats:
    """Return the shares of departures that are early and late: as replayed, or failing that as simulated."""
    if replay := evaluation.replay:
        return np.array([replay.early_share, replay.late_share])
    return np.array([0.0, 1 - (evaluation.scores.on_time_share or 0.0)])
