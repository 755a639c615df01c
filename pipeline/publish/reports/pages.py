"""Offline HTML pages: one file each, with the charting library inside it."""

import html
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import polars as pl
from markupsafe import Markup

from pipeline.foundation.settings import settings_text
from pipeline.publish.reports.cases import case_in_words
from pipeline.publish.reports.figures import counted, describe, interval_text, intervals_of, scorecard_table, scores_of
from pipeline.publish.reports.objections import KIND_WORDS
from pipeline.publish.reports.what_if import beside_origin

Chart = Mapping[str, Any]
"""A Plotly figure as plain data: `{"data": [...], "layout": {...}}`."""


class Section(NamedTuple):
    """One part of a page: a heading and a paragraph, with a chart or a table or both."""

    title: str
    text: str
    chart: Chart | None = None
    table: pl.DataFrame | None = None
    is_tall: bool = False


def chart_text(text: str) -> str:
    """Escape a user's text for a chart, as Plotly reads tags in its labels."""
    return html.escape(text, quote=False)


def write_page(path: Path, template: str, is_simulated: bool, **context: Any) -> None:
    """Render a Jinja template to one HTML file, with Plotly inside it.

    Args:
        template: The name of a file in `templates/`.
        is_simulated: Whether the page must say that its data are simulated.
        context: The template's other variables.
    """
    from plotly.offline import get_plotlyjs

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.publish.reports"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "default": str}
    functions = (
        beside_origin,
        case_in_words,
        counted,
        describe,
        interval_text,
        intervals_of,
        scorecard_table,
        scores_of,
        settings_text,
    )
    pages.globals |= {function.__name__: function for function in functions} | {"KIND_WORDS": KIND_WORDS}
    page = pages.get_template(template).render(context, is_simulated=is_simulated, plotly=Markup(get_plotlyjs()))
    path.write_text(page, encoding="utf-8")
