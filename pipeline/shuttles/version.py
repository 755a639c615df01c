"""What feeder and school versions share: a feed of their own, blocks, a map and a manifest."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import polars as pl

from pipeline.foundation.clock import clock
from pipeline.foundation.files import digest
from pipeline.foundation.settings import Settings
from pipeline.network.feed import Feed, write_zip
from pipeline.publish.feeds.validation import validator_errors
from pipeline.publish.reports.pages import Section, chart_text, write_page
from pipeline.publish.versions.folder import BLOCK_COLUMNS, Draft, new_manifest, version_name, write_manifest
from pipeline.scheduling.objections import Objection


class Agency(NamedTuple):
    """The operator in a shuttle's feed. GTFS needs a name and a URL, so there are stand-ins for both."""

    time_zone: str
    name: str = "Shuttle service"
    url: str = "https://example.org"

    @classmethod
    def of(cls, feed: Feed) -> Self:
        """The feed's first agency, or the stand-ins if it lacks a name or a URL."""
        name, url = feed.table("agency", "agency_name", "agency_url").row(0)
        return cls(feed.time_zone, name, url) if name and url and url.startswith("http") else cls(feed.time_zone)


@dataclass(frozen=True, eq=False)
class Shuttles:
    """A plan, as it is published. All of it is public, except what `write_more` puts under `private/`."""

    kind: str
    agency: Agency
    stops: pl.DataFrame  # stop_id, stop_name, lat, lon
    calls: pl.DataFrame  # block_id, trip_id, route_id, stop_id, time_s, load (as it leaves); by trip, in order
    deadheads: pl.DataFrame  # block_id, from_stop_id, to_stop_id, departure_s, arrival_s
    scorecard: Mapping[str, Mapping[str, float]]  # "planned", and "baseline" if there is one
    objections: Sequence[Objection]  # why it is not fit to be promoted
    write_more: Callable[[Path], None]
    sections: Sequence[Section] = ()
    paths: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)  # (lon, lat) along each route
    facts: Mapping[str, Any] = field(default_factory=dict)  # for the manifest, and not for the name


def draft_shuttles(shuttles: Shuttles, plan: str, solver: str, parameters: Settings, dates: Sequence[dt.date]) -> Draft:
    """Name a shuttle plan by its content, and return the draft that writes its version.

    A parameter that is a path must be excluded from dumps, as no name may depend on one.
    """
    content = digest(shuttles.stops.write_csv(), shuttles.calls.write_csv())
    stated = parameters.model_dump(mode="json")
    name = version_name(dates[0], content, solver, (stated, dates), shuttles.scorecard)
    service_id = f"{dates[0]:%Y%m%d}-{content[:6]}"

    def write(folder: Path, is_simulated: bool) -> None:
        trips = _trips(shuttles.calls)
        trips.write_csv(folder / "trips.csv")
        deadheads = shuttles.deadheads.with_columns(kind=pl.lit("deadhead"))
        blocks = pl.concat([trips.with_columns(kind=pl.lit("trip")), deadheads], how="diagonal_relaxed")
        blocks.sort("block_id", "departure_s", "arrival_s").select(BLOCK_COLUMNS).write_csv(folder / "blocks.csv")
        write_zip(folder / "gtfs.zip", _feed(shuttles, trips, service_id, dates))
        errors = validator_errors(folder / "gtfs.zip", dates[0])
        objections = [Objection("validator", f"its feed has the validator error {code}") for code in sorted(errors)]
        objections += shuttles.objections
        manifest = new_manifest(name, plan, solver, dates, objections, is_simulated) | {
            "kind": shuttles.kind,
            "service_id": service_id,
            "parameters": stated,
            "settings": parameters.changed(),
            "scorecard": shuttles.scorecard,
            **shuttles.facts,
        }
        page = {"map": _map(shuttles), "latitude": shuttles.stops["lat"].mean() or 0, "sections": shuttles.sections}
        write_page(folder / "report.html", "shuttle.html", is_simulated, manifest=manifest, **page)
        shuttles.write_more(folder)
        write_manifest(folder, manifest)

    return Draft(name, write)


def _trips(calls: pl.DataFrame) -> pl.DataFrame:
    return calls.group_by("trip_id", "block_id", "route_id", maintain_order=True).agg(
        direction_id=pl.lit(0),
        pattern_id=pl.col("route_id").first(),
        from_stop_id=pl.col("stop_id").first(),
        to_stop_id=pl.col("stop_id").last(),
        departure_s=pl.col("time_s").first(),
        arrival_s=pl.col("time_s").last(),
        peak_load=pl.col("load").max(),
        is_overloaded=pl.lit(False),
    )


def _feed(
    shuttles: Shuttles, trips: pl.DataFrame, service_id: str, dates: Sequence[dt.date]
) -> dict[str, pl.DataFrame]:
    zone, name, url = shuttles.agency
    agency = {"agency_id": shuttles.kind, "agency_name": name, "agency_url": url, "agency_timezone": zone}
    return {
        "agency.txt": pl.DataFrame([agency]),
        "calendar_dates.txt": pl.DataFrame({"date": [f"{date:%Y%m%d}" for date in dates]}).select(
            pl.lit(service_id).alias("service_id"), "date", exception_type=1
        ),
        "stops.txt": shuttles.stops.select("stop_id", "stop_name", stop_lat="lat", stop_lon="lon"),
        "routes.txt": trips.select("route_id")
        .unique(maintain_order=True)
        .with_columns(agency_id=pl.lit(shuttles.kind), route_short_name="route_id", route_type=3),
        "trips.txt": trips.select("route_id", "trip_id", "block_id", service_id=pl.lit(service_id)),
        "stop_times.txt": shuttles.calls.select(
            "trip_id",
            "stop_id",
            arrival_time=clock(pl.col("time_s")),
            departure_time=clock(pl.col("time_s")),
            stop_sequence=pl.int_range(pl.len()).over("trip_id"),
        ),
    }


def _map(shuttles: Shuttles) -> list[dict[str, Any]]:
    stops, traces = shuttles.stops, []
    for (route_id,), calls in shuttles.calls.group_by("route_id", maintain_order=True):
        first_trip = calls.filter(trip_id=calls["trip_id"][0]).join(stops, on="stop_id", maintain_order="left")
        lon, lat = zip(*(shuttles.paths.get(route_id) or first_trip.select("lon", "lat").rows()), strict=True)
        traces.append(
            {"x": lon, "y": lat, "mode": "lines", "name": chart_text(route_id), "hoverinfo": "name", "opacity": 0.75}
        )
    names = [chart_text(name) for name in stops["stop_name"]]
    marker = {"color": "white", "size": 8, "line": {"color": "#1b2733", "width": 1.5}}
    points = {"x": stops["lon"].to_list(), "y": stops["lat"].to_list(), "text": names, "hoverinfo": "text"}
    return [*traces, points | {"mode": "markers", "marker": marker, "name": "Stops"}, _destination(shuttles)]


def _destination(shuttles: Shuttles) -> dict[str, Any]:
    """The hub or the school, where every trip ends."""
    end = shuttles.stops.join(shuttles.calls.tail(1), on="stop_id", how="semi")
    return {
        "x": end["lon"].to_list(),
        "y": end["lat"].to_list(),
        "text": [chart_text(name) for name in end["stop_name"]],
        "mode": "markers+text",
        "marker": {"color": "#1b2733", "size": 14, "symbol": "square"},
        "textposition": "top right",
        "textfont": {"size": 15, "weight": "bold", "shadow": "auto"},
        "showlegend": False,
        "hoverinfo": "skip",
    }
