"""A day's `legs`: each ride with its bus, its two stops and its journey."""

import datetime as dt

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Ints, owners
from pipeline.inference.buses.recovery import Recovered
from pipeline.inference.buses.rides import Rides
from pipeline.inference.demand.gaps import published_gaps, rider_gaps, scheduled_gaps
from pipeline.inference.journeys.linking import RideEnds, link_rides
from pipeline.network.choices import find_ways
from pipeline.network.patterns import Network

RIDE = ["source_file", "source_line", "rider_number"]
JOURNEYS_A_DAY = 10**9  # a journey's id is its date, as in 20260302, and then its number


def leg_table(
    rides: Rides, network: Network, found: Recovered, alighted: Ints, method: pl.Series, rng: np.random.Generator
) -> pl.DataFrame:
    """It also has what demand needs: `gap_s`, `is_thin`, `due_s`, `due_gap_s` and `by_headway`."""
    seen, buses, service = found.seen, found.buses, found.service
    ways = find_ways(network, network.stop[seen.call[seen.boarded]], network.stop[seen.call[alighted]])
    due_s = found.published(service.leaves_s).gather(seen.boarded).cast(pl.Int32)
    gap_s = rider_gaps(network, buses, found.doubt_s, seen.boarded, ways, rng)
    is_thin, headway_s = scheduled_gaps(network, service.trips, buses, seen.boarded)
    gap_s = np.minimum(gap_s, headway_s)

    x_m, y_m = (network.stops[axis].to_numpy() for axis in ("x_m", "y_m"))

    def ends(visit: Ints) -> RideEnds:
        stop = network.stop[seen.call[visit]]
        return RideEnds(stop, x_m[stop], y_m[stop], buses.times_s[visit])

    bus, on, off = owners(buses.first_time)[seen.boarded], ends(seen.boarded), ends(alighted)
    is_known = method.is_in(["tap_out", "next_boarding", "other_days"]).to_numpy()
    first, number = link_rides(rides.table["card_key"], buses.pattern[bus], on, off, is_known, gap_s)
    trips = service.ids.select(pl.col("trip_id").cast(pl.Categorical), "by_headway")
    trips = trips.select(pl.all().gather(pl.Series(found.trip[bus]).replace(-1, None)))
    route_id, stop_id = network.patterns["route_id"].cast(pl.Categorical), network.stops["stop_id"].cast(pl.Categorical)
    return rides.table.select(
        *(*RIDE, "card_key", "board_method"),
        route_id=route_id.gather(buses.pattern[bus]),
        trip_id=pl.coalesce("trip_id", trips["trip_id"]),
        board_stop_id=stop_id.gather(on.stop),
        alight_stop_id=stop_id.gather(off.stop),
        board_s=pl.Series(on.time_s, dtype=pl.Int32),
        alight_s=pl.Series(off.time_s, dtype=pl.Int32),
        alight_method=method,
        journey_id=first,
        leg_number=pl.Series(number, dtype=pl.Int16),
        gap_s=pl.Series(gap_s.round().astype(np.int32)),
        is_thin=is_thin,
        due_s=due_s,
        due_gap_s=published_gaps(network, service, ways, due_s),
        by_headway=trips["by_headway"].fill_null(False),
    )


def with_other_rides(legs: pl.DataFrame, rides: pl.LazyFrame, date: dt.date) -> pl.DataFrame:
    """Add the rides that are on no bus, as their files have them. Each is a journey of its own, with no `gap_s`."""
    if rides.select(pl.len()).collect().item() > legs.height:
        kept = [name for name in legs.columns if name in rides.collect_schema()]
        rides = rides.select(kept).cast({name: legs.schema[name] for name in kept})
        others = rides.join(legs.lazy(), on=RIDE, how="anti").sort(pl.col("source_file").cast(pl.String), *RIDE[1:])
        others = others.with_columns(
            alight_method=pl.when(pl.col("alight_stop_id").is_not_null()).then(
                pl.lit("tap_out", legs.schema["alight_method"])
            ),
            journey_id=legs.height + pl.int_range(pl.len()),
            leg_number=pl.lit(1, pl.Int16),
        )
        legs = pl.concat([legs, others.collect()], how="diagonal")
    return legs.with_columns(pl.col("journey_id") + int(f"{date:%Y%m%d}") * JOURNEYS_A_DAY, service_date=date)
