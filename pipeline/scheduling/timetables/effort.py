"""How long a search may go on."""

import time
from dataclasses import dataclass, field


@dataclass
class Effort:
    """The sweeps and the time that a search may use, and what it has used."""

    sweeps: int
    time_limit_s: float | None
    polishing_share: float = 0.0
    started: float = field(default_factory=time.monotonic)
    swept: int = 0
    ran_out: bool = False

    @property
    def polishing(self) -> int:
        """How many of the sweeps are for polishing. Two at least are left for annealing."""
        return self.sweeps - max(round(self.sweeps * (1 - self.polishing_share)), 2)

    def time_used(self) -> float:
        """The share of the time limit that has passed, or 0 if there is none."""
        return (time.monotonic() - self.started) / self.time_limit_s if self.time_limit_s else 0.0
