"""Builds one service date's rides and rejected rows from the staged rows of all its files."""

import datetime as dt
from pathlib import Path

import polars as pl

from pipeline.foundation.clock import midnight_at
from pipeline.foundation.database import connect, literal_paths
from pipeline.foundation.files import derive, digest, stamp_of, write_json
from pipeline.foundation.progress import log
from pipeline.ingest.in_force import FeedsOfDay
from pipeline.ingest.ledger import StagedFile
from pipeline.ingest.taps import rounding
from pipeline.ingest.taps.matching import match_day_ids, trip_stops
from pipeline.ingest.taps.staging import tap_ledger
from pipeline.network.patterns import read_stops
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

STEP = "rides"
REASONS = {
    "duplicate": "the same card has the same ride or tap in another row",
    "unknown_stop": "the stop is not in the feed",
    "unknown_route": "the route is not in the feed",
    "ambiguous_stop": "the id fits two stops of the feed",
    "ambiguous_route": "the id fits two routes of the feed",
    "time_reversed": "the tap-out is before the tap-in",
    "bad_time": "a time cannot be read",
    "missing_value": "the route, the stop or the time is empty",
    "malformed_row": "the row has more cells than the header",
    "route_mismatch": "the tap-out is on another route than its tap-in",
    "no_tap_in": "the tap-out has no tap-in",
    "not_a_tap": "the row is a top-up or the like",
    "denied": "the tap was denied",
    "voided": "the tap was cancelled",
    "unknown_word": "the word for the tap's type is not known",
    "bad_count": "the number of riders cannot be read",
}
NOT_FAULTY = ["duplicate", "not_a_tap", "denied", "voided", "unknown_word"]  # rejected_share leaves these out


def files_by_date(workspace: Workspace) -> dict[dt.date, list[StagedFile]]:
    """Return the tap files of each service date."""
    return tap_ledger(workspace).by_date(workspace.dates_with(STEP))


def _fingerprint(workspace: Workspace, date: dt.date, files: list[StagedFile]) -> str:
    """Return a hash of all that a date's rides depend on."""
    settings = workspace.settings.taps
    feeds = FeedsOfDay(workspace, date).fingerprint
    return digest(REVISIONS[STEP], [file.key for file in files], feeds, settings.stop_ids, settings.route_ids)


def stale_days(workspace: Workspace) -> list[dt.date]:
    """Return the dates whose files, feeds or settings have changed since their rides were built."""
    return [
        date
        for date, files in files_by_date(workspace).items()
        if stamp_of(workspace.day(date, STEP)) != _fingerprint(workspace, date, files)
    ]


def build_day(workspace: Workspace, date: dt.date) -> None:
    """Build one date's rides, unless they are up to date."""
    files = files_by_date(workspace)[date]
    folder = workspace.day(date, STEP)
    derive(folder, _fingerprint(workspace, date, files), lambda draft: _build(workspace, date, files, draft))


def _build(workspace: Workspace, date: dt.date, files: list[StagedFile], draft: Path) -> None:
    """Write a date's rides, rejected rows and counts into `draft`, by the queries in sql/staging/."""
    feed = FeedsOfDay(workspace, date).all_ids()
    settings = workspace.settings.taps
    ledger = tap_ledger(workspace)
    matched_before = workspace.day(date, STEP) / "matched_ids.parquet"
    with connect(workspace.store) as database:
        database.run("staging/staged_schema")
        if files:
            database.run("staging/staged_parts", parts=literal_paths(ledger.part(file, date) for file in files))
        database.run("staging/performed_trips")
        database.write("quality/unknown_words", draft / "unknown_words.parquet")
        ids = match_day_ids(database, feed, date, settings)
        if matched_before.exists():
            ids = _with_retired(ids, pl.read_parquet(matched_before))
        ids.filter(pl.col("fault").is_null()).write_parquet(draft / matched_before.name)
        database.register(ids=ids, stops=read_stops(feed), trip_stops=trip_stops(database, feed, ids))
        for name in ("named_taps", "voided_taps", "paired_taps", "duplicate_rides", "group_rides"):
            database.run(f"staging/{name}")
        day = {"service_date": date, "zone": feed.time_zone, "midnight_at": midnight_at(date, feed.time_zone)}
        database.write("staging/day_rows", draft / "rides.parquet", rejected=False, **day)
        database.write("staging/day_rows", draft / "rejected.parquet", rejected=True, **day)
        database.write("quality/day_counts", draft / "counts.parquet", midnight_at=day["midnight_at"])
    rides = pl.scan_parquet(draft / "rides.parquet", glob=False)
    rounded = rounding.find_rounded(rides, FeedsOfDay(workspace, date).input_network(), date)
    rounded.write_parquet(draft / rounding.FILE)
    if rounded.height:
        log.warning(
            "%s: the times of %s rides are %s. They cannot show which bus was taken, so they are not learned from; "
            "ask for times to the minute or the second.",
            date,
            f"{rounded.height:,}",
            rounding.described(rounded),
        )
    lacks_stops = pl.any_horizontal(pl.col("route_id", "board_stop_id").is_null()).any()
    write_json(draft / "lacks_stops.json", rides.select(lacks_stops).collect().item())
    write_json(draft / "files.json", [file.model_dump(include={"name", "sha256", "columns"}) for file in files])


def _with_retired(ids: pl.DataFrame, before: pl.DataFrame) -> pl.DataFrame:
    """Return `ids`, with the match from `before` for each id that now has a fault.

    A stop or a route that a newer feed has dropped was real when it was ridden, so its rides stay.
    """
    keys = ["kind", "source_file", "text"]
    retired = before.join(ids.filter(pl.col("fault").is_not_null()), on=keys, how="semi")
    return pl.concat([ids.join(retired, on=keys, how="anti"), retired])


def commonest_fault(workspace: Workspace, date: dt.date) -> str:
    """Return a phrase that says why most of a day's faulty rows were rejected, and where one is. There must be some."""
    rejected = pl.scan_parquet(workspace.day(date, STEP) / "rejected.parquet", glob=False)
    faulty = rejected.filter(~pl.col("reason").is_in(NOT_FAULTY)).select("reason", "source_file", "source_line")
    commonest = faulty.filter(pl.col("reason") == pl.col("reason").mode().min())
    reason, file, line = commonest.bottom_k(1, by=["source_file", "source_line"]).collect().row(0)
    return f"most because {REASONS[reason]} ({reason}, as on line {line} of {file})"


def unknown_words(workspace: Workspace, date: dt.date) -> pl.DataFrame:
    """Return each `word` of the day that has no known meaning, and how many `taps` have it."""
    path = workspace.day(date, STEP) / "unknown_words.parquet"
    if not path.exists():
        return pl.DataFrame(schema={"word": pl.String, "taps": pl.Int64})
    return pl.read_parquet(path, glob=False)


def totals(workspace: Workspace) -> tuple[int, int, int]:
    """Return how many days, rides and rejected rows the workspace has."""

    def rows(date: dt.date, name: str) -> int:
        return int(pl.scan_parquet(workspace.day(date, STEP) / name, glob=False).select(pl.len()).collect().item())

    counts = [(rows(date, "rides.parquet"), rows(date, "rejected.parquet")) for date in files_by_date(workspace)]
    return sum(map(any, counts)), sum(rides for rides, _ in counts), sum(rejected for _, rejected in counts)
