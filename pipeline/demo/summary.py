"""The few lines with which the demo ends."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pipeline.jobs.plan_stage import Published
from pipeline.publish.reports.figures import counted


def findings(published: Sequence[Published]) -> Iterator[str]:
    """Yield a sentence or two on each plan."""
    for version, reason, *_ in published:
        manifest = version.manifest
        planned = manifest["scorecard"]["planned"]
        if manifest["kind"] == "timetable":
            yield from _timetable_findings(manifest)
        elif manifest["kind"] == "feeder":
            yield f"Feeder: the morning's riders to the station need {counted(planned['fleet'], 'bus')}."
        else:
            shuttles, saved = counted(planned["routes"], "shuttle"), planned["mean_saving_s"] / 60
            yield f"School: with {shuttles}, a student saves {saved:.0f} minutes."
        if reason:
            yield f"Plan {version.plan} is not promoted: {reason}."


def _timetable_findings(manifest: Mapping[str, Any]) -> Iterator[str]:
    """Yield a line on riders and a line on cost. Punctuality is the replay's, if there is one."""
    today, planned = manifest["scorecard"]["current"], manifest["scorecard"]["planned"]
    timekeeping = manifest["replay"] or manifest["scorecard"]
    on_time, on_time_today = (timekeeping[side]["on_time_share"] for side in ("planned", "current"))
    change = planned["felt_s"] / today["felt_s"] - 1
    feels = f"{abs(change):.1%} {'longer' if change > 0 else 'shorter'}" if round(change, 3) else "the same"
    yield (
        f"Riders: a journey feels {feels}, and"
        f" {on_time:.0%} of departures are on time, against {on_time_today:.0%} today."
    )
    costs = {"fleet": "buses", "bus_hours": "bus hours", "paid_hours": "drivers' paid hours"}
    figures = [
        f"{planned[key]:,.0f} {name} ({today[key]:,.0f} today)" for key, name in costs.items() if planned.get(key)
    ]
    yield f"Cost: {', '.join(figures)}."
