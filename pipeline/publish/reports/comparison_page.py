"""The charts of a comparison of solvers."""

from pathlib import Path

import polars as pl

from pipeline.publish.reports.figures import describe
from pipeline.publish.reports.pages import Chart, Section, write_page

SHOWN = (
    "fleet",
    "bus_hours",
    "felt_s",
    "replay_on_time_share",
    "on_time_share",
    "served_share",
    "stranded_share",
    "mean_wait_s",
)
TODAYS_STYLE = {"marker": {"symbol": "star", "size": 13, "color": "#1b2733"}}


def comparison_rows(table: pl.DataFrame) -> pl.DataFrame:
    """Format a comparison's trials for people: a row for each, with the scores in `SHOWN` that any has."""
    columns: dict[str, list[str]] = {"Solver": table["solver"].to_list()}
    if "assumed" not in table["demand"]:
        columns["Threshold"] = [f"{s} s" for s in table["threshold_s"]]
    for name in SHOWN:
        label, show = describe(name, {})
        if table[name].count():
            columns[label] = [show(value) for value in table[name]]
    return pl.DataFrame(columns)


def write_comparison(path: Path, table: pl.DataFrame, today: str, is_simulated: bool) -> None:
    """Write the page that charts each solver's scores by fleet or by threshold.

    Args:
        table: A row for each trial: its solver, fleet_limit, threshold_s and scores.
        today: The `solver` of the rows for today's timetable.
        is_simulated: Whether the page must say that its data are simulated.
    """
    by_threshold = table["fleet_limit"].n_unique() <= 2 and table["threshold_s"].n_unique() > 1
    across, title = ("threshold_s", "Threshold, in seconds") if by_threshold else ("fleet", "Buses")
    line_keys = ["solver"]
    if not by_threshold and table["threshold_s"].n_unique() > 1:
        line_keys.append("threshold_s")

    in_minutes = table.with_columns(pl.col("felt_s", "mean_wait_s") / 60)

    def chart(score: str, tickformat: str, across: str = across, title: str = title) -> Chart:
        data = []
        for key, trials in in_minutes.drop_nulls(score).group_by(line_keys, maintain_order=True):
            points = trials.sort(across)
            name = ", ".join(map(str, key))
            line = {"x": points[across].to_list(), "y": points[score].to_list(), "mode": "lines+markers", "name": name}
            data.append(line | TODAYS_STYLE if key[0] == today else line)
        return {"data": data, "layout": {"xaxis": {"title": {"text": title}}, "yaxis": {"tickformat": tickformat}}}

    of_riders = [
        Section(
            "Journeys against cost",
            "Minutes a journey, as felt. The star is today: below it is better, and to its left is cheaper.",
            chart("felt_s", ".1f", "bus_hours", "Bus hours"),
            is_tall=True,
        ),
        Section(
            "Riders served",
            "The share whose bus comes within the threshold. See also the hours that each spends to serve them.",
            chart("served_share", ".0%"),
        ),
        Section(
            "Bus hours",
            "replan keeps to a budget of hours, and the papers' solvers have none.",
            chart("bus_hours", ",.0f"),
        ),
        Section("Riders stranded", "The share who give up, as no bus comes.", chart("stranded_share", ".2%")),
        Section("Mean wait", "Minutes at the first stop.", chart("mean_wait_s", ".1f")),
    ]
    of_buses = [
        Section(
            "Punctuality against cost",
            "Departures from timepoints that are on time, when real buses are replayed. The star is today.",
            chart("replay_on_time_share", ".0%", "bus_hours", "Bus hours"),
        ),
        Section(
            "All trials", " ".join(table["note"].drop_nulls().unique(maintain_order=True)), table=comparison_rows(table)
        ),
    ]
    date, scored_on = table.select("service_date", "day_scored_on").row(0)
    if "assumed" in table["demand"]:
        sections = of_buses
        summary = [f"With no taps, only punctuality and cost are compared, on the days kept back up to {scored_on}."]
    else:
        sections = of_riders + of_buses
        summary = [f"Every timetable is scored on the same riders of {scored_on}, whom no solver saw."]
    write_page(
        path,
        "sections.html",
        is_simulated,
        title=f"Solvers compared for {date}",
        summary=summary,
        is_bad=False,
        sections=sections,
    )
