"""Matches one service date. Only a date with vehicle files, or with rides that lack a stop, needs it."""

import datetime as dt
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers
from pipeline.foundation.files import derive, digest, read_json, stamp_of, write_json
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.ingest.ledger import StagedFile
from pipeline.ingest.vehicles.staging import vehicle_ledger
from pipeline.matching import spans
from pipeline.matching.boardings import place_rides, with_places
from pipeline.matching.punctuality import visit_methods, write_punctuality
from pipeline.matching.records import (
    Records,
    Tracks,
    read_records,
    taps_as_positions,
    tracks_of,
    visits_as_positions,
)
from pipeline.matching.runs import find_runs
from pipeline.matching.vehicle_days import vehicle_days
from pipeline.matching.visits import Visits, no_visits, reported_rows, with_reported, with_runs, with_trip_ends
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

STEP = "matched"
RIDE_TYPES = pl.Schema(
    dict.fromkeys(("route_id", "trip_id", "vehicle_id", "board_stop_id", "alight_stop_id", "source_file"), pl.String())
    | dict.fromkeys(("board_lat", "board_lon", "alight_lat", "alight_lon"), pl.Float64())
    | {"card_key": pl.UInt64(), "direction_id": pl.Int8(), "board_s": pl.Int32(), "alight_s": pl.Int32()}
    | {"source_line": pl.Int64(), "rider_number": pl.Int16()}
)


class Matched(NamedTuple):
    """The timetable that a day's records fit best, and the visits that they show."""

    choice: int  # its place among the timetables that the day may have run on
    service: Service
    visits: Visits


def vehicle_files(workspace: Workspace) -> dict[dt.date, list[StagedFile]]:
    """The vehicle files of each date that has some, or has been matched."""
    return vehicle_ledger(workspace).by_date(workspace.dates_with(STEP))


def _fingerprint(workspace: Workspace, date: dt.date, files: list[StagedFile]) -> str:
    rides, feeds = stamp_of(workspace.day(date, "rides")), FeedsOfDay(workspace, date).fingerprint
    return digest(REVISIONS[STEP], [file.key for file in files], rides, feeds, workspace.settings.punctuality)


def stale_days(workspace: Workspace) -> list[dt.date]:
    """The dates that need matching, and are not up to date."""
    files, kept_from = vehicle_files(workspace), workspace.kept_from
    unplaced = [day for day in workspace.dates_with("rides") if day >= kept_from and _lacks_stops(workspace, day)]
    return [
        date
        for date in sorted({*files, *unplaced})
        if stamp_of(workspace.day(date, STEP)) != _fingerprint(workspace, date, files.get(date, []))
    ]


def _lacks_stops(workspace: Workspace, date: dt.date) -> bool:
    note = workspace.day(date, "rides") / "lacks_stops.json"
    return note.exists() and bool(read_json(note))


def needs_matching(workspace: Workspace, date: dt.date) -> bool:
    """Whether a date has been matched before, has vehicle files, or has a ride that lacks a stop or a route."""
    return date in vehicle_files(workspace) or _lacks_stops(workspace, date)


def match_day(workspace: Workspace, date: dt.date) -> None:
    """Match one date, whose rides must have been built, unless it is up to date."""
    files = vehicle_files(workspace).get(date, [])
    fingerprint = _fingerprint(workspace, date, files)
    derive(workspace.day(date, STEP), fingerprint, lambda draft: _match(workspace, date, files, draft))


def _stated_rides(workspace: Workspace, date: dt.date) -> pl.LazyFrame:
    path = workspace.day(date, "rides") / "rides.parquet"
    return (
        pl.scan_parquet(path, glob=False).select(RIDE_TYPES.names()) if path.exists() else RIDE_TYPES.to_frame().lazy()
    )


def placed_rides(workspace: Workspace, date: dt.date) -> pl.LazyFrame:
    """A day's rides as `boardings.place_rides` gives them, whether or not it had to be matched."""
    if stamp_of(workspace.day(date, STEP)):
        return pl.scan_parquet(workspace.day(date, STEP) / "rides.parquet", glob=False)
    return _stated_rides(workspace, date).with_columns(board_method=pl.lit("tap"), row=pl.lit(None, pl.Int64))


def rides_stamp(workspace: Workspace, date: dt.date) -> str | None:
    """The stamp of the last step that shapes a day's placed rides."""
    return stamp_of(workspace.day(date, STEP)) or stamp_of(workspace.day(date, "rides"))


def has_positions(workspace: Workspace, date: dt.date) -> bool:
    """Whether a date was matched from vehicle files."""
    folder = workspace.day(date, STEP)
    return bool(stamp_of(folder) and read_json(folder / "matched.json")["files"])


def days_with_trips(workspace: Workspace) -> list[dt.date]:
    """The dates on which some vehicle was found on a trip."""
    days = workspace.dates_with(STEP)
    return [day for day in days if read_json(workspace.day(day, STEP) / "matched.json")["visits"]]


def read_matched(workspace: Workspace, date: dt.date, services: list[Service]) -> Matched | None:
    """What `match_day` found, if it found any visit."""
    folder = workspace.day(date, STEP)
    if not stamp_of(folder) or (table := pl.read_parquet(folder / "stop_visits.parquet", glob=False)).is_empty():
        return None
    choice, row = read_json(folder / "matched.json")["timetable"], integers(table["row"])
    service = services[choice]
    visits = no_visits(service)
    for name in ("arrival_s", "departure_s", "silence_s"):
        getattr(visits, name)[row] = table[name]
    trips = table.with_columns(trip=service.trip[row]).unique("trip")
    return Matched(
        choice, service, visits._replace(vehicle_id=visits.vehicle_id.scatter(trips["trip"], trips["vehicle_id"]))
    )


def visit_totals(workspace: Workspace) -> tuple[int, int]:
    """How many stop visits the vehicle files gave, and on how many days."""
    days = [day for day, files in vehicle_files(workspace).items() if files]
    return sum(read_json(workspace.day(day, STEP) / "matched.json")["visits"] for day in days), len(days)


def _match(workspace: Workspace, date: dt.date, files: list[StagedFile], draft: Path) -> None:
    feeds = FeedsOfDay(workspace, date)
    network, services = feeds.input_network(), feeds.services()
    records = read_records(vehicle_ledger(workspace), files, date, network)
    rides = with_places(_stated_rides(workspace, date).collect(), network)
    rides = rides.sort("board_s", "source_file", "source_line", "rider_number")
    reported = [reported_rows(network, service, records.visits) for service in services]
    strays = records.visits.filter(np.all([row < 0 for row in reported], axis=0))
    known_ids = pl.concat([records.positions["vehicle_id"].unique().cast(pl.String), records.visits["vehicle_id"]])
    tapped = taps_as_positions(rides, known_ids.drop_nulls().unique())
    tracks = tracks_of(records.positions, visits_as_positions(strays, network), tapped)
    good_rows = records.positions.height + records.visits.height
    records = records._replace(positions=records.positions.clear())
    choice, service, visits = _best_fit(network, services, reported, records, tracks)

    by_taps = tapped["vehicle_id"].unique()
    rides = place_rides(rides, network, service, visits, by_taps)
    rides.write_parquet(draft / "rides.parquet", compression_level=1)
    _write_vehicles(draft, workspace, date, network, Matched(choice, service, visits), tracks, rides, by_taps)
    lost = strays.filter(pl.any_horizontal(pl.col("vehicle_id", "stop_id").is_null()))
    rejected = pl.concat([records.rejected, lost.with_columns(reason=pl.lit("unknown_visit"))], how="diagonal")
    rejected.select(*records.rejected.columns, service_date=date).write_parquet(draft / "rejected.parquet")
    facts = {"timetable": choice, "rows": good_rows + records.rejected.height, "rejected": rejected.height}
    facts |= {"visits": int(visits.is_made.sum())}
    write_json(draft / "matched.json", facts | {"files": {file.name: file.sha256 for file in files}})


def _best_fit(
    network: Network, services: list[Service], reported: list[Ints], records: Records, tracks: Tracks
) -> Matched:
    """A plan that was handed on may not have been driven, so the records decide. A tie goes to the input feed."""
    runs, found, fits = find_runs(network, tracks.positions), [], []
    for choice, (service, row) in enumerate(zip(services, reported, strict=True)):
        visits = with_reported(no_visits(service), service, records.visits, row)
        visits, fit = with_runs(visits, network, service, tracks, runs)
        found.append(Matched(choice, service, with_trip_ends(visits, service, records)))
        fits.append(fit + np.count_nonzero(row >= 0))
    return found[int(np.argmax(fits))]


def _write_vehicles(
    draft: Path,
    workspace: Workspace,
    date: dt.date,
    network: Network,
    matched: Matched,
    tracks: Tracks,
    rides: pl.DataFrame,
    by_taps: pl.Series,
) -> None:
    _, service, visits = matched
    is_by_taps = visits.vehicle_id.is_in(by_taps.implode()).fill_null(False).to_numpy()
    trips, expected = spans.driven_trips(service, visits), spans.block_vehicles(service, visits)
    is_unseen = np.bincount(service.trip, visits.is_made, service.trips.trips) == 0
    is_covered = spans.is_covered(network, service, visits)
    is_silent = is_covered & is_unseen & spans.is_silent(service, tracks, expected, rides)
    # A block of which nothing was seen may have a bus that reports nothing.
    is_watched = (expected.is_not_null() | service.ids["block_id"].is_null()).to_numpy()
    methods = visit_methods(visits, is_by_taps[service.trip])
    write_punctuality(draft, workspace, date, network, service, visits, methods, is_covered & is_watched & ~is_silent)
    running_s = service.trips.arrival_s - service.trips.departure_s
    silent = pl.DataFrame({"vehicle_id": expected, "silent_s": running_s}).filter(is_silent)
    tables = {
        "vehicle_spans": spans.vehicle_spans(tracks, trips).filter(~pl.col("vehicle_id").is_in(by_taps.implode())),
        "vehicle_days": vehicle_days(service, tracks, trips, silent, rides),
        "counts": rides.group_by(
            route_id=pl.when("is_route_known").then("route_id"), quarter=pl.col("board_s") // 900
        ).agg(rides=pl.len(), unplaced=(pl.col("board_method") == "unplaced").sum()),
    }
    for name, table in tables.items():
        table.with_columns(service_date=date).write_parquet(draft / f"{name}.parquet")
