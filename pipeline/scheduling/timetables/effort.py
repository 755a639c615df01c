"""How long a search may go on."""

import time
from dataclasses import dataclass, field


@dataclass
class Effort:
    """The sweeps and the time that a search may use, and what it has used."""

    sweeps: int  # that one search may make
    time_limit_s: float | None  # for all of a solver's searches together
    polishing_share: float = 0.0  # of the frequent search's sweeps
    started: float = field(default_factory=time.monotonic)
    swept: int = 0  # so far, in all
    ran_out: bool = False  # whether the time limit has cut a search short

    @property
    def polishing(self) -> int:
        """How many of the sweeps are for polishing. Two at least are left for annealing."""
        return self.sweeps - max(round(self.sweeps * (1 - self.polishing_share)), 2)

    def time_used(self) -> float:
        """Return the share of the time limit that has passed, or 0 if there is none."""
        return (time.monotonic() - self.started) / self.time_limit_s if self.time_limit_s else 0.0
