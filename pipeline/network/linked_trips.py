"""Linked trips: pairs that transfers.txt says one vehicle drives, the one straight after the other.

GTFS has two kinds. With `transfer_type` 4 riders may stay seated, and with 5 they must get off and board again.
"""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, integers
from pipeline.network.patterns import Network

STAY_SEATED, BOARD_AGAIN = "4", "5"  # values of transfer_type
ENDS = ("from", "to")


def linked_trips(network: Network, running: Ints | None = None) -> Ints:
    """Return, by trip of `network.schedule`, the trip that riders stay seated into, or -1.

    No trip follows two that run with it, and each leaves no sooner than the one before it arrives, so the chains can be
    driven. A link into the next service day is left out. Of the parts of a train that splits, the first is taken.

    Args:
        running: The trips of one date, such as `network.trips_on(date).source_trip`. A trip may go on as one trip on
            Fridays and as another on other days, so only a date settles it. Without one, a trip of the same service is
            preferred.
    """
    links = stated_links(network).filter("stays_seated", pl.col("wait_s") >= 0)
    service = network.trips["service_id"]
    links = links.with_columns(
        from_service=service.gather(links["from_trip"]), to_service=service.gather(links["to_trip"])
    )
    if running is not None:
        links = links.filter(pl.all_horizontal(pl.col("from_trip", "to_trip").is_in(pl.Series(running).implode())))
    links = (
        links.sort(pl.col("from_service") != pl.col("to_service"), "wait_s", "from_trip", "to_trip")
        .unique("from_trip", keep="first", maintain_order=True)
        .unique(["to_trip", "from_service"] if running is None else "to_trip", keep="first")
    )
    following = np.full(network.schedule.trips, -1, np.int64)
    following[integers(links["from_trip"])] = integers(links["to_trip"])
    return following


def stated_links(network: Network) -> pl.DataFrame:
    """Return a row for each pair of trips that a row of transfers.txt links, on any date.

    GTFS requires a link to name both trips. One that names only routes or stops is taken to be about the trips that
    fit it and follow each other in a block, unless another row names that pair.

    Returns:
        row (of transfers.txt, from 0), from_trip and to_trip (of `network.schedule`), stays_seated, and wait_s from the
        one's arrival to the other's departure, which is negative if the link leads into the next service day.
    """
    columns = [f"{end}_{name}_id" for end in ENDS for name in ("trip", "route", "stop")]
    rows = (
        network.feed.table("transfers", "transfer_type", *columns)
        .with_row_index("row")
        .filter(pl.col("transfer_type").is_in([STAY_SEATED, BOARD_AGAIN]))
    )
    names_both = pl.col("from_trip_id").is_not_null() & pl.col("to_trip_id").is_not_null()
    arriving, leaving = _trip_ends(network)
    named = _named_pairs(rows.filter(names_both), arriving, leaving)
    implied = _implied_pairs(rows.filter(~names_both), arriving, leaving)
    kept = [
        "row",
        "from_trip",
        "to_trip",
        (pl.col("transfer_type") == STAY_SEATED).alias("stays_seated"),
        (pl.col("to_s") - pl.col("from_s")).alias("wait_s"),
    ]
    implied = implied.join(named, on=["from_trip", "to_trip"], how="anti")
    links = pl.concat([named.select(kept), implied.select(kept)])
    return links.filter(pl.col("from_trip") != pl.col("to_trip")).sort("row", "from_trip", "to_trip")


def _trip_ends(network: Network) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return where and when each trip ends, in columns named `from_...`, and where and when it starts, as `to_...`."""
    schedule = network.schedule
    trips = network.trips.select("trip_id", "service_id", "block_id", trip=schedule.source_trip).with_columns(
        route_id=network.patterns["route_id"].gather(schedule.pattern)
    )

    def at(end: str, stop: Ints, time_s: Ints) -> pl.DataFrame:
        stops = network.stops.select("stop_id", "parent_station")[stop[schedule.pattern]]
        return trips.hstack(stops).with_columns(s=time_s).select(pl.all().name.prefix(f"{end}_"))

    return at("from", network.last_stop, schedule.arrival_s), at("to", network.first_stop, schedule.departure_s)


def _named_pairs(rows: pl.DataFrame, arriving: pl.DataFrame, leaving: pl.DataFrame) -> pl.DataFrame:
    """Return the pairs of trips that these rows name. A run of a trip in frequencies.txt goes on as the next to leave.

    Args:
        rows: Links that name both trips.
        arriving: The end of each trip, as from `_trip_ends`.
        leaving: The start of each.
    """
    pairs = rows.join(arriving, on="from_trip_id").join(leaving, on="to_trip_id")
    wait_s = pl.col("to_s") - pl.col("from_s")
    return (
        pairs.filter((pl.len().over("row") == 1) | (wait_s >= 0))
        .sort(wait_s, "from_trip", "to_trip")
        .unique(["row", "from_trip"], keep="first", maintain_order=True)
        .unique(["row", "to_trip"], keep="first", maintain_order=True)
    )


def _implied_pairs(rows: pl.DataFrame, arriving: pl.DataFrame, leaving: pl.DataFrame) -> pl.DataFrame:
    """Return the pairs of trips that follow each other in a block, and fit all that one of these rows states.

    Args:
        rows: Links that lack one trip or both.
        arriving: The end of each trip, as from `_trip_ends`.
        leaving: The start of each.
    """
    next_trip = pl.col("to_trip").shift(-1).over("to_service_id", "to_block_id")
    turns = (
        leaving.drop_nulls("to_block_id")
        .sort("to_s", "to_trip")
        .select(from_trip="to_trip", to_trip=next_trip)
        .join(arriving, on="from_trip")
        .join(leaving, on="to_trip")
    )
    pairs = [turns.clear().with_columns(row=pl.lit(0, pl.UInt32), transfer_type=pl.lit(""))]
    for link in rows.iter_rows(named=True):
        fits = [pl.lit(True)]
        for end in ENDS:
            fits += [pl.col(name) == link[name] for name in (f"{end}_trip_id", f"{end}_route_id") if link[name]]
            if stop_id := link[f"{end}_stop_id"]:
                fits.append(pl.any_horizontal(pl.col(f"{end}_stop_id", f"{end}_parent_station") == stop_id))
        pairs.append(
            turns.filter(fits).with_columns(
                row=pl.lit(link["row"], pl.UInt32), transfer_type=pl.lit(link["transfer_type"])
            )
        )
    return pl.concat(pairs)
