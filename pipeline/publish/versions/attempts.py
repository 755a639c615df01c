"""How each plan's last daily run went, so that `status` can say why an older version is still in force."""

import datetime as dt
from pathlib import Path

from pydantic import BaseModel

from pipeline.foundation.files import locked, read_json, write_json
from pipeline.workspace.folder import Workspace


class Attempt(BaseModel):
    """One run of one plan. What-ifs are not recorded."""

    date: dt.date
    error: str | None = None  # why no version was made
    withheld: str | None = None  # why the version that was made is not promoted
    is_settled: bool = False  # whether that is only because nothing needs to change
    warnings: list[str] = []  # of versions that stay in force, and are now worse than the agency's timetable


def _path(workspace: Workspace, plan: str) -> Path:
    return workspace.store / "attempts" / f"{plan}.json"


def last_attempt(workspace: Workspace, plan: str) -> Attempt | None:
    """None if the plan has never been run."""
    path = _path(workspace, plan)
    return Attempt.model_validate(read_json(path)) if path.exists() else None


def record_attempt(workspace: Workspace, plan: str, attempt: Attempt) -> None:
    """Keep this as the plan's last attempt."""
    if not workspace.changes:
        with locked(workspace.store / "attempts"):
            write_json(_path(workspace, plan), attempt.model_dump(mode="json"))
