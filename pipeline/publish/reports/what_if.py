"""A what-if beside the version that it came from, as the report and the command line show it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl

from pipeline.foundation.errors import first_few
from pipeline.publish.reports.figures import counted, describe

# The scores that a planner weighs one version against another by. The scorecard has the rest.
MAIN_SCORES = ("felt_s", "on_time_share", "mean_wait_s", "trips", "service_hours", "bus_hours", "fleet", "paid_hours")


class BesideOrigin(NamedTuple):
    """What is said of a what-if and its origin."""

    text: str
    table: pl.DataFrame  # a row for each main score


def beside_origin(manifest: Mapping[str, Any]) -> BesideOrigin | None:
    """Set a what-if beside today's timetable and the version that it came from. It is None if it came from none."""
    if not (origin := manifest.get("came_from")):
        return None
    today, theirs, fates = manifest["scorecard"]["current"], origin["scorecard"], origin["changes"]
    sentences = [
        f"This what-if came from version {origin['version']}.",
        f"It keeps {counted(fates['kept'], 'departure')} of that version, moves {fates['moved']:,}, "
        f"adds {fates['added']:,} and drops {fates['dropped']:,}.",
    ]
    if accepted := manifest.get("accepted"):
        taken = first_few(accepted["changes"]) if accepted["changes"] else "changes"
        routes = f"route{'s' * (len(accepted['routes']) > 1)} {first_few(accepted['routes'])}"
        sentences.insert(1, f"It takes that version's {taken}, on {routes}.")
    columns = {"Today": today, "That version": theirs["planned"], "This what-if": manifest["scorecard"]["planned"]}
    shared = [name for name in MAIN_SCORES if None not in (today.get(name), theirs["current"].get(name))]
    if any(today[name] != theirs["current"][name] for name in shared):
        sentences.append("The two were scored on different records or settings, so set each against its own today.")
        columns = {"Today, as scored then": theirs["current"], "That version": theirs["planned"]} | columns
    rows = []
    for name in MAIN_SCORES:
        label, show = describe(name, manifest["parameters"])
        if today.get(name) is not None:
            rows.append([label, *(show(scores.get(name)) for scores in columns.values())])
    return BesideOrigin(" ".join(sentences), pl.DataFrame(rows, [" ", *columns], orient="row"))
