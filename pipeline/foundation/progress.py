"""Says what a long job is doing, through the `taptable` logger."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.foundation.memory import give_back

log = logging.getLogger("taptable")


@contextmanager
def step(doing: str) -> Iterator[None]:
    """Log a step with the time that it took. A terminal also shows it while it runs."""
    started = time.perf_counter()
    log.debug("%s", doing, extra={"doing": doing})
    yield
    give_back()
    took_s = time.perf_counter() - started
    log.info("%s: %.1f s", doing, took_s, extra={"doing": None, "took_s": took_s})
