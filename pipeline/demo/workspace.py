"""Makes the demo's workspace, with its inputs inside it."""

import datetime as dt
from pathlib import Path

from pipeline.demo import city
from pipeline.demo.feeder import feeder_plan
from pipeline.demo.school import school_plan
from pipeline.demo.taps import as_exported, simulate_day
from pipeline.foundation.errors import InputError
from pipeline.foundation.progress import step
from pipeline.jobs.init import create_workspace
from pipeline.network.feed import read_feed
from pipeline.network.patterns import read_network
from pipeline.workspace.folder import SETTINGS_FILE, Workspace, open_workspace

DAYS, CARDS = 3, 12_000


def write_inputs(folder: Path, days: int = DAYS, cards: int = CARDS) -> None:
    """Write the city's feed, and a file of simulated taps for each day."""
    (folder / "taps").mkdir(parents=True, exist_ok=True)
    city.write_feed(folder / "gtfs.zip")
    network = read_network(read_feed(folder / "gtfs.zip"))
    for day in range(days):
        date = city.FIRST_DAY + dt.timedelta(day)
        taps = as_exported(simulate_day(network, date, cards).taps)
        taps.write_csv(folder / "taps" / f"{date}.csv", datetime_format="%Y-%m-%d %H:%M:%S")


def demo_workspace(folder: Path) -> Workspace:
    """Make the demo's workspace, or open the one that is there. Any other folder must be new or empty."""
    inputs = folder / "simulated"
    if folder.exists() and not inputs.is_dir() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: this has other things in it; give the demo a new or empty folder.")
    if not (folder / SETTINGS_FILE).exists():
        with step("Simulating a city"):
            write_inputs(inputs)
            shuttle_plans = [feeder_plan(inputs), school_plan(inputs)]
            create_workspace(folder, inputs / "gtfs.zip", inputs / "taps")
            with (folder / SETTINGS_FILE).open("a", encoding="utf-8") as settings:
                settings.writelines(f"\n{plan}" for plan in shuttle_plans)
    return open_workspace(folder)
