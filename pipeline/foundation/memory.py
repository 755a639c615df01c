"""What a job keeps in memory so as not to work it out twice, and what it gives back."""

import ctypes
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def remembered(function: Function) -> Function:
    """Keep results on the first argument, by the others. Unlike a cache's, they go when it does."""

    @wraps(function)
    def recalled(owner: object, *others: Any, **named: Any) -> Any:
        results, key = vars(owner).setdefault("_remembered", {}), (function, repr(others), repr(named))
        if key not in results:
            results[key] = function(owner, *others, **named)
        return results[key]

    return cast(Function, recalled)


def give_back() -> None:
    """Return freed memory to the system. The C library keeps each thread's, where Polars and DuckDB cannot use it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
