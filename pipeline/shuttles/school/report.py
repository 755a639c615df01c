"""The report's sections on a school plan. They hold counts, and nothing of any one student."""

from collections import Counter

import numpy as np
import polars as pl

from pipeline.foundation.clock import clock
from pipeline.publish.reports.pages import Section
from pipeline.shuttles.school.graph import NO_RIDE
from pipeline.shuttles.school.service import ShuttleService
from pipeline.shuttles.school.survey import Survey
from pipeline.shuttles.school.ways import Mode

BAND_MIN = 5
MODES: dict[Mode, str] = {
    "walk": "Students who walk",
    "transit": "Students who take transit",
    "drive": "Students who are driven",
}


def sections(service: ShuttleService, calls: pl.DataFrame) -> list[Section]:
    """Return the report's sections: the time saved, the routes, the timetable, and what the traces show."""
    return [_savings(service), _routes(service, calls), _timetable(calls), _traces(service.survey)]


def _savings(service: ShuttleService) -> Section:
    """Return the section that charts the students by the time that they save."""
    saving_s = service.saving_s[service.allocation.route != NO_RIDE].clip(0)
    riders = np.bincount(saving_s // (60 * BAND_MIN)).tolist()
    bands = [f"{band * BAND_MIN} to {(band + 1) * BAND_MIN} min" for band in range(len(riders))]
    bars = {"type": "bar", "x": ["No shuttle", *bands], "y": [service.survey.students - len(saving_s), *riders]}
    return Section(
        "Time saved",
        "A student is given a seat only if it gets them to school at least a minute sooner, with the walk to the stop. "
        "Savings are those of each student's newest day, which the plan has not seen. "
        "The scorecard's baseline runs as many buses straight from the stations where most students now get off.",
        {"data": [bars], "layout": {"yaxis": {"title": {"text": "Students"}}}},
    )


def _routes(service: ShuttleService, calls: pl.DataFrame) -> Section:
    """Return the section with a row for each route."""
    routes = calls.group_by(Route="route_id", maintain_order=True).agg(
        Leaves=clock(pl.col("time_s").first()),
        Arrives=clock(pl.col("time_s").last()),
        Stops=pl.len() - 1,
        Riders=pl.col("load").max(),
    )
    bell = pl.select(clock(pl.lit(service.survey.bell_s))).item()
    text = f"The bell is at {bell}. Roads are © OpenStreetMap contributors."
    return Section("Routes", text, table=routes.with_columns(Kilometres=pl.Series(service.km)))


def _timetable(calls: pl.DataFrame) -> Section:
    """Return the section with a row for each call."""
    table = calls.select(
        Route="route_id", Stop="stop_id", Time=clock(pl.col("time_s")), Latitude="lat", Longitude="lon"
    )
    return Section("Timetable", "When each bus reaches each stop.", table=table)


def _traces(survey: Survey) -> Section:
    """Return the section that counts the students by mode, and what was left out."""
    modes = Counter(profile.mode for profile in survey.profiles.values())
    counts = {label: modes[mode] for mode, label in MODES.items()}
    counts["Of these, ways found by map matching"] = sum(student.is_map_matched for student in survey.profiles.values())
    for what, reasons in (("Students left out", survey.students_left_out), ("Fixes set aside", survey.fixes_set_aside)):
        counts |= {f"{what}: {reason.replace('_', ' ')}": count for reason, count in reasons.items()}
    table = pl.DataFrame({"": list(counts), "Count": list(counts.values())})
    return Section("What the traces show", "How students get to school today, and what could not be used.", table=table)
