"""Where in a workspace each of the warehouse's tables comes from."""

import datetime as dt
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from pipeline.foundation.files import digest, locked, read_json, write_json
from pipeline.inference.day import buses_folder, what_ran_folder
from pipeline.ingest.ledger import Ledger
from pipeline.ingest.taps.staging import tap_ledger
from pipeline.ingest.vehicles.staging import vehicle_ledger
from pipeline.publish.reports.figures import scores_of
from pipeline.publish.versions.folder import Version, all_versions
from pipeline.publish.versions.promotions import Promotions
from pipeline.publish.warehouse.build import Source, build_warehouse
from pipeline.quality.verdicts import all_checks, days_to_learn_from, days_with_positions, usable_days
from pipeline.workspace.folder import Workspace

MODEL_TABLES = ("link_times", "moving_times", "running_times", "wait_distribution", "wait_checks")


def show_models(workspace: Workspace, folders: Mapping[str, Path]) -> None:
    """Have the warehouse show the model in each of these folders for its day type."""
    models = {day_type: str(folder.relative_to(workspace.store)) for day_type, folder in folders.items()}
    with locked(workspace.store / "warehouse"):
        earlier = shown_models(workspace)
        if earlier | models != earlier:
            write_json(workspace.store / "shown.json", earlier | models)


def shown_models(workspace: Workspace) -> dict[str, str]:
    """Return the folder, within the store, of each day type's model that the warehouse shows."""
    shown = workspace.store / "shown.json"
    return dict(read_json(shown)) if shown.exists() else {}


def refresh_warehouse(workspace: Workspace) -> None:
    """Build the warehouse again, if anything that it shows has changed."""
    if "inference" in workspace.changes:  # the warehouse shows the workspace's own inference, and not a what-if's
        workspace = workspace.as_stated
    build_warehouse(workspace.warehouse, workspace.store / "warehouse", lambda: _sources(workspace))
    (workspace.store / "warehouse" / "place").write_text(digest(workspace.root))


def punctuality_folders(workspace: Workspace) -> dict[dt.date, Path]:
    """Return the folder that says what ran on each day: from its positions, its taps or both.

    Each has the day's `stop_visits`, `on_time` and `trip_runs`.
    """
    folders = {day: buses_folder(workspace, day) for day in days_to_learn_from(workspace)}
    folders |= {
        day: what_ran_folder(workspace, day) if day in folders else workspace.day(day, "matched")
        for day in days_with_positions(workspace)
    }
    return {day: folder for day, folder in sorted(folders.items()) if (folder / "on_time.parquet").exists()}


def _sources(workspace: Workspace) -> dict[str, Source]:
    """Return the rows or the Parquet files of each of the warehouse's tables, by its name."""

    def by_day(step: str, name: str, days: Collection[dt.date]) -> list[Path]:
        paths = (workspace.day(day, step) / f"{name}.parquet" for day in sorted(days))
        return [path for path in paths if path.exists()]

    def of_models(name: str) -> list[Path]:
        paths = (workspace.store / model / f"{name}.parquet" for model in shown_models(workspace).values())
        return [path for path in paths if path.exists()]  # an earlier release's model has fewer tables

    usable = set(usable_days(workspace))
    kept_from = workspace.kept_from
    kept = {day for day in workspace.dates_with("rides") if day >= kept_from}
    buses = buses_folder(workspace, dt.date.min).name
    versions = list(all_versions(workspace))
    timetables = [version for version in versions if version.manifest["kind"] == "timetable"]
    promotions = {folder.name: Promotions(folder) for folder in workspace.schedules.glob("*/")}
    positioned = set(days_with_positions(workspace))
    recent = {day for day in positioned if day >= kept_from}

    ran = punctuality_folders(workspace)
    duties = [_duties(version) for version in timetables if (version.path / "duties.csv").exists()]

    return {
        "tap_files": _files(tap_ledger(workspace), "taps"),
        "vehicle_files": _files(vehicle_ledger(workspace), "records"),
        "rejected_positions": by_day("matched", "rejected", recent),
        "vehicle_spans": by_day("matched", "vehicle_spans", recent),
        "vehicle_days": by_day("matched", "vehicle_days", positioned),
        "stop_visits": [folder / "stop_visits.parquet" for day, folder in ran.items() if day >= kept_from],
        **{name: [folder / f"{name}.parquet" for folder in ran.values()] for name in ("on_time", "trip_runs")},
        "legs": by_day(buses, "legs", usable & kept),
        "rides": by_day("rides", "rides", kept),
        "rejected_rides": by_day("rides", "rejected", kept),
        "quality_checks": all_checks(workspace),
        "passengers": by_day("passengers", "passengers", usable & kept),
        "bus_visits": by_day(buses, "stored_visits", usable & kept),
        **{name: by_day(buses, name, usable) for name in ("observed_trips", "headways", "loads")},
        **{name: of_models(name) for name in MODEL_TABLES},
        "services": list(workspace.store.glob("services/services.parquet")),
        "stops": workspace.network.stops,
        "pattern_stops": workspace.network.calls,
        "schedule_versions": _frame([_version_row(version, promotions[version.plan]) for version in versions]),
        "schedule_trips": pl.concat([_trips(version) for version in versions], how="diagonal") if versions else [],
        "duties": pl.concat(duties) if duties else [],
        "scorecards": _frame([row for version in timetables for row in _scorecard_rows(version)]),
        "shuttle_scores": _frame(
            [row for version in versions if version not in timetables for row in _score_rows(version)]
        ),
        "comparisons": sorted(workspace.store.glob("comparisons/[!.]*.parquet")),
        "reviews": sorted(workspace.store.glob("reviews/*/*/rows.parquet")),
        "promotions": _frame(
            [
                decision.model_dump()
                | {"plan": plan, "service_date": date, "decided_at": decision.at, "decided_by": decision.by}
                for plan, log in sorted(promotions.items())
                for decision in log.decisions
                for date in decision.dates
            ]
        ).drop("dates", strict=False),
    }


def _files(ledger: Ledger, count: str) -> pl.DataFrame:
    """Return a row for each source file and service date, with its number of rows in a column named `count`."""
    return ledger.row_counts().rename({"name": "source_file", "rows": count})


def _frame(rows: list[dict[str, Any]]) -> pl.DataFrame:
    """Make a table of rows, inferring each column's type from all of them."""
    return pl.DataFrame(rows, infer_schema_length=None)


def _key(version: Version) -> dict[str, Any]:
    """Return the columns that identify a version in every table."""
    return {"plan": version.plan, "version": version.name, "service_date": version.dates[0]}


def _version_row(version: Version, promotions: Promotions) -> dict[str, Any]:
    """Return a version's row of `schedule_versions`."""
    reason = promotions.why_not(version)
    return _key(version) | {
        "until": version.dates[-1],
        "kind": version.manifest["kind"],
        "solver": version.manifest["solver"],
        "service_id": version.manifest["service_id"],
        "day_scored_on": version.manifest.get("day_scored_on"),
        "passed_gate": not version.objections,
        "promoted": reason is None,
        "reason": reason,
        # Before manifests said so, every timetable's riders were from taps.
        "demand": version.manifest.get("demand", "taps" if version.manifest["kind"] == "timetable" else None),
    }


def _trips(version: Version) -> pl.DataFrame:
    """Return a version's rows of `schedule_trips`."""
    return _keyed(version, version.trips())


def _duties(version: Version) -> pl.DataFrame:
    """Return a version's rows of `duties`."""
    return _keyed(version, pl.read_csv(version.path / "duties.csv", infer_schema=False, glob=False))


def _keyed(version: Version, rows: pl.DataFrame) -> pl.DataFrame:
    """Add the columns that identify a version to its rows."""
    return rows.with_columns(**{name: pl.lit(value) for name, value in _key(version).items()})


def _scorecard_rows(version: Version) -> list[dict[str, Any]]:
    """Return a timetable version's rows of `scorecards`: one for each timetable that was scored."""
    manifest = version.manifest
    return [_key(version) | {"timetable": side} | scores_of(manifest, side) for side in manifest["scorecard"]]


def _score_rows(version: Version) -> list[dict[str, Any]]:
    """Return a shuttle version's rows of `shuttle_scores`: one for each score of each service."""
    return [
        _key(version) | {"service": side, "score": name, "value": None if value is None else float(value)}
        for side, scores in version.manifest["scorecard"].items()
        for name, value in scores.items()
    ]
