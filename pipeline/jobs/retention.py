"""Drops old rides, and keeps the sums that were made of them."""

import datetime as dt

from pipeline.foundation.files import locked, read_json, stamp_of, write_json
from pipeline.inference.day import buses_folder, infer_day
from pipeline.matching.day import days_with_trips, has_positions
from pipeline.quality.verdicts import days_with_rows, usable_days
from pipeline.workspace.folder import Workspace

# The stored tables that tell of single rides, and of single vehicles.
RIDE_BY_RIDE = ("rides", "rejected", "journeys", "legs", "transfers", "passengers", "stored_visits")
VEHICLE_BY_VEHICLE = ("stop_visits", "vehicle_spans")
STAGED = "staged/*/[!.]*.parquet"
LONGEST_PAUSE = dt.timedelta(4)  # a long weekend; days that come after a longer gap may be misdated
WITNESSES = 3  # until there are this many of them, from as many files


def expire(workspace: Workspace) -> None:
    """Move up the date before which rides are dropped, after summing the days that it passes.

    A ride goes only when it is too old by the clock and by the data alike. So a pause in the data drops nothing,
    and neither does a misdated file.
    """
    days = workspace.settings.operations.retention_days
    if days is None or workspace.changes or not (newest := _newest_trusted(workspace)):
        return
    kept_from = newest - dt.timedelta(days - 1)
    if kept_from > workspace.kept_from:
        for day in usable_days(workspace):
            if workspace.kept_from <= day < kept_from and not stamp_of(buses_folder(workspace, day)):
                infer_day(workspace, day, kept_back=day)
        with locked(workspace.store / "ledger"):
            write_json(workspace.store / "kept-from.json", max(kept_from, workspace.kept_from))


def _newest_trusted(workspace: Workspace) -> dt.date | None:
    """Return the last day that passed its checks, has come by the clock, and is borne out by the days around it."""
    now, runs = workspace.local_date(), list[list[dt.date]]()  # a run is days with no long pause between them
    # Without any taps, the days on which vehicles were found on their trips count instead.
    days = usable_days(workspace) if days_with_rows(workspace) else days_with_trips(workspace)
    for day in (day for day in days if day <= now):
        if runs and day - runs[-1][-1] <= LONGEST_PAUSE:
            runs[-1].append(day)
        else:
            runs.append([day])
    for run in reversed(runs):
        files = {sha256 for day in run for sha256 in _files_of(workspace, day)}
        if run is runs[0] or min(len(files), len(run)) >= WITNESSES:
            return run[-1]
    return None


def _files_of(workspace: Workspace, day: dt.date) -> list[str]:
    """Return the hashes of the files that a day's taps came in, or with no taps its positions."""
    if has_positions(workspace, day) and not stamp_of(workspace.day(day, "rides")):
        return list(read_json(workspace.day(day, "matched") / "matched.json")["files"].values())
    return [file["sha256"] for file in read_json(workspace.day(day, "rides") / "files.json")]


def delete_expired(workspace: Workspace) -> None:
    """Delete all that tells of single rides, or of where a vehicle was, before the cut-off."""
    kept_from = str(workspace.kept_from)
    for part in [*workspace.store.glob(STAGED), *workspace.store.glob(f"vehicles/{STAGED}")]:
        if part.stem < kept_from:
            part.unlink(missing_ok=True)
    for file in workspace.store.glob("days/*/*/*.parquet"):
        if file.parts[-3] < kept_from and file.stem in RIDE_BY_RIDE + VEHICLE_BY_VEHICLE:
            file.unlink(missing_ok=True)
