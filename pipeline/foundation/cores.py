"""Spreads work over the cores, in threads. Kernels, NumPy, Polars and DuckDB all release the GIL."""

import operator
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
LEAST_PART = 200_000  # items; a smaller part is not worth a thread
MOST_PARTS = 4  # each part may hold sums of its own in memory


def as_ready(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map over threads. Results come in the items' order, each while the later ones are still being worked out."""
    with ThreadPoolExecutor(CORES) as pool:
        yield from pool.map(work, items)


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over threads. Results come in the items' order, whatever the number of cores."""
    return list(as_ready(work, items))


def side_by_side(*works: Callable[[], Any]) -> list[Any]:
    """Call independent functions in threads, and return their results in the order given."""
    return in_parallel(operator.call, works)


def in_parts(work: Callable[[slice], Result], size: int) -> list[Result]:
    """Map over slices of `size` items. The slices are the same on any machine, and so are sums of their results."""
    parts = min(1 + size // LEAST_PART, MOST_PARTS)
    return in_parallel(work, [slice(size * part // parts, size * (part + 1) // parts) for part in range(parts)])
