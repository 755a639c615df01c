"""Sets the days before a version beside those since, and says what the version changed."""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.errors import first_few
from pipeline.publish.reports.figures import counted
from pipeline.publish.reviews.estimates import (
    DailyValues,
    Estimate,
    change_in_like_traffic,
    plain_change,
    should_subtract_control,
)
from pipeline.publish.reviews.forecasts import Forecasts, network_forecasts, route_forecasts
from pipeline.publish.reviews.observed import PUBLISHED_RUNNING, daily_values, observed_sums
from pipeline.publish.reviews.record import REVIEWED_FIGURES, Review, ReviewedDay, ReviewedFigure, ReviewedRoute
from pipeline.publish.reviews.traffic import day_paces
from pipeline.publish.versions.folder import Version
from pipeline.workspace.folder import Workspace

LEAST_CONTROL_SHARE = 0.2  # of the departures: what befalls a smaller control says little of the rest
LEAST_CLEAR_CHANGE = 0.01  # in the share on time: a smaller one, however sure, is not worth an alert
DIGITS = 4


class ComparedDays(NamedTuple):
    """The days of a review, and what is known of the timetables that they ran on."""

    before: list[dt.date]
    since: list[dt.date]
    folders: Mapping[dt.date, Path]  # with each day's `on_time`, `trip_runs` and any `stop_visits`
    unchanged_routes: set[str]
    is_running: bool  # whether the newest like day ran on the version
    notes: list[str]  # on how the days were chosen


def without_figures(version: Version, why: str, before: list[dt.date], since: list[dt.date]) -> Review:
    """Return the review of a version that has too few days. It has only the forecasts.

    Args:
        why: Its summary.
        before: The days that were found on that side, as are those `since`.
    """
    forecasts = network_forecasts(version)
    return Review(
        plan=version.plan,
        version=version.name,
        outcome="too_few_days",
        summary=why,
        days_before=before,
        days_since=since,
        network={name: ReviewedFigure(forecast=_rounded(forecasts.get(name))) for name in REVIEWED_FIGURES},
    )


def compare_days(workspace: Workspace, version: Version, days: ComparedDays) -> Review:
    """Return the review of a version that has enough days on both sides."""
    sums = observed_sums(workspace, days.folders, days.since)
    street = _Street(days, sums, day_paces(workspace, days.folders))
    values, forecasts = daily_values(sums), route_forecasts(version)
    network = street.figures(values, network_forecasts(version), is_changed=True)
    routes = [
        ReviewedRoute(
            route_id=route_id,
            is_changed=(is_changed := route_id not in days.unchanged_routes),
            figures=street.figures(daily_values(own), forecasts.get(route_id, {}), is_changed),
        )
        for (route_id,), own in sorted(sums.partition_by("route_id", as_dict=True).items())
    ]
    on_time = values.filter(figure="on_time_share")
    outcome, summary = _verdict(network["on_time_share"], plain_change(*street.sides(on_time)), days)
    shares = dict(on_time.select("day", "value").rows())
    return Review(
        plan=version.plan,
        version=version.name,
        outcome=outcome,
        summary=summary,
        notes=[*street.notes(network), *days.notes],
        days_before=days.before,
        days_since=days.since,
        is_running=days.is_running,
        control_routes=street.control_routes,
        network=network,
        routes=routes,
        days=[
            ReviewedDay(
                date=day,
                is_since=day in days.since,
                on_time_share=_rounded(shares.get(day)),
                pace=_rounded(street.paces.get(day)),
            )
            for day in sorted(days.folders)
        ],
    )


@dataclass(frozen=True, eq=False)
class _Street:
    """What the network and every route are judged against: each day's traffic, and the control."""

    days: ComparedDays
    sums: pl.DataFrame  # from `observed_sums`
    paces: Mapping[dt.date, float]

    @cached_property
    def control_routes(self) -> list[str]:
        """The unchanged routes, if they have enough of the departures to be a control."""
        departures = self.sums.filter(figure="on_time_share")
        unchanged = departures.filter(pl.col("route_id").is_in(sorted(self.days.unchanged_routes)))
        is_enough = unchanged["count"].sum() >= LEAST_CONTROL_SHARE * float(departures["count"].sum())
        return sorted(set(unchanged["route_id"])) if is_enough else []

    @cached_property
    def control(self) -> pl.DataFrame:
        """The `daily_values` of the control's routes together."""
        return daily_values(self.sums.filter(pl.col("route_id").is_in(self.control_routes)))

    def sides(self, values: pl.DataFrame) -> tuple[DailyValues, DailyValues]:
        """Split one figure's `daily_values` into the days before and those since."""

        def side(days: list[dt.date]) -> DailyValues:
            rows = values.filter(pl.col("day").is_in(days))
            return DailyValues(rows["value"].to_numpy(), np.array([self.paces.get(day, np.nan) for day in rows["day"]]))

        return side(self.days.before), side(self.days.since)

    def figures(self, values: pl.DataFrame, forecasts: Forecasts, is_changed: bool) -> dict[str, ReviewedFigure]:
        """Return each figure of the network or of a route.

        Args:
            values: Its `daily_values`.
            forecasts: The version's for it.
            is_changed: If not, it is part of the control, and is not set against that.
        """
        before, after = self._observed(values.filter(figure=PUBLISHED_RUNNING))
        if before is not None and after is not None:
            forecasts = forecasts | {"running_s": after - before}
        return {
            name: self._figure(name, values.filter(figure=name), forecasts.get(name), is_changed)
            for name in REVIEWED_FIGURES
        }

    def _figure(self, name: str, values: pl.DataFrame, forecast: float | None, is_changed: bool) -> ReviewedFigure:
        """Return one figure, from its `values`. The other arguments are as for `figures`."""
        before, after = self._observed(values)
        figure = ReviewedFigure(before=_rounded(before), after=_rounded(after), forecast=_rounded(forecast))
        # Traffic does not decide how many ride, so allowing for it would only add noise.
        estimator = plain_change if name == "riders" else change_in_like_traffic
        control = self.control.filter(figure=name)
        own, of_control, difference = (
            estimator(*self.sides(rows)) for rows in (values, control, self._less_control(name, values, control))
        )
        figure.has_control = is_changed and should_subtract_control(own, of_control, difference)
        if estimate := difference if figure.has_control else own:
            figure.change, figure.low, figure.high = map(_rounded, estimate[:3])
            figure.allows_for_traffic = estimate.allows_for_traffic
        return figure

    def _less_control(self, name: str, values: pl.DataFrame, control: pl.DataFrame) -> pl.DataFrame:
        """Take the control's value from each day's, for a difference in differences.

        Shares are taken to move by as many points as the control's, and times and riders in proportion to it.

        Args:
            name: The figure's.
            values: Its `daily_values`, and `control` has the control's.
        """
        paired = values.join(control.select("day", control="value"), on="day", maintain_order="left")
        is_before = pl.col("day").is_in(self.days.before)
        ratio = pl.col("value").filter(is_before).sum() / pl.col("control").filter(is_before).sum()
        net = pl.col("value") - pl.col("control") * (1 if name.endswith("_share") else ratio)
        return paired.with_columns(value=net).filter(pl.col("value").is_finite())

    def _observed(self, values: pl.DataFrame) -> list[float | None]:
        """Return one figure's mean before and since, over all that was counted; None for a side with nothing."""
        mean = (pl.col("value") * pl.col("count")).sum() / pl.col("count").sum()
        sides = (values.filter(pl.col("day").is_in(days)) for days in (self.days.before, self.days.since))
        return [side.select(mean).item() if side.height else None for side in sides]

    def notes(self, network: Mapping[str, ReviewedFigure]) -> Iterator[str]:
        """Yield sentences on the control, the traffic, and what is not known of the `network`."""
        control = first_few(self.control_routes)
        if network["on_time_share"].has_control:
            yield f"The change in punctuality is net of that on the unchanged routes: {control}."
        elif control:
            yield f"Punctuality did not clearly change on the unchanged routes, so nothing is taken off: {control}."
        else:
            why = "too few routes" if self.days.unchanged_routes else "no routes"
            yield (
                f"There is no control, as {why} kept their times and their buses. "
                "Whatever else changed at the same time counts as the version's."
            )
        before, since = ([self.paces[day] for day in days if day in self.paces] for days in self.days[:2])
        is_allowed_for = network["on_time_share"].allows_for_traffic
        if before and since:
            slower = fmean(since) / fmean(before) - 1
            allowance = (
                "Changes allow for that." if is_allowed_for else "The days are too few or alike to allow for it."
            )
            yield f"Traffic was {abs(slower):.1%} {'slower' if slower > 0 else 'faster'} on the days since. {allowance}"
        else:
            yield "The days' traffic could not be measured, so changes do not allow for it."
        if network["riders"].before is None or network["riders"].after is None:
            yield "Waits and riders need taps on both sides, so their changes are not known."
        elif network["mean_wait_s"].change is None:
            yield 'Waits need days that were reviewed before their rides expired, and arrivals = "gaps".'


def _verdict(
    on_time: ReviewedFigure, observed: Estimate | None, days: ComparedDays
) -> tuple[Literal["better", "worse", "unclear"], str]:
    """Return the outcome and the summary of a review.

    Args:
        on_time: The network's share on time.
        observed: Its plain change, with no control and no allowance for traffic.
    """
    if on_time.change is None or on_time.low is None or on_time.high is None or observed is None:
        return "unclear", "Too few departures were timed at the same timepoints on both sides to compare punctuality."
    seen = (
        f"{on_time.before:.1%} of departures were on time on {counted(len(days.before), 'day')} before, and "
        f"{on_time.after:.1%} on {counted(len(days.since), 'day')} since. The version's part is "
        f"{100 * on_time.change:+z.1f} ± {100 * (on_time.high - on_time.change):.1f} points"
        + ("." if on_time.forecast is None else f", against a forecast of {100 * on_time.forecast:+z.1f}.")
    )
    if on_time.low > 0 and on_time.change >= LEAST_CLEAR_CHANGE:
        return "better", f"Buses are clearly more punctual: {seen}"
    if on_time.high < 0 and on_time.change <= -LEAST_CLEAR_CHANGE:
        return "worse", f"Buses are clearly less punctual: {seen}"
    # Unless a control explains it, a clear fall counts until the version is shown to have had no part in it.
    has_fallen = observed.high < 0 and observed.change <= -LEAST_CLEAR_CHANGE
    if has_fallen and not on_time.has_control and on_time.low <= -LEAST_CLEAR_CHANGE:
        return "worse", f"Buses are clearly less punctual, though traffic may be the cause: {seen}"
    return "unclear", f"The version made no clear change to punctuality: {seen}"


def _rounded(value: float | None) -> float | None:
    """Round a figure, so that the order in which it was added up leaves no trace."""
    return None if value is None else round(value, DIGITS) + 0.0
