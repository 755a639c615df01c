"""Runs the matching step for one service date, and reads back what it stored.

Only a date with vehicle files, or with rides that lack a stop or a route, needs the step.
"""

import datetime as dt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.foundation.arrays import integers
from pipeline.foundation.files import derive, digest, read_json, stamp_of, write_json
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.ingest.ledger import StagedFile
from pipeline.ingest.taps.rounding import is_among, rounded_rides
from pipeline.ingest.vehicles.staging import vehicle_ledger
from pipeline.matching.boardings import place_rides, with_places
from pipeline.matching.driven import add_runs
from pipeline.matching.joining import with_reported_ids, with_shared_ids_settled
from pipeline.matching.missed_trips import trip_visibility
from pipeline.matching.performed import add_performed_trips
from pipeline.matching.punctuality import visit_sources, write_punctuality
from pipeline.matching.records import VehicleRecords, read_records
from pipeline.matching.reported import ReportedCalls, add_reported, drop_skipped, place_reports, unused_reports
from pipeline.matching.runs import find_runs
from pipeline.matching.second_buses import hand_over_reported, merge_buses
from pipeline.matching.spans import driven_trips, vehicle_spans
from pipeline.matching.stated import is_named
from pipeline.matching.tracks import Tracks, build_tracks, taps_as_positions, visits_as_positions
from pipeline.matching.vehicle_days import vehicle_days
from pipeline.matching.visits import Visits, no_visits
from pipeline.network.patterns import Network
from pipeline.network.service import Service
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

STEP = "matched"
QUARTER_HOUR_S = 900
RIDE_TYPES = pl.Schema(
    dict.fromkeys(("route_id", "trip_id", "vehicle_id", "board_stop_id", "alight_stop_id", "source_file"), pl.String())
    | dict.fromkeys(("board_lat", "board_lon", "alight_lat", "alight_lon"), pl.Float64())
    | {"card_key": pl.UInt64(), "direction_id": pl.Int8(), "board_s": pl.Int32(), "alight_s": pl.Int32()}
    | {"source_line": pl.Int64(), "rider_number": pl.Int16()}
)


class Matched(NamedTuple):
    """The timetable that a day's records fit best, and the visits that they show."""

    choice: int  # the timetable's index in `FeedsOfDay.services`
    service: Service
    visits: Visits


class TimetableFit(NamedTuple):
    """What the records show, if the day ran on one timetable."""

    matched: Matched
    vehicle_by_row: pl.Series
    buses: tuple[Visits, Visits]  # the visits of each trip's first bus, and of its second
    value: float  # the higher, the better the records fit


def vehicle_files(workspace: Workspace) -> dict[dt.date, list[StagedFile]]:
    """Return the vehicle files of each date that has some. A date that was matched with none has an empty list."""
    return vehicle_ledger(workspace).by_date(workspace.dates_with(STEP))


def needs_matching(workspace: Workspace, date: dt.date) -> bool:
    """Return whether a date has been matched before, has vehicle files, or has a ride that lacks a stop or a route."""
    return date in vehicle_files(workspace) or _lacks_stops(workspace, date)


def stale_days(workspace: Workspace) -> list[dt.date]:
    """Return the dates that need matching, and are not up to date."""
    files = vehicle_files(workspace)
    kept_from = workspace.kept_from
    lacking_stops = [day for day in workspace.dates_with("rides") if day >= kept_from and _lacks_stops(workspace, day)]
    return [
        date
        for date in sorted({*files, *lacking_stops})
        if stamp_of(workspace.day(date, STEP)) != _fingerprint(workspace, date, files.get(date, []))
    ]


def match_day(workspace: Workspace, date: dt.date) -> None:
    """Match one date and store the results, unless they are up to date. The date's rides must have been built."""
    files = vehicle_files(workspace).get(date, [])
    fingerprint = _fingerprint(workspace, date, files)
    derive(workspace.day(date, STEP), fingerprint, lambda draft: _match_into(draft, workspace, date, files))


def placed_rides(workspace: Workspace, date: dt.date) -> pl.LazyFrame:
    """Return a day's rides with their `board_method` and `row`: as matching placed them, or else as they came."""
    if stamp_of(workspace.day(date, STEP)):
        return pl.scan_parquet(workspace.day(date, STEP) / "rides.parquet", glob=False)
    return _stated_rides(workspace, date).with_columns(board_method=pl.lit("tap"), row=pl.lit(None, pl.Int64))


def rides_stamp(workspace: Workspace, date: dt.date) -> str | None:
    """Return a stamp that changes whenever a day's `placed_rides` may have, or None if the day has not been built."""
    return stamp_of(workspace.day(date, STEP)) or stamp_of(workspace.day(date, "rides"))


def has_positions(workspace: Workspace, date: dt.date) -> bool:
    """Return whether a date was matched from vehicle files."""
    return bool(stamp_of(workspace.day(date, STEP)) and read_summary(workspace, date)["files"])


def days_with_trips(workspace: Workspace) -> list[dt.date]:
    """Return the dates on which some vehicle was found on a trip."""
    return [day for day in workspace.dates_with(STEP) if read_summary(workspace, day)["visits"]]


def visit_totals(workspace: Workspace) -> tuple[int, int]:
    """Return how many stop visits were found on the days that have vehicle files, and how many such days there are."""
    days = [day for day, files in vehicle_files(workspace).items() if files]
    return sum(read_summary(workspace, day)["visits"] for day in days), len(days)


def read_summary(workspace: Workspace, date: dt.date) -> dict[str, Any]:
    """Return a matched day's `timetable`, its counts of `rows`, `rejected` rows and `visits`, and its `files`.

    Its `shared_ids` are the vehicle ids that were each of several buses.
    """
    return dict(read_json(workspace.day(date, STEP) / "matched.json"))


def read_matched(workspace: Workspace, date: dt.date, services: list[Service]) -> Matched | None:
    """Read back the timetable and the visits that `match_day` stored, or return None if it stored no visit.

    Args:
        services: The timetables that the day may have run on, from `FeedsOfDay.services`.
    """
    folder = workspace.day(date, STEP)
    if not stamp_of(folder):
        return None
    stored = pl.read_parquet(folder / "stop_visits.parquet", glob=False)
    if stored.is_empty():
        return None
    choice = read_summary(workspace, date)["timetable"]
    service = services[choice]
    visits = no_visits(service)
    row = integers(stored["row"])
    visits.arrival_s[row] = stored["arrival_s"]
    visits.departure_s[row] = stored["departure_s"]
    visits.silence_s[row] = stored["silence_s"]
    vehicle_id = pl.read_parquet(folder / "trip_runs.parquet", glob=False)["vehicle_id"]  # by trip
    return Matched(choice, service, visits._replace(vehicle_id=vehicle_id))


def _fingerprint(workspace: Workspace, date: dt.date, files: list[StagedFile]) -> str:
    """Return a hash of all that a date's matching depends on."""
    rides = stamp_of(workspace.day(date, "rides"))
    feeds = FeedsOfDay(workspace, date).fingerprint
    return digest(REVISIONS[STEP], [file.key for file in files], rides, feeds, workspace.settings.punctuality)


def _lacks_stops(workspace: Workspace, date: dt.date) -> bool:
    """Return whether some ride of this date came with no route or no boarding stop."""
    note = workspace.day(date, "rides") / "lacks_stops.json"
    return note.exists() and bool(read_json(note))


def _stated_rides(workspace: Workspace, date: dt.date) -> pl.LazyFrame:
    """Return a day's rides as the tap files state them. A day with no taps has none."""
    path = workspace.day(date, "rides") / "rides.parquet"
    if not path.exists():
        return RIDE_TYPES.to_frame().lazy()
    return pl.scan_parquet(path, glob=False).select(RIDE_TYPES.names())


def _match_into(draft: Path, workspace: Workspace, date: dt.date, files: list[StagedFile]) -> None:
    """Match a date's vehicle records and rides to its timetable, and write all of the step's files into `draft`."""
    feeds = FeedsOfDay(workspace, date)
    network = feeds.input_network()
    services = feeds.services()
    records = read_records(vehicle_ledger(workspace), files, date, network)
    rows_read = records.positions.height + records.visits.height + records.rejected.height
    rides = with_places(_stated_rides(workspace, date).collect(), network)
    rides = rides.sort("board_s", "source_file", "source_line", "rider_number")
    is_rounded = is_among(rounded_rides(workspace, date))  # such taps show neither a bus nor a farebox's clock
    rides, rounded = rides.filter(~is_rounded), rides.filter(is_rounded)

    # A stop visit that fits no stated trip still says where its vehicle was, and so does a tap that has a place.
    calls_by_service = [place_reports(network, service, records.visits) for service in services]
    stray_visits = records.visits.filter(np.all([calls.row < 0 for calls in calls_by_service], axis=0))
    reporting_ids = pl.concat([records.positions["vehicle_id"].unique().cast(pl.String), records.visits["vehicle_id"]])
    reporting_ids = reporting_ids.drop_nulls().unique()
    rides = with_reported_ids(rides, records.labels, reporting_ids)
    tap_positions = taps_as_positions(rides, reporting_ids)
    tracked_by_taps = tap_positions["vehicle_id"].unique()
    tracks = build_tracks(network, records.positions, visits_as_positions(stray_visits, network), tap_positions)
    rides = with_shared_ids_settled(rides, tracks)
    records = records._replace(positions=records.positions.clear())  # frees the day's largest table

    fit = _best_fit(network, services, calls_by_service, records, tracks)
    matched = fit.matched
    rides = place_rides(rides, network, matched.service, matched.visits, fit.buses, tracked_by_taps)
    rides = pl.concat([rides, _as_stated(rounded)], how="diagonal")
    rides.write_parquet(draft / "rides.parquet", compression_level=1)
    _write_tables(draft, workspace, date, network, fit, records, tracks, rides, tracked_by_taps)

    unused = unused_reports(network, matched.service, matched.visits, records.visits, calls_by_service[matched.choice])
    rejected = pl.concat([records.rejected, unused.select(records.rejected.columns), tracks.passed_over])
    rejected.with_columns(service_date=date).write_parquet(draft / "rejected.parquet")
    summary = {
        "timetable": matched.choice,
        "rows": rows_read,
        "rejected": rejected.height,
        "visits": int(matched.visits.is_made.sum()),
        "shared_ids": tracks.shared_ids,
        "files": {file.name: file.sha256 for file in files},
    }
    write_json(draft / "matched.json", summary)


def _as_stated(rides: pl.DataFrame) -> pl.DataFrame:
    """Return rides in the form that `place_rides` gives, without putting them on any bus."""
    is_complete = pl.all_horizontal(pl.col("route_id", "board_stop_id").is_not_null())
    return rides.select(RIDE_TYPES.names()).with_columns(
        is_route_known=pl.col("route_id").is_not_null(),
        board_method=pl.when(is_complete).then(pl.lit("tap")).otherwise(pl.lit("unplaced")),
    )


def _best_fit(
    network: Network,
    services: list[Service],
    calls_by_service: list[ReportedCalls],
    records: VehicleRecords,
    tracks: Tracks,
) -> TimetableFit:
    """Match the records to each timetable that the day may have run on, and return the match that fits best.

    A plan that was handed to the agency may not have been driven, so the records decide. A tie goes to the input
    feed, which is first. `calls_by_service` has the result of `place_reports` for each timetable.
    """
    runs = find_runs(network, tracks.positions)
    fits = []
    for choice, (service, calls) in enumerate(zip(services, calls_by_service, strict=True)):
        visits = no_visits(service)
        add_reported(visits, service, records.visits, calls.row)
        second, runs_fit = add_runs(visits, network, service, tracks, runs, is_named(service, records.cancelled))
        hand_over_reported(service, visits, second, records.visits, calls.row)
        add_performed_trips(visits, network, service, records.trips)
        for bus in (visits, second):
            drop_skipped(bus, calls)
        merged, vehicle_by_row = merge_buses(service, visits, second)
        value = runs_fit + np.count_nonzero(calls.row >= 0)
        fits.append(TimetableFit(Matched(choice, service, merged), vehicle_by_row, (visits, second), value))
    return max(fits, key=lambda fit: fit.value)


def _write_tables(
    draft: Path,
    workspace: Workspace,
    date: dt.date,
    network: Network,
    fit: TimetableFit,
    records: VehicleRecords,
    tracks: Tracks,
    rides: pl.DataFrame,
    tracked_by_taps: pl.Series,
) -> None:
    """Write the punctuality tables, `vehicle_spans`, `vehicle_days`, and the `counts` that the quality checks read.

    `rides` have been placed. `tracked_by_taps` are the ids of the vehicles whose only positions are their taps.
    """
    service, visits = fit.matched.service, fit.matched.visits
    visibility = trip_visibility(network, service, visits, tracks, rides, records)
    is_trip_by_taps = visits.vehicle_id.is_in(tracked_by_taps.implode()).fill_null(False).to_numpy()
    sources = visit_sources(visits, is_trip_by_taps[service.trip], fit.vehicle_by_row)
    write_punctuality(draft, workspace, date, network, service, visits, sources, visibility.would_show)

    trips = pl.concat(driven_trips(service, bus) for bus in fit.buses).sort("vehicle_id", "start_s")
    # Taps do not show what a bus did between its trips.
    spans = vehicle_spans(tracks, trips).filter(~pl.col("vehicle_id").is_in(tracked_by_taps.implode()))
    counts = rides.group_by(
        route_id=pl.when("is_route_known").then("route_id"), quarter=pl.col("board_s") // QUARTER_HOUR_S
    ).agg(rides=pl.len(), unplaced=(pl.col("board_method") == "unplaced").sum())
    tables = {
        "vehicle_spans": spans,
        "vehicle_days": vehicle_days(service, tracks, trips, visibility, rides),
        "counts": counts,
    }
    for name, table in tables.items():
        table.with_columns(service_date=date).write_parquet(draft / f"{name}.parquet")
