"""Runs the GTFS validator. Most real feeds have errors already, so only new ones count against a plan."""

import datetime as dt
import tempfile
from collections import Counter
from pathlib import Path

import gtfs_guru

from pipeline.network.feed import Feed
from pipeline.publish.feeds.writer import write_zip

# The validator reports these for each row of a trip. A copy of the trip has them again through no fault of the plan.
INHERITED = {
    "decreasing_or_equal_stop_time_distance",
    "trip_distance_exceeds_shape_distance",
    "location_with_unexpected_stop_time",
    "forbidden_pickup_type",
    "forbidden_drop_off_type",
}


def validator_errors(path: Path, date: dt.date) -> Counter[str]:
    return Counter(notice.code for notice in gtfs_guru.validate(str(path), date=str(date)).errors())


def added_errors(path: Path, source: Feed, date: dt.date) -> dict[str, int]:
    """How many more errors of each kind the feed at `path` has than the one that it was made from."""
    found = validator_errors(path, date)
    if not found:
        return {}
    with tempfile.TemporaryDirectory() as folder:
        write_zip(Path(folder) / "source.zip", source.files)
        before = validator_errors(Path(folder) / "source.zip", date)
    return {code: count for code, count in sorted((found - before).items()) if not (code in INHERITED and before[code])}
