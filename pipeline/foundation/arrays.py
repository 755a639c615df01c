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
    """Compile a function. It releases the GIL, so `in_parallel` can spread it over the cores."""
    return cast(Function, numba.njit(**OPTIONS)(function))


def inner_kernel(function: Function) -> Function:
    """Compile a function that makes no array. It counts no references, which in a hot loop cost more than the work."""
    return cast(Function, numba.njit(**OPTIONS, _nrt=False)(function))  # type: ignore[call-overload]


def stable_order(*keys: Ints) -> Ints:
    """The indices that sort by the first key, then by the next, and so on. Ties keep their order.

    Where the keys and the index fit in one integer, sorting those is several times as quick as an argsort.
    """
    size = len(keys[0])
    spans = [int(key.max()) - int(key.min()) for key in keys] if size else [2**64]
    if sum(span.bit_length() for span in (*spans, size)) > 63:
        if len(keys) == 1 or not size:
            return np.argsort(keys[0], kind="stable")
        order = stable_order(*keys[len(keys) // 2 :])
        return order[stable_order(*(key[order] for key in keys[: len(keys) // 2]))]
    packed = np.zeros(size, np.int64)
    for key, span in zip(keys, spans, strict=True):
        packed <<= span.bit_length()
        packed |= key.astype(np.int64, copy=False) - key.min()
    packed <<= size.bit_length()
    packed |= np.arange(size)
    packed.sort()
    return packed & (1 << size.bit_length()) - 1


def firsts(sizes: Ints) -> Ints:
    """Where each group begins, given the groups' sizes, and lastly where they all end."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def firsts_of(group: Ints, groups: int) -> Ints:
    """`firsts` for items that are sorted by their group's number."""
    return firsts(np.bincount(group, minlength=groups))


def owners(first: Ints) -> Ints:
    """The group of each item."""
    return np.repeat(np.arange(len(first) - 1), np.diff(first))


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """Each `range(start, start + size)`, end to end."""
    first = firsts(sizes)
    return np.repeat(starts - first[:-1], sizes) + np.arange(first[-1])


def integers(values: Any) -> Ints:
    """A column as a writable int64 array, so that each kernel is compiled for one signature only."""
    return np.array(values, dtype=np.int64)
