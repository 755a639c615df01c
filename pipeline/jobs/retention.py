"""Drops old rides, and keeps the sums that were made of them."""

import datetime as dt

from pipeline.foundation.files import locked, stamp_of, write_json
from pipeline.inference.day import buses_folder, infer_day
from pipeline.inference.history import newest_data
from pipeline.quality.verdicts import usable_days
from pipeline.workspace.folder import Workspace

RIDE_BY_RIDE = ("rides", "rejected", "journeys", "transfers", "passengers", "stored_visits")


def expire(workspace: Workspace) -> None:
    """Age is counted from the newest taps and not from the clock, so a pause in the data drops nothing."""
    days, newest = workspace.settings.operations.retention_days, newest_data(workspace)
    if days is None or newest is None or workspace.changes:
        return
    kept_from = newest - dt.timedelta(days - 1)
    if kept_from > workspace.kept_from:
        for day in usable_days(workspace):
            if workspace.kept_from <= day < kept_from and not stamp_of(buses_folder(workspace, day)):
                infer_day(workspace, day)
        with locked(workspace.store / "ledger"):
            write_json(workspace.store / "kept-from.json", max(kept_from, workspace.kept_from))


def delete_expired(workspace: Workspace) -> None:
    kept_from = str(workspace.kept_from)
    for part in workspace.store.glob("staged/*/[!.]*.parquet"):
        if part.stem < kept_from:
            part.unlink(missing_ok=True)
    for file in workspace.store.glob("days/*/*/*.parquet"):
        if file.parts[-3] < kept_from and file.stem in RIDE_BY_RIDE:
            file.unlink(missing_ok=True)
