"""Adds up a window of days into one day type's link times, running times and waits."""

import datetime as dt
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.arrays import integers
from pipeline.foundation.cores import side_by_side
from pipeline.foundation.database import Database, connect, literal_paths
from pipeline.foundation.files import derive, digest, stamp_of
from pipeline.inference.day import buses_folder
from pipeline.inference.demand.passengers import derive_passengers, passengers_folder
from pipeline.inference.history import History
from pipeline.inference.running_times.link_fit import LinkSums, fit_link_times
from pipeline.inference.running_times.stored import store_driving
from pipeline.inference.running_times.wang import wang_link_times
from pipeline.network.links import QUARTER_S, Links, Traffic, drive, find_links
from pipeline.network.patterns import Network
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

HABIT_SHARE = 10 / 21  # Wang's habit is more than ten times in a month of weekdays
LEAST_TRANSFERS = 100  # to a route, for their waits to stand for all its riders'
LEAST_SEEN_SHARE = 0.6  # of a trip, for its running time to count


def model_folder(workspace: Workspace, history: History) -> Path:
    """Return where the link times, running times and waits of a window of days are stored."""
    return workspace.store / workspace.own_name("models") / history.day_type / str(history.scored_on)


def fit_window(workspace: Workspace, history: History) -> None:
    """Fit a window's link times, running times and waits, and store its days' passengers, unless that is done.

    Each of its days must have been inferred.
    """
    stamps = [stamp_of(buses_folder(workspace, day)) for day in history.days]
    settings, folder = workspace.settings.inference.model_dump(), model_folder(workspace, history)

    def fit(draft: Path) -> None:
        side_by_side(
            lambda: store_driving(workspace, history, draft),
            lambda: _fit_times_and_waits(workspace, history, draft),
        )

    if (
        not derive(folder, digest(REVISIONS["models"], history, stamps, workspace.feed.sha256, settings), fit)
        and history.has_taps
    ):
        _derive_passengers(workspace, history, folder)  # another window may have redrawn them


def _fit_times_and_waits(workspace: Workspace, history: History, draft: Path) -> None:
    """Write a window's link times, running times, transfer waits and distribution of waits into a folder."""
    days, links = history.learned_from, find_links(workspace.network)

    def files(name: str, of_days: list[dt.date]) -> list[str]:
        return literal_paths(buses_folder(workspace, day) / f"{name}.parquet" for day in of_days)

    link_times = _link_times(workspace, links, history.summed + days)
    link_times.select(pl.lit(history.day_type).alias("day_type"), pl.all()).write_parquet(draft / "link_times.parquet")
    traffic = links.traffic(links.cells(link_times, "seconds"))
    with connect(workspace.store) as database:
        _register_trips(database, workspace.network, traffic, files("observed_trips", history.summed + days))
        database.write("inference/running_times", draft / "running_times.parquet", day_type=history.day_type)
        if not history.has_taps:
            return
        database.write(
            "inference/transfer_waits",
            draft / "transfer_waits.parquet",
            transfers=files("transfers", days),
            least_times=max(2, int(HABIT_SHARE * len(days)) + 1),
            least_transfers=LEAST_TRANSFERS,
        )
        _derive_passengers(workspace, history, draft)
        wait_sums = literal_paths(passengers_folder(workspace, day) / "wait_sums.parquet" for day in days)
        waits = {"wait_sums": wait_sums, "day_type": history.day_type}
        database.write("inference/wait_distribution", draft / "wait_distribution.parquet", **waits)
        transfer_waits = literal_paths([draft / "transfer_waits.parquet"])
        database.write("inference/wait_checks", draft / "wait_checks.parquet", transfer_waits=transfer_waits, **waits)


def _derive_passengers(workspace: Workspace, history: History, fitted: Path) -> None:
    """Store the passengers of each of a window's days. `fitted` is the folder that has the window's transfer waits."""
    by_transfers = workspace.settings.inference.arrivals == "transfers"
    waits = pl.read_parquet(fitted / "transfer_waits.parquet", glob=False) if by_transfers else None
    for day in history.days:
        derive_passengers(workspace, day, waits)


def _link_times(workspace: Workspace, links: Links, days: list[dt.date]) -> pl.DataFrame:
    """Return each link's time in each quarter hour, from these days' sums, with the method that gave it."""
    sums, method = (
        LinkSums(*np.zeros((len(LinkSums._fields), *links.scheduled.seconds.shape))),
        workspace.settings.inference.link_times,
    )
    for day in days:
        table = pl.read_parquet(buses_folder(workspace, day) / "link_sums.parquet", glob=False)
        sums = LinkSums(*(total + links.cells(table, name) for name, total in sums._asdict().items()))
    is_wang = method == "wang"
    seconds = wang_link_times(sums, links.scheduled) if is_wang else fit_link_times(sums, links.scheduled.seconds)
    is_observed = pl.col("observations").sum().over("from_stop_id", "to_stop_id") > 0
    return links.table(seconds=seconds.round(1), observations=sums.observations.astype(np.int32)).select(
        "from_stop_id",
        "to_stop_id",
        "start_s",
        (pl.col("start_s") + QUARTER_S).alias("end_s"),
        "seconds",
        "observations",
        method=pl.when(is_observed | is_wang).then(pl.lit(method)).otherwise(pl.lit("timetable")),
    )


def _register_trips(database: Database, network: Network, traffic: Traffic, files: list[str]) -> None:
    """Give SQL the `observed` trips of these files, and a `typical` trip of each pattern in each hour that it runs.

    Each has `mean_s`, its running time through `traffic`.
    """

    def with_mean(trips: pl.DataFrame) -> pl.DataFrame:
        pattern, departure_s = integers(trips["pattern"]), integers(trips["departure_s"])
        last_row = np.cumsum(np.diff(network.first_call)[pattern]) - 1
        return trips.with_columns(mean_s=drive(traffic, pattern, departure_s)[last_row] - departure_s)

    observed = pl.read_parquet(files).filter(pl.col("seen_share") >= LEAST_SEEN_SHARE)
    hours = pl.DataFrame({"pattern": network.schedule.pattern, "hour": network.schedule.departure_s // 3600})
    spans = hours.group_by("pattern").agg(hour=pl.int_range(pl.col("hour").min(), pl.col("hour").max() + 1))
    typical = spans.explode("hour").with_columns(departure_s=pl.col("hour") * 3600 + 1800)
    database.register(
        observed=with_mean(observed.join(network.patterns, on="pattern_id")),
        typical=with_mean(typical.join(network.patterns, on="pattern")),
    )
