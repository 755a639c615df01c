"""A workspace's versions and decisions, as `taptable versions` lists them."""

from collections.abc import Sequence
from typing import Any

from pipeline.foundation.settings import settings_text
from pipeline.publish.reports.figures import describe, replay_shares
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.promotions import Promotions

Row = dict[str, Any]
HEADLINE_SCORES = ("felt_s", "replay_on_time_share", "served_share", "mean_wait_s", "fleet", "bus_hours")


def version_rows(versions: Sequence[Version]) -> list[Row]:
    """Return a row for each version, sorted by plan and date, and then in the order in which they were made."""
    logs = _logs(versions)
    rows = []

    def place(version: Version) -> tuple[str, str, int]:
        decided = [decision.version for decision in logs[version.plan].decisions] + [version.name]
        return version.plan, str(version.dates[0]), decided.index(version.name)

    for version in sorted(versions, key=place):
        log = logs[version.plan]
        reason = log.why_not(version)
        rows.append(
            {
                "plan": version.plan,
                "version": version.name,
                "solver": version.manifest["solver"],
                "settings": version.manifest["settings"],
                "scores": version.manifest["scorecard"]["planned"],
                "replay": (version.manifest.get("replay") or {}).get("planned"),
                "promoted": reason is None,
                "held": any(log.promoted.get(date) == version.name for date in log.held),
                "reason": reason,
            }
        )
    return rows


def decision_rows(versions: Sequence[Version]) -> list[Row]:
    """Return a row for each decision in the logs of these versions' plans."""
    logs = _logs(versions)
    return [{"plan": plan} | item.model_dump(mode="json") for plan, log in logs.items() for item in log.decisions]


def _logs(versions: Sequence[Version]) -> dict[str, Promotions]:
    """Return the log of decisions of each plan that these versions belong to."""
    folders = {version.plan: version.path.parent for version in versions}
    return {plan: Promotions(folder) for plan, folder in folders.items()}


def version_in_words(row: Row) -> Row:
    """Format one of `version_rows` for people."""
    words = {"Plan": row["plan"], "Version": row["version"], "Solver": row["solver"]}
    words["Settings"] = settings_text(row["settings"])
    scores = row["scores"] | replay_shares(row["replay"])
    for name in HEADLINE_SCORES:
        label, show = describe(name, {})
        words[label] = show(scores.get(name))
    by = ", by a person" if row["held"] else ""
    return words | {"Promoted": f"yes{by}" if row["promoted"] else f"no: {row['reason']}"}


def decision_in_words(row: Row) -> Row:
    """Format one of `decision_rows` for people."""
    first, *later = row["dates"]
    return {name.title(): value for name, value in row.items()} | {
        "Dates": f"{first} to {later[-1]}" if later else first
    }
