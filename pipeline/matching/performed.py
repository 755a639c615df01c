"""Times trips from their starts and ends in TIDES' `trips_performed`, where no finer record has timed them."""

import numpy as np
import polars as pl

from pipeline.foundation.arrays import integers
from pipeline.matching.records import numbered
from pipeline.matching.reported import add_reported, service_calls
from pipeline.matching.stated import nearest_departures, stated_trips
from pipeline.matching.visits import Visits, is_unvisited
from pipeline.network.patterns import Network
from pipeline.network.service import Service


def add_performed_trips(visits: Visits, network: Network, service: Service, performed: pl.DataFrame) -> None:
    """Time the trips that still have no visits from their actual starts and ends, and interpolate the stops between.

    A trip that has only one of the two times gets only that one visit.

    Args:
        performed: The trips of `VehicleRecords`.
    """
    # An end that is not after the start cannot be right.
    ends_first = (pl.col("until_s") <= pl.col("time_s")).fill_null(False)
    pieces = performed.with_columns(until_s=pl.when(~ends_first).then("until_s"))
    pieces = _with_trips(service, pieces.filter(pl.any_horizontal(pl.col("time_s", "until_s").is_not_null())))
    pieces = pieces.filter(is_unvisited(service, visits)[integers(pieces["trip"])])
    if pieces.is_empty():
        return
    pieces = _one_run_of_each_trip(service, _with_end_rows(network, service, pieces))
    ends = pl.concat(
        pieces.select("vehicle_id", row=row, time_s=time, until_s=time).drop_nulls("time_s")
        for row, time in (("first_row", "time_s"), ("last_row", "until_s"))
    )
    add_reported(visits, service, ends, integers(ends["row"]))


def _with_trips(service: Service, pieces: pl.DataFrame) -> pl.DataFrame:
    """Add each performed trip's scheduled `trip`, and leave out those whose id the service lacks.

    Of several departures with one id, it is the one whose start is stated, or else the nearest.
    """
    id_number = numbered(pieces["trip_id"], service.ids["trip_id"])
    pieces, id_number = pieces.filter(id_number >= 0), id_number[id_number >= 0]
    running_s = pl.Series((service.trips.arrival_s - service.trips.departure_s)[id_number])
    start_s = pieces.select(pl.coalesce("trip_start_s", "time_s", pl.col("until_s") - running_s)).to_series()
    stated = stated_trips(service, pieces)
    nearest = nearest_departures(service, id_number, integers(start_s))
    return pieces.with_columns(trip=np.where(stated >= 0, stated, nearest))


def _with_end_rows(network: Network, service: Service, pieces: pl.DataFrame) -> pl.DataFrame:
    """Add the `first_row` and `last_row` of each performed trip: at its stated stops, or else its trip's own ends."""
    by_stop = service_calls(network, service).group_by("trip", "stop_id")
    stops = by_stop.agg(first_row=pl.col("row").min(), last_row=pl.col("row").max())
    pieces = pieces.join(stops.drop("last_row"), on=["trip", "stop_id"], how="left")
    pieces = pieces.join(stops.drop("first_row").rename({"stop_id": "end_stop_id"}), ["trip", "end_stop_id"], "left")
    trip = integers(pieces["trip"])
    first_row = pl.col("first_row").fill_null(pl.Series(service.trips.first_time[trip]))
    last_row = pl.col("last_row").fill_null(pl.Series(service.trips.first_time[trip + 1] - 1))
    return pieces.with_columns(first_row, last_row).filter(pl.col("first_row") < pl.col("last_row"))


def _one_run_of_each_trip(service: Service, pieces: pl.DataFrame) -> pl.DataFrame:
    """Keep each trip's fullest performed trip, and any that another bus drove wholly before it or after it.

    Of two buses that both ran the whole trip, the one that is nearer to the timetable is kept.
    """
    off_s = pl.mean_horizontal(
        (pl.col(time) - pl.Series(service.leaves_s[integers(pieces[row])])).abs()
        for row, time in (("first_row", "time_s"), ("last_row", "until_s"))
    )
    lacks_time = pl.col("time_s").is_null() | pl.col("until_s").is_null()
    pieces = pieces.with_columns(off_s=off_s)
    pieces = pieces.sort(lacks_time, pl.col("first_row") - pl.col("last_row"), "off_s", "time_s", "vehicle_id")
    kept = pieces.clear()
    while not pieces.is_empty():
        best = pieces.unique("trip", keep="first", maintain_order=True)
        kept = pl.concat([kept, best])
        is_before = (pl.col("last_row") <= pl.col("first_row_best")) & (pl.col("until_s") <= pl.col("time_s_best"))
        is_after = (pl.col("first_row") >= pl.col("last_row_best")) & (pl.col("time_s") >= pl.col("until_s_best"))
        beside_best = pieces.join(best, on="trip", suffix="_best", maintain_order="left")
        pieces = beside_best.filter(is_before | is_after).select(pieces.columns)
    return kept
