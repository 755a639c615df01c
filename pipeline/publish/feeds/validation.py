"""Runs the GTFS validator. Most real feeds have errors already, so only new ones count against a plan."""

import datetime as dt
import re
import tempfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gtfs_guru

from pipeline.network.feed import Feed, write_zip

# What a notice says of these differs between a trip and its copy, though the fault is the same.
VARYING = re.compile(r"(?i)time$|time[AB12]$|service|block|intersection")


def _notices(path: Path, date: dt.date) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:  # the validator goes by a file's ending, which a draft lacks
        (named := Path(folder) / "feed.zip").symlink_to(path.resolve())
        return list(gtfs_guru.validate(str(named), date=str(date)).errors())


def validator_errors(path: Path, date: dt.date) -> Counter[str]:
    """How many errors of each kind a feed has."""
    return Counter(notice.code for notice in _notices(path, date))


def added_errors(path: Path, source: Feed, date: dt.date, copies: Mapping[str, str] | None = None) -> dict[str, int]:
    """How many errors of each kind the feed at `path` has that the one it was made from has not.

    `copies` gives the source of each new trip. An error that a trip has from its source is not new.
    """
    found, copies = _notices(path, date), copies or {}
    if not found:
        return {}

    def fault(notice: Any) -> tuple[str, frozenset[str]]:
        texts = (value for key, value in notice.context().items() if isinstance(value, str) and not VARYING.search(key))
        return notice.code, frozenset(copies.get(text, text) for text in texts)

    with tempfile.TemporaryDirectory() as folder:
        write_zip(Path(folder) / "source.zip", source.files)
        inherited = set(map(fault, _notices(Path(folder) / "source.zip", date)))
    return dict(sorted(Counter(notice.code for notice in found if fault(notice) not in inherited).items()))
