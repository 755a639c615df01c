"""Makes the demo's workspace, with its inputs inside it."""

import datetime as dt
import json
from collections.abc import Sequence
from pathlib import Path

from pipeline.demo.dates import DAYS, next_like_date, usual_dates
from pipeline.demo.days import Simulator
from pipeline.demo.feeder import feeder_plan
from pipeline.demo.school import school_plan
from pipeline.demo.streets import FIRST_DAY, stop_id
from pipeline.demo.town import RELIEF_CORNERS, town_feed
from pipeline.foundation.errors import InputError
from pipeline.foundation.progress import step
from pipeline.jobs.init import create_workspace
from pipeline.network.feed import Feed, as_csv, write_zip
from pipeline.network.input_feed import read_input_feed
from pipeline.network.patterns import read_network
from pipeline.workspace.folder import SETTINGS_FILE, SIMULATED_NOTE, Workspace, open_workspace

INPUTS = "simulated"
# The template ends in the default plan's table, which these lines join.
DUTIES = f"duties = true\nduty_rules.relief_stops = {json.dumps([stop_id(corner) for corner in RELIEF_CORNERS])}\n"


def demo_workspace(folder: Path, gtfs: Path | None = None) -> Workspace:
    """Make the demo of the made-up town, or of a user's feed, or open the one that is there.

    Any other folder must be new or empty.
    """
    inputs = folder / INPUTS
    if folder.exists() and not inputs.is_dir() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: this has other things in it; give the demo a new or empty folder.")
    feed = read_input_feed(gtfs) if gtfs else None
    is_made = (folder / SETTINGS_FILE).exists()
    note = inputs / "taps" / SIMULATED_NOTE
    if is_made and note.parent.is_dir() and not note.exists():  # the first release's demo had no note
        note.write_text(_note(None))
    if note.exists() and note.read_text() != _note(feed):
        raise InputError(f"{folder}: this holds the demo of another network; give this one a new folder.")
    if not is_made:
        with step("Simulating riders and buses"):
            _make(folder, feed)
    return open_workspace(folder)


def date_to_plan(workspace: Workspace) -> dt.date:
    """Return the first date after the simulated ones that is like them."""
    last = max(dt.date.fromisoformat(file.stem) for file in (workspace.root / INPUTS).glob("taps/????-??-??.csv"))
    return next_like_date(workspace.network, last)


def write_days(inputs: Path, simulator: Simulator, dates: Sequence[dt.date]) -> None:
    """Write a file of taps for each date, and one of positions if there are any.

    Args:
        inputs: The folder whose `taps/` and `vehicles/` get the files.
        simulator: What makes up each day's records.
        dates: The service dates, which name the files.
    """
    for date in dates:
        for name, table in zip(("taps", "vehicles"), simulator.records(date), strict=True):
            if table.height:
                (inputs / name).mkdir(parents=True, exist_ok=True)
                table.write_csv(inputs / name / f"{date}.csv", datetime_format="%Y-%m-%d %H:%M:%S")


def _note(users_feed: Feed | None) -> str:
    """Return the text of the note that marks the taps as simulated, and names their network."""
    where = f"the feed whose SHA-256 is {users_feed.sha256}" if users_feed else "its made-up town"
    return f"Taptable's demo simulated these taps on {where}.\nWhile this file is here, every report says so.\n"


def _make(folder: Path, users_feed: Feed | None) -> None:
    """Write the demo's inputs and settings, for a user's feed or else for the made-up town.

    The settings come last, so that a demo that was interrupted is made again.
    """
    inputs = folder / INPUTS
    feed = users_feed or Feed(inputs / "gtfs.zip", {name: as_csv(table) for name, table in town_feed().items()})
    network = read_network(feed)
    *days, planned = usual_dates(network, dt.date.today() if users_feed else FIRST_DAY + dt.timedelta(DAYS))
    simulator = Simulator(network, planned)
    (inputs / "taps").mkdir(parents=True, exist_ok=True)
    (inputs / "taps" / SIMULATED_NOTE).write_text(_note(users_feed))
    write_zip(inputs / "gtfs.zip", feed.files)
    write_days(inputs, simulator, days)
    plans = [] if users_feed else [DUTIES, feeder_plan(), school_plan(inputs)]
    vehicles = inputs / "vehicles"
    create_workspace(folder, inputs / "gtfs.zip", inputs / "taps", vehicles if vehicles.exists() else None)
    with (folder / SETTINGS_FILE).open("a", encoding="utf-8") as settings:
        settings.write("\n".join(plans))
