"""Says what a long job is doing, through the `taptable` logger."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("taptable")


@contextmanager
def step(doing: str) -> Iterator[None]:
    """Log a step with the time that it took. A terminal also shows it while it runs."""
    started = time.perf_counter()
    log.debug("%s", doing, extra={"doing": doing})
    yield
    log.info("%s: %.1f s", doing, time.perf_counter() - started, extra={"doing": None})
