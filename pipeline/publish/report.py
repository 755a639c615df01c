"""A version's report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import polars as pl

from pipeline.scheduling.outcome import Outcome


def write_report(path: Path, manifest: Mapping[str, Any], outcome: Outcome, trips: pl.DataFrame) -> None:
    return
    pages = jinja2.Environment(loader=jinja2.PackageLoader("pipeline.publish"), autoescape=True)
    path.write_text(pages.get_template("report.html").render(manifest), encoding="utf-8")
