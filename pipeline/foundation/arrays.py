"""Flat arrays, and the compiled kernels that loop over them.

Ragged data is kept flat: the items of group `g` are `items[first[g] : first[g + 1]]`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.signedinteger[Any]]
Floats = NDArray[np.floating[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[Any]  # of a structured type; a kernel reads a record's fields as attributes

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile a function with Numba. It releases the GIL, so `in_parallel` can spread it over the cores."""
    return cast(Function, numba.njit(**OPTIONS)(function))


def inner_kernel(function: Function) -> Function:
    """Compile a function that allocates no array, without reference counting, which would slow a hot loop."""
    return cast(Function, numba.njit(**OPTIONS, _nrt=False)(function))  # type: ignore[call-overload]


def stable_order(*keys: Ints) -> Ints:
    """Return the indices that sort items by the first key, then by the next, and so on. Ties keep their order.

    Where the keys and the index fit in one integer, sorting those is several times as quick as an argsort.

    Args:
        keys: Arrays by item, the most significant first.
    """
    size = len(keys[0])
    spans = [int(key.max()) - int(key.min()) for key in keys] if size else [2**64]
    if sum(span.bit_length() for span in (*spans, size)) > 63:
        if len(keys) == 1 or not size:
            return np.argsort(keys[0], kind="stable")
        # The keys do not fit in one integer: sort by the minor half, and then stably by the major half.
        half = len(keys) // 2
        order = stable_order(*keys[half:])
        return order[stable_order(*(key[order] for key in keys[:half]))]
    packed = np.zeros(size, np.int64)
    for key, span in zip(keys, spans, strict=True):
        packed <<= span.bit_length()
        packed |= key.astype(np.int64, copy=False) - key.min()
    packed <<= size.bit_length()
    packed |= np.arange(size)
    packed.sort()
    index_mask = (1 << size.bit_length()) - 1
    return packed & index_mask


def firsts(sizes: Ints) -> Ints:
    """Return where each group's items begin, and lastly where they all end: [2, 0, 3] gives [0, 2, 2, 5].

    Args:
        sizes: [group]: its number of items.
    """
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def firsts_of(group: Ints, groups: int) -> Ints:
    """Return where each group's items begin once they are sorted by group, and lastly where they all end.

    Args:
        group: [item]: its group.
        groups: The number of groups, counting any that are empty.
    """
    return firsts(np.bincount(group, minlength=groups))


def owners(first: Ints) -> Ints:
    """Return the group of each item: [0, 2, 2, 5] gives [0, 0, 2, 2, 2].

    Args:
        first: [group + 1]: where each group's items begin, as from `firsts`.
    """
    return np.repeat(np.arange(len(first) - 1), np.diff(first))


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """Join ranges of integers into one array: starts [10, 4] and sizes [2, 3] give [10, 11, 4, 5, 6].

    Args:
        starts: [range]: its first number.
        sizes: [range]: how many numbers it has.
    """
    first = firsts(sizes)
    return np.repeat(starts - first[:-1], sizes) + np.arange(first[-1])


def sums_by(group: Ints, values: Floats, groups: int = 0) -> Floats:
    """Return the sum of the values in each group.

    Args:
        group: [item]: its group.
        values: [item]: its value.
        groups: The number of groups, counting any at the end that are empty.
    """
    return np.bincount(group, values, groups).astype(np.float64)


def integers(values: Any) -> Ints:
    """Copy a column into a writable int64 array, so that each kernel is compiled for one signature only."""
    return np.array(values, dtype=np.int64)
