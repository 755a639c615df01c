"""A review as it is stored and printed, and where it is kept."""

import datetime as dt
from pathlib import Path
from typing import Any, Literal

import polars as pl
from pydantic import BaseModel

from pipeline.foundation.files import read_json, stamp_of
from pipeline.publish.versions.folder import Version
from pipeline.publish.versions.promotions import Promotions
from pipeline.workspace.folder import Workspace

REVIEWED_FIGURES = ("on_time_share", "early_share", "late_share", "running_s", "mean_wait_s", "riders")
REVIEW_FILE, ROWS_FILE = "review.json", "rows.parquet"


class ReviewedFigure(BaseModel):
    """One figure of the network or of a route. What is not known is None."""

    before: float | None = None  # as observed
    after: float | None = None
    change: float | None = None  # that is put down to the version: net of the control, and in like traffic
    low: float | None = None  # the ends of its 95% interval
    high: float | None = None
    forecast: float | None = None  # of the change
    has_control: bool = False
    allows_for_traffic: bool = False


class ReviewedRoute(BaseModel):
    """One route's figures, by the names in `REVIEWED_FIGURES`."""

    route_id: str
    is_changed: bool
    figures: dict[str, ReviewedFigure]


class ReviewedDay(BaseModel):
    """One of the days that were compared."""

    date: dt.date
    is_since: bool
    on_time_share: float | None
    pace: float | None  # how slow its traffic was, where the other days' is 1


class Review(BaseModel):
    """What a version did on the street. Its `outcome` is that for punctuality, and its `summary` says it in words."""

    plan: str
    version: str
    outcome: Literal["better", "worse", "unclear", "too_few_days"]
    summary: str
    notes: list[str] = []  # on what the figures rest on
    days_before: list[dt.date] = []
    days_since: list[dt.date] = []
    is_running: bool = False  # whether the newest like day ran on the version
    control_routes: list[str] = []
    network: dict[str, ReviewedFigure]
    routes: list[ReviewedRoute] = []
    days: list[ReviewedDay] = []

    @property
    def alert(self) -> str | None:
        """A sentence for people to hear, if the version is still being driven and the street is clearly worse."""
        is_due = self.outcome == "worse" and self.is_running
        return f"{self.version} is in force. {self.summary} taptable review says more." if is_due else None

    def as_json(self) -> dict[str, Any]:
        """Return what `--json` prints, in which each figure is a key of the review or of its route."""
        stated: dict[str, Any] = self.model_dump(mode="json")
        routes = [route | route.pop("figures") for route in stated.pop("routes")]
        network: dict[str, Any] = stated.pop("network")
        return stated | network | {"routes": routes}

    def rows(self) -> pl.DataFrame:
        """Return its rows of the warehouse's `reviews`: those of the network, and then each route's."""
        scopes: list[tuple[str | None, bool | None, dict[str, ReviewedFigure]]] = [(None, None, self.network)]
        scopes += [(route.route_id, route.is_changed, route.figures) for route in self.routes]
        rows = [
            {"route_id": route_id, "is_changed": is_changed, "figure": name} | figure.model_dump()
            for route_id, is_changed, figures in scopes
            for name, figure in figures.items()
        ]
        types = {"route_id": pl.String, "is_changed": pl.Boolean}
        numbers = dict.fromkeys(("before", "after", "change", "low", "high", "forecast"), pl.Float64)
        return pl.DataFrame(rows, schema_overrides=types | numbers).select(
            pl.lit(self.plan).alias("plan"),
            pl.lit(self.version).alias("version"),
            pl.lit(self.outcome).alias("outcome"),
            pl.lit(len(self.days_before)).alias("days_before"),
            pl.lit(len(self.days_since)).alias("days_since"),
            pl.lit(max(self.days_since, default=None), pl.Date).alias("newest_day"),
            pl.all(),
        )


def review_folder(workspace: Workspace, version: Version) -> Path:
    """Return the folder in the store that has a version's newest review."""
    return workspace.store / "reviews" / version.path.parent.name / version.path.name


def review_page(workspace: Workspace, version: Version) -> Path:
    """Return where a version's review has its page. A version's own folder never changes, so it is not there."""
    return workspace.root / "reviews" / version.path.parent.name / f"{version.path.name}.html"


def stored_review(workspace: Workspace, version: Version) -> Review | None:
    """Return a version's newest review, or None if it has had none."""
    folder = review_folder(workspace, version)
    return Review.model_validate(read_json(folder / REVIEW_FILE)) if stamp_of(folder) else None


def versions_to_watch(workspace: Workspace, plan: str, newest: dt.date | None) -> list[Version]:
    """Return a plan's timetables in force: for each day type, the last that was promoted for a date up to `newest`."""
    promotions = Promotions(workspace.schedules / plan)
    driven = [(date, name) for date, name in sorted(promotions.promoted.items()) if newest and date <= newest]
    names = {workspace.calendar.day_type(date): name for date, name in driven}.values()
    versions = [Version(promotions.folder / name) for name in dict.fromkeys(names)]
    return [version for version in versions if version.exists and version.manifest["kind"] == "timetable"]


def stored_alerts(workspace: Workspace, plan: str, newest: dt.date | None) -> list[str]:
    """Return the alerts of the newest reviews of a plan's `versions_to_watch`."""
    reviews = (stored_review(workspace, version) for version in versions_to_watch(workspace, plan, newest))
    return [review.alert for review in reviews if review and review.alert]
