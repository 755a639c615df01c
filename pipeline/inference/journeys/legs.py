"""Builds a day's `legs` table: each ride with its bus, its two stops and its journey."""

import datetime as dt

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, owners
from pipeline.inference.buses.recovery import Recovered
from pipeline.inference.buses.rides import Rides
from pipeline.inference.demand.gaps import published_gaps, rider_gaps, thin_route_headways
from pipeline.inference.journeys.linking import RideEnds, link_rides
from pipeline.network.choices import find_ways
from pipeline.network.patterns import Network

RIDE_ID_COLUMNS = ["source_file", "source_line", "rider_number"]
SURE_METHODS = ["tap_out", "next_boarding", "other_days"]  # the destinations that rest on the rider's own taps
JOURNEYS_A_DAY = 10**9  # a journey's id is its date, as in 20260302, and then its number


def leg_table(
    rides: Rides, network: Network, recovered: Recovered, alighted: Ints, method: pl.Series, rng: np.random.Generator
) -> pl.DataFrame:
    """Return a row of `legs` for each ride, with the times of its bus in place of those of its taps.

    Args:
        alighted: [ride]: the visit at which it ended.
        method: [ride]: how that visit was found.

    Returns:
        The legs, in the rides' order. `journey_id` is as yet the row of the journey's first ride. These further columns
        are for working out when riders came to their stops:

        - `gap_s`: the time since the bus before that went the rider's way.
        - `is_thin`: whether the route has too few riders to show its buses, so that the feed's headway caps `gap_s`.
        - `due_s` and `due_gap_s`: the published departure, and the gap before it; null if the bus fits no trip.
        - `by_headway`: whether the feed gives the trip only a headway, and no times.
    """
    buses, service, boarded = recovered.buses, recovered.service, recovered.seen.boarded
    on = _ride_ends(network, recovered, boarded)
    off = _ride_ends(network, recovered, alighted)
    bus = owners(buses.first_time)[boarded]
    pattern = buses.pattern[bus]

    ways = find_ways(network, on.stop, off.stop)
    is_thin, headway_s = thin_route_headways(network, service.trips, buses, boarded)
    gap_s = np.minimum(rider_gaps(network, buses, recovered.time_sd_s, boarded, ways, rng), headway_s)
    due_s = recovered.published(service.leaves_s).gather(boarded).cast(pl.Int32)

    is_end_known = method.is_in(SURE_METHODS).to_numpy()
    first_ride, leg_number = link_rides(rides.table["card_key"], pattern, on, off, is_end_known, gap_s)

    trip = pl.Series(recovered.trip[bus]).replace(-1, None)
    stop_id = network.stops["stop_id"].cast(pl.Categorical)
    return rides.table.select(
        *RIDE_ID_COLUMNS,
        "card_key",
        "board_method",
        route_id=network.patterns["route_id"].cast(pl.Categorical).gather(pattern),
        trip_id=pl.coalesce("trip_id", service.ids["trip_id"].cast(pl.Categorical).gather(trip)),
        board_stop_id=stop_id.gather(on.stop),
        alight_stop_id=stop_id.gather(off.stop),
        board_s=pl.Series(on.time_s, dtype=pl.Int32),
        alight_s=pl.Series(off.time_s, dtype=pl.Int32),
        alight_method=method,
        journey_id=first_ride,
        leg_number=pl.Series(leg_number, dtype=pl.Int16),
        gap_s=pl.Series(gap_s.round().astype(np.int32)),
        is_thin=is_thin,
        due_s=due_s,
        due_gap_s=published_gaps(network, service, ways, due_s),
        by_headway=service.ids["by_headway"].gather(trip).fill_null(False),
    )


def _ride_ends(network: Network, recovered: Recovered, visit: Ints) -> RideEnds:
    """Return the place and the time of one visit for each ride."""
    stop = network.stop[recovered.seen.call[visit]]
    return RideEnds(
        stop=stop,
        x_m=network.stops["x_m"].to_numpy()[stop],
        y_m=network.stops["y_m"].to_numpy()[stop],
        time_s=recovered.buses.times_s[visit],
    )


def with_other_rides(legs: pl.DataFrame, rides: pl.LazyFrame, date: dt.date) -> pl.DataFrame:
    """Complete a day's legs: add the rides that are on no bus, and put the date on every leg and in its `journey_id`.

    Args:
        legs: The rides that are on a bus, from `leg_table`.
        rides: All of the day's rides.
    """
    if rides.select(pl.len()).collect().item() > legs.height:
        legs = pl.concat([legs, _legs_on_no_bus(legs, rides)], how="diagonal")
    first_journey_id = int(f"{date:%Y%m%d}") * JOURNEYS_A_DAY
    return legs.with_columns(pl.col("journey_id") + first_journey_id, service_date=date)


def _legs_on_no_bus(legs: pl.DataFrame, rides: pl.LazyFrame) -> pl.DataFrame:
    """Return the rides that `legs` lacks, as their files have them. Each is a journey of its own, with no `gap_s`."""
    shared_columns = [name for name in legs.columns if name in rides.collect_schema()]
    tap_out = pl.lit("tap_out", legs.schema["alight_method"])
    return (
        rides.select(shared_columns)
        .cast({name: legs.schema[name] for name in shared_columns})
        .join(legs.lazy(), on=RIDE_ID_COLUMNS, how="anti")
        .sort(pl.col("source_file").cast(pl.String), "source_line", "rider_number")
        .with_columns(
            alight_method=pl.when(pl.col("alight_stop_id").is_not_null()).then(tap_out),
            journey_id=legs.height + pl.int_range(pl.len()),
            leg_number=pl.lit(1, pl.Int16),
        )
        .collect()
    )
