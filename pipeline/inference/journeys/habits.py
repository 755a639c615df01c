"""Where each card goes on other days, for the rides whose own day does not say where they ended."""

import datetime as dt

import polars as pl

from pipeline.matching.day import placed_rides
from pipeline.quality.verdicts import usable_days
from pipeline.workspace.folder import Workspace

OTHER_DAYS, LEAST_EARLIER_DAYS = 5, 3
LEAST_OPEN_SHARE = 0.1  # where nearly everyone taps out, the few who forget do not warrant reading other days


def other_days(workspace: Workspace, date: dt.date, kept_back: dt.date) -> list[dt.date]:
    """Return the days that a date borrows destinations from: earlier ones if there are enough, so that they stand.

    Args:
        kept_back: The day that plans are scored on. A later day is borrowed from only if it comes before this.
    """
    if not (path := workspace.day(date, "rides") / "counts.parquet").exists():
        return []
    counts = pl.read_parquet(path, glob=False)
    if counts.select(pl.col("unpaired").sum() <= LEAST_OPEN_SHARE * pl.col("rides").sum()).item():
        return []
    days = usable_days(workspace)
    earlier, later = [day for day in days if day < date], [day for day in days if date < day < kept_back]
    return (earlier + later[: max(LEAST_EARLIER_DAYS - len(earlier), 0)])[-OTHER_DAYS:]


def habits_of(workspace: Workspace, days: list[dt.date]) -> pl.DataFrame:
    """Return how many `times`, on these days, a `card_key`'s ride from an `origin` led to a `stop_id`.

    A ride leads to its tap-out, or else to the card's next boarding. A card's origins are places that it goes to as
    well, from no origin in particular.
    """
    schema = {"card_key": pl.UInt64(), "origin": pl.String(), "stop_id": pl.String()}
    parts = [pl.LazyFrame(schema=schema)]
    for day in (day for day in days if day >= workspace.kept_from):
        rides = placed_rides(workspace, day).drop_nulls(["card_key", "board_stop_id"])
        rides = rides.sort("board_s", "board_stop_id").rename({"board_stop_id": "origin"})
        onward = pl.col("origin").shift(-1).over("card_key")
        parts.append(rides.select("card_key", "origin", stop_id=pl.coalesce("alight_stop_id", onward)).drop_nulls())
        parts.append(rides.select("card_key", origin=pl.lit(None, pl.String), stop_id="origin"))
    return pl.concat(parts).group_by(*schema).agg(times=pl.len()).collect()
