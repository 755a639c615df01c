"""Sets the search's prices of being early and of being late, by what real buses make of each schedule that it finds."""

import numpy as np

from pipeline.foundation.arrays import Floats
from pipeline.scheduling.evaluation import Evaluation
from pipeline.scheduling.timetables.timed.tuning import TimedTuning

FIRST_STEP = 1.5  # by which one price is raised against the other
MINOR_PART = 0.25  # a side that has less of the bad timekeeping than this need only not grow
BOTH_STEP = 2.0  # and by which both are


class Timekeeping:
    """Says how to raise the two prices until a schedule is more often on time, and less often both early and late.

    Publishing every time sooner only turns early buses into late ones, so a gain on one side alone is not enough.
    """

    def __init__(self, today: Evaluation, tuning: TimedTuning) -> None:
        self._today, self._tuning = _off_time_shares(today), tuning
        self._step, self._last_raised, self._raises = FIRST_STEP, -1, 0

    def merit(self, evaluation: Evaluation) -> float:
        """Return a schedule's gain in the share on time, less any rise in the share that is early, or late."""
        shares = _off_time_shares(evaluation)
        return float((self._today - shares).sum() - (shares - self._today).clip(0).sum())

    @property
    def has_given_up(self) -> bool:
        """Whether the prices have been raised as often as they may be."""
        return self._raises >= self._tuning.most_raises

    def raises(self, latest: Evaluation) -> tuple[float, float]:
        """Return the factors for the prices of being early and late. Both are 1 if a schedule is punctual enough."""
        today, shares, tuning = self._today, _off_time_shares(latest), self._tuning
        gain, factors = today.sum() - shares.sum(), np.ones(2)
        part = today / max(today.sum(), 1e-9)  # of the departures that are off their time
        is_over = shares > today - tuning.fair_part * max(gain, 0) * part * (part > MINOR_PART) + tuning.off_time_slack
        if gain < min(tuning.punctuality_margin, tuning.off_time_cut * today.sum()):
            factors *= BOTH_STEP
        if is_over.sum() == 1:
            side = int(is_over.argmax())
            if self._last_raised == 1 - side:  # the balance lies between the last two tries
                self._step **= 0.5
            factors[side] *= self._step
            self._last_raised = side
        self._raises += bool((factors > 1).any())
        return float(factors[0]), float(factors[1])


def _off_time_shares(evaluation: Evaluation) -> Floats:
    """Return the shares of departures that are early and late: as replayed, or failing that as simulated."""
    if replay := evaluation.replay:
        return np.array([replay.early_share, replay.late_share])
    return np.array([0.0, 1 - (evaluation.scores.on_time_share or 0.0)])
