"""Fits how buses are driven to a window's days, and keeps the result in the model's folder."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.files import read_json, write_json
from pipeline.inference.day import buses_folder
from pipeline.inference.history import History
from pipeline.inference.past_days import PastDay, read_past_day
from pipeline.inference.running_times.drivers import start_shift_s
from pipeline.inference.running_times.moving import fit_driving, starts_of, tied_visits
from pipeline.inference.running_times.paces import day_pace, traffic_of_days
from pipeline.network.driving import Driving, Habits
from pipeline.network.links import find_links
from pipeline.network.patterns import Network
from pipeline.workspace.folder import Workspace

MOST_VISITS = 3_000_000  # from the newest days; more would cost time, and sharpen nothing


def store_driving(workspace: Workspace, history: History, folder: Path) -> None:
    """Fit how buses are driven, measure the traffic of the days kept back, and write both and `moving_times`.

    Args:
        history: Each of its days must have been inferred.
        folder: Where the files go.
    """
    network = workspace.network

    def past_day(day: dt.date) -> PastDay:
        tables = buses_folder(workspace, day)
        return read_past_day(network, tables / "stop_visits.parquet", tables / "trip_runs.parquet")

    learned: list[PastDay] = []
    for day in reversed(history.learned_from):
        if sum(earlier.visits.height for earlier in learned) < MOST_VISITS:
            learned.append(past_day(day))
    missed_share = _missed_share(workspace, history.learned_from)
    driving, table = fit_driving(learned, network, find_links(network, moving=True), missed_share)
    table.with_columns(day_type=pl.lit(history.day_type)).write_parquet(folder / "moving_times.parquet")

    days_kept_back = [past_day(day) for day in history.kept_back]
    kept_back = [tied_visits([day], network, driving) for day in days_kept_back]
    paces = [day_pace(driving, visits) for visits in kept_back]
    np.savez(
        folder / "driving.npz",
        seconds=driving.moving.seconds.round(2),
        link_cv=driving.link_cv.round(4),
        link_noise=driving.link_noise.round(4),
        holds=driving.holds,
        wait_share=driving.wait_share.round(4),
        start_delays_s=driving.start_delays_s.round(1),
        day_paces=driving.day_paces.round(4),
        kept_back_seconds=traffic_of_days(driving, network, kept_back, paces).seconds.round(2),
        kept_back_paces=np.round(paces, 4),
        kept_back_start_shift_s=round(start_shift_s(starts_of(days_kept_back, network, driving), driving), 1),
    )
    write_json(folder / "habits.json", {name: round(value, 4) for name, value in driving.habits._asdict().items()})


def _missed_share(workspace: Workspace, days: Sequence[dt.date]) -> float:
    """Return the share of these days' trips that did not run, of those for which the records can tell."""
    runs = pl.concat(pl.read_parquet(buses_folder(workspace, day) / "trip_runs.parquet", glob=False) for day in days)
    status = runs.filter(pl.col("status") != "unknown")["status"]
    return int((status == "missed").sum()) / max(len(status), 1)


def read_driving(network: Network, folder: Path, *, kept_back: bool = False) -> Driving:
    """Read how buses are driven from a folder that `store_driving` wrote, on this same network.

    Args:
        kept_back: Whether to take the moving times and starts of the days kept back, in place of the learned ones.
            Their paces then come first in `day_paces`, and the other days' follow.
    """
    with np.load(folder / "driving.npz") as arrays:
        return Driving(
            moving=find_links(network).traffic(arrays["kept_back_seconds" if kept_back else "seconds"]),
            link_cv=arrays["link_cv"],
            link_noise=arrays["link_noise"],
            holds=arrays["holds"],
            wait_share=arrays["wait_share"],
            start_delays_s=arrays["start_delays_s"] + kept_back * arrays["kept_back_start_shift_s"],
            day_paces=np.append(arrays["kept_back_paces"] if kept_back else [], arrays["day_paces"]),
            habits=Habits(**read_json(folder / "habits.json")),
        )
