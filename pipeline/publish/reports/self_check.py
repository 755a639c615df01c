"""The simulation's check on itself, as a manifest and a report give it."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from pipeline.publish.reports.figures import MINUTES
from pipeline.scheduling.self_check import Observation

SHOWN = {
    "on_time_share": ("On time", "{:.0%}"),
    "running_s": ("Running time of a trip", MINUTES),
    "pace": ("Moving times, against the days learned from", "{:.0%}"),
    "peak_load": ("Most riders aboard a trip", "{:.1f}"),
}
SUBJECTS = {
    "on_time_share": "punctuality",
    "running_s": "running times",
    "pace": "the pace of traffic",
    "peak_load": "loads",
}


def stated_self_check(observations: Sequence[Observation]) -> dict[str, Any] | None:
    """Return the manifest's `self_check`: each figure over the network, and the routes on which one is far out."""
    whole = {
        observation.figure: {"simulated": observation.simulated, "seen": observation.seen, "agrees": observation.agrees}
        for observation in observations
        if observation.route_id is None
    }
    routes = [
        {name: value for name, value in observation._asdict().items() if name != "agrees"}
        for observation in observations
        if observation.route_id is not None
    ]
    return (
        {"agrees": all(row["agrees"] for row in whole.values()), "figures": whole, "routes": routes} if whole else None
    )


def self_check_warning(manifest: Mapping[str, Any]) -> str | None:
    """Return what follows from the figures of the whole network that disagree, or None if none does."""
    figures = (manifest.get("self_check") or {}).get("figures", {})
    if not (names := [name for name in SHOWN if name in figures and not figures[name]["agrees"]]):
        return None
    subjects = " and ".join(SUBJECTS[name] for name in names)
    found = f"The simulation of today's timetable disagrees with what was seen, on {subjects}."
    if "unlike_street" in manifest["gate"].get("kinds", ()):
        return f"{found} That is an objection, so only a person can promote this version."
    return f"{found} That is no objection, but read the simulated figures with care."


def self_check_table(check: Mapping[str, Any], route_names: Mapping[str, str]) -> pl.DataFrame:
    """Return a manifest's `self_check` in words: the whole network first, and then the routes that disagree."""
    whole = [check["figures"][name] | {"figure": name} for name in SHOWN if name in check["figures"]]
    rows = []
    for row in [*whole, *check["routes"]]:
        label, form = SHOWN[row["figure"]]
        where = f", route {route_names[row['route_id']]}" if "route_id" in row else ""
        values = (form.format(row[side] / 60 if form == MINUTES else row[side]) for side in ("simulated", "seen"))
        rows.append([label + where, *values, "agree" if row.get("agrees") else "disagree"])
    return pl.DataFrame(rows, [" ", "Simulated", "Seen", "The two"], orient="row")
