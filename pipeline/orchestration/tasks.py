"""The parts of the DAGs that are Airflow's business: assets, retries, waiting, and dates in and out."""

import datetime as dt
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar
from zoneinfo import ZoneInfo

from airflow.sdk import Asset, AssetWatcher, Context, CronDataIntervalTimetable
from airflow.sdk.exceptions import AirflowFailException

from pipeline.foundation.errors import InputError
from pipeline.ingest.recording.hour_files import is_recorded
from pipeline.orchestration.alerts import on_failure
from pipeline.orchestration.watcher import TapFilesCame, is_settled

if TYPE_CHECKING:
    from pipeline.workspace.folder import Workspace

Item = TypeVar("Item")

MOST_TASKS = 16  # for one step of a run: Airflow maps over 1,024 at most, and each task takes seconds to start
RIDES = Asset("taptable_rides")
ZONE = os.environ.get("TAPTABLE_TIME_ZONE", "UTC")
START_DATE = dt.datetime(2000, 1, 1, tzinfo=ZoneInfo(ZONE))
DEFAULT_ARGS = {"retries": 2, "retry_delay": dt.timedelta(seconds=30), "on_failure_callback": on_failure}


def each_service_day() -> CronDataIntervalTimetable:
    """A run as each service day ends."""
    start = dt.time.fromisoformat(os.environ.get("TAPTABLE_DAY_START", "03:00"))
    return CronDataIntervalTimetable(f"{start.minute} {start.hour} * * *", ZONE)


def tap_files() -> Asset:
    """The asset that has an event whenever files have come and settled."""
    home, settle_s = Path(os.environ.get("AIRFLOW_HOME", "")), int(os.environ.get("TAPTABLE_SETTLE_S", "20"))
    folders = {"tap": os.environ.get("TAPTABLE_TAPS"), "vehicle": os.environ.get("TAPTABLE_VEHICLES")}
    watchers = [
        AssetWatcher(f"{kind}_files", TapFilesCame(folder, settle_s, str(home / f"{kind}-files-seen")))
        for kind, folder in folders.items()
        if folder
    ]
    return Asset("taptable_tap_files", watchers=watchers)


@contextmanager
def opened() -> Iterator["Workspace"]:
    """The workspace, for one task. Bad input will not mend itself, so it fails the task with no retry."""
    from pipeline.workspace.folder import open_workspace

    try:
        yield open_workspace(Path(os.environ["TAPTABLE_WORKSPACE"]))
    except InputError as error:
        raise AirflowFailException(str(error)) from None


def day_of(context: Context, run_type: str) -> dt.date | None:
    """The service day that a run of this type is for."""
    start = context.get("data_interval_start")
    return start.astimezone(ZoneInfo(ZONE)).date() if start and context["dag_run"].run_type == run_type else None


def is_past_deadline(workspace: "Workspace", day: dt.date) -> bool:
    """Whether a day's taps should have come by now."""
    deadline = dt.datetime.combine(day + dt.timedelta(1), workspace.settings.operations.deadline, ZoneInfo(ZONE))
    return dt.datetime.now(dt.UTC) >= deadline


def settled(workspace: "Workspace", files: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Those of the files, by source and name, that have stopped changing. A recording is whole at any moment."""
    from pipeline.jobs import stages

    ledgers, settle_s = stages.ledgers(workspace), workspace.settings.operations.settle_s
    folders = {source: ledger.source for source, ledger in ledgers.items()}
    paths = {(source, name): folders[source] / name for source, name in files}
    return [file for file, path in paths.items() if is_recorded(path) or is_settled(path, settle_s)]


def batches(items: list[Item]) -> list[list[Item]]:
    """The items in order, in as many batches as there are items, up to MOST_TASKS."""
    count = min(len(items), MOST_TASKS)
    return [items[len(items) * batch // count : len(items) * (batch + 1) // count] for batch in range(count)]


def models_folder(workspace: "Workspace") -> Path:
    """Return where a run of `taptable_replan` stores the model of each of its dates. One run is active at a time."""
    return workspace.store / "runs" / "airflow"


def dates_to_plan(workspace: "Workspace", context: Context) -> list[dt.date]:
    """The dates that were asked for, or else the next date after each ingest that started this run."""
    from pipeline.inference.history import next_date

    asked = context["params"].get("for")
    try:
        if asked:
            return sorted({dt.date.fromisoformat(text) for text in ([asked] if isinstance(asked, str) else asked)})
    except (TypeError, ValueError):
        raise InputError(f'"for" must be a date such as "2026-03-09", or a list of them, and not {asked!r}.') from None
    events = [event for events in context["triggering_asset_events"].values() for event in events]
    if events:  # Airflow starts no run for an event that comes while one is waiting its turn
        events += context["inlet_events"][RIDES].after(max(event.timestamp for event in events).isoformat())
    days = {event.extra.get("after") for event in events} or {None}
    return sorted({next_date(workspace, dt.date.fromisoformat(str(day)) if day else None) for day in days})
