"""A review's page, and the tables that the command prints too."""

from pathlib import Path

import polars as pl

from pipeline.publish.reports.pages import Chart, Section, write_page
from pipeline.publish.reviews.record import Review, ReviewedFigure

LABELS = {
    "on_time_share": "On time",
    "early_share": "Early",
    "late_share": "Late",
    "running_s": "Running time",
    "mean_wait_s": "Mean wait",
    "riders": "Boardings a day",
}
BY_ROUTE = {
    "on_time_share": "Departures from the stops that are timepoints in both timetables.",
    "running_s": "From end to end, with any waits at timepoints. The forecast is the change in the published time.",
    "mean_wait_s": "At a journey's first stop. Waits are inferred, and the interval does not cover an error in that.",
    "riders": "Taps that were placed on a bus. A plan forecasts no change in them.",
}
COLUMNS = ["Before", "Since", "Change, by the version", "Forecast"]
SIDES = {"Before": (False, "#98a4af"), "Since": (True, "#1565a7")}
UNKNOWN = "unknown"


def network_table(review: Review) -> pl.DataFrame:
    """Format the network's figures for people."""
    rows = [[label, *_cells(name, review.network[name])] for name, label in LABELS.items()]
    return pl.DataFrame(rows, [" ", *COLUMNS], orient="row")


def route_table(review: Review, name: str) -> pl.DataFrame:
    """Format one figure of every route for people, with the changed routes first."""
    rows = [
        [route.route_id, "changed" if route.is_changed else "kept", *_cells(name, route.figures[name])]
        for route in sorted(review.routes, key=lambda route: not route.is_changed)
    ]
    return pl.DataFrame(rows, ["Route", "Service", *COLUMNS], orient="row")


def write_review_page(path: Path, review: Review, is_simulated: bool) -> None:
    """Write the page of a review that has figures.

    Args:
        is_simulated: Whether the page must say that its data are simulated.
    """
    sections = [
        Section(
            "The network",
            "Before and since are as observed. The change is the part that is put down to the version, so it need not "
            "be their difference. Its 95% interval covers how days differ.",
            table=network_table(review),
        ),
        Section("Day by day", "The share of departures that were on time.", _day_chart(review, "date", {})),
    ]
    if any(day.pace for day in review.days):
        axis = {"tickformat": ".1%", "title": {"text": "Time taken between stops, where the other days' is 100%"}}
        text = "Each point is a day, and slow days are to the right. The gap between the colours is the version's part."
        sections.append(Section("Punctuality against traffic", text, _day_chart(review, "pace", axis)))
    sections += [
        Section(f"{LABELS[name]}, by route", text, table=route_table(review, name))
        for name, text in BY_ROUTE.items()
        if review.network[name].before is not None or review.network[name].after is not None
    ]
    write_page(
        path,
        "sections.html",
        is_simulated,
        title=f"Review of {review.version}, plan {review.plan}",
        summary=[review.summary],
        facts=review.notes,
        is_bad=review.outcome == "worse",
        sections=sections,
    )


def _cells(name: str, figure: ReviewedFigure) -> list[str]:
    """Return one figure's text under each of `COLUMNS`."""
    if name.endswith("_share"):
        scale, digits, unit, change_unit = 100.0, 1, "%", " points"
    elif name.endswith("_s"):
        scale, digits, unit, change_unit = 1 / 60, 1, " min", " min"
    else:
        scale, digits, unit, change_unit = 1.0, 0, "", ""
    sides = [UNKNOWN if side is None else f"{scale * side:,.{digits}f}{unit}" for side in (figure.before, figure.after)]
    change = UNKNOWN
    if figure.change is not None and figure.high is not None:
        reach = figure.high - figure.change
        change = f"{scale * figure.change:+z,.{digits}f} ± {scale * reach:,.{digits}f}{change_unit}"
    forecast = "none" if figure.forecast is None else f"{scale * figure.forecast:+z,.{digits}f}{change_unit}"
    return [*sides, change, forecast]


def _day_chart(review: Review, across: str, axis: Chart) -> Chart:
    """Return a chart of each day's share on time.

    Args:
        across: The field of a `ReviewedDay` to put along the x axis.
        axis: That axis's layout.
    """
    data = []
    for label, (is_since, colour) in SIDES.items():
        days = [day for day in review.days if day.is_since == is_since]
        data.append(
            {
                "x": [getattr(day, across) for day in days],
                "y": [day.on_time_share for day in days],
                "text": [f"{day.date:%a %Y-%m-%d}" for day in days],
                "mode": "markers",
                "marker": {"size": 11, "color": colour},
                "name": label,
            }
        )
    return {"data": data, "layout": {"xaxis": axis, "yaxis": {"tickformat": ".1%"}}}
