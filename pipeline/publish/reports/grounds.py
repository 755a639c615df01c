"""What a timetable's version rests on, in the sentences that its report and `run` both give.

Each function reads a manifest. One that an earlier release wrote lacks the newer keys, and gets no such sentence.
"""

from collections.abc import Mapping
from typing import Any

from pipeline.publish.reports.figures import counted, duration_text, interval_text

DEMAND_WORDS = {
    "taps": "They are those of the fare system's taps.",
    "assumed": "No taps have come, so riders are assumed to be spread evenly over the service. "
    "This version therefore claims only punctuality and cost.",
}
GIVEN_RIDERS = "They are those of the table that the solver was given."


def replay_in_words(manifest: Mapping[str, Any]) -> list[str]:
    """Return what the replay of real buses found, and then how it was made; or why there is none."""
    if "replay" not in manifest or not manifest["day_scored_on"]:
        return []
    if not (replay := manifest["replay"]):
        return ["Punctuality is only simulated, as no real bus was timed at a timepoint on the days kept back."]
    today, planned, days = replay["current"], replay["planned"], manifest["days_kept_back"]
    sentences = [
        f"Real buses would be on time at {planned['on_time_share']:.1%} of departures from timepoints, against "
        f"{today['on_time_share']:.1%} on today's timetable ({interval_text('on_time_share', replay['change'])}).",
        f"{planned['early_share']:.1%} would be over {duration_text(replay['early_s'])} early "
        f"(today {today['early_share']:.1%}), and {planned['late_share']:.1%} over {duration_text(replay['late_s'])} "
        f"late (today {today['late_share']:.1%}).",
        f"That is a replay of the {counted(today['departures'], 'departure')} recorded on {', '.join(days)}, "
        "with each bus as long on the road as it really was.",
    ]
    if set(days) & set(manifest["days_learned_from"]):
        sentences.append("That one day was also learned from, so another day would show less gain.")
    return sentences


def demand_in_words(manifest: Mapping[str, Any]) -> str:
    """Return what a version's riders rest on."""
    return DEMAND_WORDS[manifest["demand"]] if manifest["day_scored_on"] else GIVEN_RIDERS


def no_taps_in_words(manifest: Mapping[str, Any]) -> list[str]:
    """Return, if riders are only assumed, what the version claims, and why its solver moved no service."""
    if manifest.get("demand") != "assumed":
        return []
    why_not_moved = "No service was moved, as only taps can say where and when it is wanted: today's trips are retimed."
    is_a_persons = manifest["solver"] not in ("replan", "retime")
    return [DEMAND_WORDS["assumed"]] + ([] if is_a_persons else [why_not_moved])


def not_modelled_in_words(manifest: Mapping[str, Any], route_names: Mapping[str, str]) -> list[str]:
    """Return a sentence for each reason for which routes were not modelled, which names them all.

    Args:
        route_names: By route_id. A route that is not among them goes by its id.
    """
    by_reason: dict[str, list[str]] = {}
    for route_id, reason in manifest.get("routes_not_modelled", {}).items():
        by_reason.setdefault(reason, []).append(route_names.get(route_id, route_id))
    return [
        f"{'Each of routes' if names[1:] else 'Route'} {', '.join(names)} is not modelled, as {reason}. "
        "No solver changes its times."
        for reason, names in by_reason.items()
    ]
