"""Taptable: taps in, timetable out.

These names are the whole of the Python interface. Every other module is internal, and may change.
"""

from typing import TYPE_CHECKING, Any

from pipeline.foundation.errors import InputError

if TYPE_CHECKING:
    from pipeline.api import accept, compare, ingest_taps, init, query, review, run, score, solve

__version__ = "0.3.0"
__all__ = ["InputError", "accept", "compare", "ingest_taps", "init", "query", "review", "run", "score", "solve"]


def __getattr__(name: str) -> Any:
    """The functions load on first use, so that the command line and the DAG files start quickly."""
    if name in __all__:
        from pipeline import api

        return getattr(api, name)
    raise AttributeError(f"module 'pipeline' has no attribute {name!r}")
