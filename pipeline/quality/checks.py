"""The checks and their limits. What each one measures is in sql/quality/observations.sql, or in a module here."""

from collections.abc import Mapping
from typing import NamedTuple

from pipeline.foundation.errors import check_known
from pipeline.workspace.settings import Limit


class Check(NamedTuple):
    """One quality check: its default limits, and how its finding is worded."""

    limit: Limit
    finding: str  # what went wrong, in terms of `observed` and `expected`


RIDES = "{observed:,.0f} rides, where like days have {expected:,.0f}"
EMPTY_HOURS = "hours with no taps at all usually hold {observed:.0%} of the rides"
ROUNDED = "{observed:.1%} of the rides are timed too coarsely to show their buses"

CHECKS = {
    "has_rides": Check(Limit(fail_below=1), "there is no good ride"),
    "stray_day": Check(Limit(fail_below=0.03), "{observed:,.0f} rides, where other days have {expected:,.0f}"),
    "volume": Check(Limit(warn_below=0.75, fail_below=0.5, warn_above=1.5, fail_above=1.85), RIDES),
    "empty_hours": Check(Limit(warn_above=0.005, fail_above=0.1), EMPTY_HOURS),
    "rejected_share": Check(Limit(warn_above=0.02, fail_above=0.2), "{observed:.1%} of the rows were rejected"),
    "duplicate_share": Check(Limit(warn_above=0.02), "{observed:.1%} of the rows are duplicates"),
    "unpaired_share": Check(
        Limit(warn_above=0.1), "{observed:.0%} of the rides have no tap-out, against {expected:.0%}"
    ),
    "impossible_speed_share": Check(
        Limit(warn_above=0.01, fail_above=0.2), "{observed:.1%} of the rides are too fast or too long to be true"
    ),
    "clock_shift_s": Check(
        Limit(warn_above=1200, fail_above=2400), "the taps are {observed:+,.0f} s from their usual times"
    ),
    "outside_service_share": Check(
        Limit(warn_above=0.05), "{observed:.0%} of the rides are in hours when the feed runs no trip"
    ),
    "schema_change": Check(Limit(warn_above=0), "{observed:.0f} columns differ from those of the day before"),
    "unknown_words": Check(Limit(warn_above=0), "{observed:,.0f} rows have a word that is not known"),
    "unplaced_share": Check(
        Limit(warn_above=0.05, fail_above=0.5),
        "{observed:.0%} of the rides have no stop, and no vehicle position that could give them one",
    ),
    "rounded_share": Check(Limit(warn_above=0, fail_above=0.5), ROUNDED),
    "route_rounded_share": Check(Limit(fail_above=0.1), ROUNDED),
    "missing_route": Check(Limit(fail_below=1), RIDES),
    "route_volume": Check(Limit(warn_below=0.6, fail_below=0.4, warn_above=2), RIDES),
    "route_empty_hours": Check(Limit(warn_above=0.02, fail_above=0.1), EMPTY_HOURS),
    # These are of the vehicles, and none of them keeps a day from being learned from.
    "rejected_position_share": Check(Limit(warn_above=0.05), "{observed:.1%} of the vehicles' rows were rejected"),
    "unmatched_vehicle_share": Check(
        Limit(warn_above=0.5), "{observed:.0%} of the vehicles that report were on no trip of the feed"
    ),
    "missed_trip_share": Check(Limit(warn_above=0.03), "{observed:.1%} of the trips were not run"),
    "impossible_positions": Check(Limit(warn_above=0), "{observed:,.0f} vehicles had positions that cannot be true"),
    "silent_vehicles": Check(Limit(warn_above=0), "{observed:,.0f} vehicles in service stopped reporting"),
    "silent_fareboxes": Check(Limit(warn_above=0), "{observed:,.0f} fareboxes recorded nothing for trip after trip"),
    "farebox_clock_s": Check(Limit(warn_above=180), "farebox clocks are up to {observed:,.0f} s out"),
    "farebox_clock_drift_s": Check(Limit(warn_above=45), "farebox clocks drifted by up to {observed:,.0f} s in a day"),
}
MISSING_DAY = "missing_day"


def limits_in_force(stated: Mapping[str, Limit]) -> dict[str, Limit]:
    """Return each check's limits: the defaults, overruled by any that the settings have `stated`."""
    check_known(stated, CHECKS, "taptable.toml: [quality] has an unknown check")
    return {
        name: check.limit.model_copy(update=stated.get(name, Limit()).model_dump(exclude_none=True))
        for name, check in CHECKS.items()
    }
