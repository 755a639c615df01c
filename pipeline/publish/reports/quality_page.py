"""The data engineer's offline report: trends, findings, and samples of rejected rows."""

import datetime as dt
from pathlib import Path

import polars as pl

from pipeline.foundation.clock import DAY_S
from pipeline.ingest.taps.days import REASONS
from pipeline.publish.reports.pages import Chart, Section, write_page
from pipeline.publish.reports.punctuality_sections import punctuality_sections
from pipeline.quality.verdicts import all_checks, days_with_positions, days_with_rows
from pipeline.workspace.folder import Workspace

DAYS_SHOWN = 120
LINES_SHOWN = 25  # of the summary
FINDINGS_SHOWN = 100
REJECTED_DAYS_SHOWN = 7
SAMPLES_A_REASON = 5
COLOURS = {"pass": "#1565a7", "warn": "#d9822b", "fail": "#b8401f"}
SHARES = {
    "rejected_share": "Rejected",
    "duplicate_share": "Duplicates",
    "unpaired_share": "No tap-out",
    "impossible_speed_share": "Too fast or too long",
}
SAMPLE_COLUMNS = [
    "reason",
    "source_file",
    "source_line",
    "route_id",
    "board_stop_id",
    "board_time",
    "alight_stop_id",
    "alight_time",
]


def write_quality_report(path: Path, workspace: Workspace, summary: list[str], facts: list[str], is_bad: bool) -> None:
    """Write the page on recent days' data: rides a day, faulty rows, findings, rejected samples and punctuality.

    Args:
        summary: The lines at the top of the page.
        facts: Further lines about the data, shown below them.
        is_bad: Whether the summary is shown as a failure.
    """
    days = sorted({*days_with_rows(workspace), *days_with_positions(workspace)})[-DAYS_SHOWN:]
    checks = all_checks(workspace).filter(pl.col("service_date") >= days[0]) if days else all_checks(workspace)
    findings = checks.filter(pl.col("status") != "pass").sort("service_date", descending=True, maintain_order=True)
    of_taps = [
        Section(
            "Rides a day",
            "A day is orange if a check warns, and red if one fails. The line is what like days show.",
            _volume(checks),
        ),
        Section("Faulty rows", "As shares of each day's rows.", _shares(checks)),
    ]
    sections = [
        *(of_taps if days_with_rows(workspace) else []),
        Section(
            "Findings",
            f"There are {findings.height:,}, and the newest come first." if findings.height else "Every check passed.",
            table=findings.head(FINDINGS_SHOWN).select("service_date", "route_id", "check_name", "status", "finding")
            if findings.height
            else None,
        ),
    ]
    sections += _rejected_sections(workspace, days[-REJECTED_DAYS_SHOWN:]) if days_with_rows(workspace) else []
    write_page(
        path,
        "sections.html",
        workspace.is_simulated,
        title="Data quality",
        summary=summary[:LINES_SHOWN],
        facts=facts,
        is_bad=is_bad,
        sections=sections + punctuality_sections(workspace),
    )


def _rejected_sections(workspace: Workspace, days: list[dt.date]) -> list[Section]:
    """Return a section with counts and samples of these days' rejected rows, or none if no day has such a file."""
    files = [file for day in days if (file := workspace.day(day, "rides") / "rejected.parquet").exists()]
    if not files:
        return []
    rejected = pl.scan_parquet(files, glob=False)
    counts = rejected.group_by("reason").len().sort("len", "reason", descending=True).collect()
    first = (
        rejected.select(SAMPLE_COLUMNS).group_by("reason").agg(pl.all().bottom_k_by("source_line", SAMPLES_A_REASON))
    )
    samples = first.explode(SAMPLE_COLUMNS[1:]).sort(SAMPLE_COLUMNS[:3]).collect()
    reasons = ", ".join(f"{count:,} {reason} ({REASONS[reason]})" for reason, count in counts.iter_rows()) or "none"
    text = f"In the last {len(files)} days: {reasons}. These are samples of the table rejected_rides."
    return [Section("Rejected rows", text, table=samples if samples.height else None)]


def _series(checks: pl.DataFrame, name: str, column: str) -> dict[str, object]:
    """Return the x and y of a chart's trace: one column of one check, by date."""
    rows = checks.filter(check_name=name)
    return {"x": rows["service_date"].cast(pl.String).to_list(), "y": rows[column].to_list()}


def _date_axis(checks: pl.DataFrame) -> dict[str, object]:
    """Return an axis of dates. Over a few days it has a tick a day, as Plotly would put ticks between them."""
    return {"tickformat": "%a %d %b"} | ({"dtick": 1000 * DAY_S} if checks["service_date"].n_unique() < 14 else {})


def _volume(checks: pl.DataFrame) -> Chart:
    """Chart the rides of each day, coloured by its worst check, against what like days show."""
    rank = pl.col("status").cast(pl.Enum(list(COLOURS))).to_physical().max().over("service_date")
    worst = checks.with_columns(rank=rank).filter(check_name="has_rides")["rank"]
    colours = [list(COLOURS.values())[place] for place in worst]
    bars = _series(checks, "has_rides", "observed") | {"type": "bar", "name": "Rides", "marker": {"color": colours}}
    usual = _series(checks, "volume", "expected") | {
        "name": "Like days",
        "mode": "lines",
        "line": {"color": "#1b2733", "width": 1},
    }
    return {"data": [bars, usual], "layout": {"xaxis": _date_axis(checks)}}


def _shares(checks: pl.DataFrame) -> Chart:
    """Chart each kind of faulty row as a share of each day's rows."""
    data = [
        _series(checks, name, "observed") | {"name": label, "mode": "lines+markers"} for name, label in SHARES.items()
    ]
    most = checks.filter(pl.col("check_name").is_in(list(SHARES)))["observed"].to_numpy().max(initial=0)
    return {
        "data": data,
        "layout": {
            "xaxis": _date_axis(checks),
            "yaxis": {"tickformat": ".1%", "range": [0, max(1.1 * most, 0.01)]},
        },
    }
