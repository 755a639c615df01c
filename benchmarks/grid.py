"""A city of the papers' kind on the demo's streets: frequent buses, no blocks, and riders who just come.

Its buses are not driven by the product's simulation, so the tests also use it as a truth for inference.
"""

import datetime as dt
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.demo.streets import FIRST_DAY, SCHEDULED_LINK_S, TERMINALS, corners_of, feed_tables, stop_id, table
from pipeline.foundation.arrays import Floats, Ints, owners
from pipeline.network.feed import read_feed, write_zip
from pipeline.network.links import QUARTERS, Traffic, find_links, retimed
from pipeline.network.patterns import Network, read_network
from pipeline.network.timetable import Timetable
from pipeline.scheduling.riders import index_riders
from pipeline.scheduling.scoring import ride

PEAKS_H = (8.0, 17.5)
HEADWAYS = {"1": 12, "2": 12, "3": 15, "4": 10, "5": 12, "6": 12}  # in minutes; demand had no say in them


class SimulatedDay(NamedTuple):
    """One day's taps, and the times at which its buses really ran."""

    taps: pl.DataFrame  # with each rider's true `arrival_s`
    buses: Timetable


def write_feed(path: Path) -> None:
    """Each route keeps one headway from 06:00 to 22:00."""
    trips, calls = [], []
    for (route_id, headway), direction in product(HEADWAYS.items(), (0, 1)):
        way = corners_of(route_id, direction)
        for minute in range(6 * 60, 22 * 60 + 1, headway):
            trip_id = f"{route_id}-{direction}-{minute}"
            trips.append((route_id, trip_id, TERMINALS[way[-1]], direction))
            calls += [
                (trip_id, stop_id(at), place, minute * 60 + place * SCHEDULED_LINK_S) for place, at in enumerate(way)
            ]
    tables = (
        table(trips, "route_id trip_id trip_headsign direction_id"),
        table(calls, "trip_id stop_id stop_sequence time_s"),
    )
    write_zip(path, feed_tables(*tables))


def true_traffic(network: Network) -> Traffic:
    """The simulation's real link times. Each link has its own speed, and its own share of the two peaks."""
    links, rng = find_links(network), np.random.default_rng(0)
    hours, count = (np.arange(QUARTERS) + 0.5) / 4, links.ends.height
    slow = 0.9 + sum(rng.gamma(3, 0.1, (count, 1)) * np.exp(-((hours - peak) ** 2) / 2) for peak in PEAKS_H)
    return links.traffic(links.scheduled.seconds * rng.lognormal(0, 0.15, (count, 1)) * slow)


def _journeys(network: Network, count: int, rng: np.random.Generator) -> tuple[Ints, Ints, Floats]:
    """Stops near the middle of the city draw riders in the morning, and send them home in the evening."""
    x_m, y_m = (network.stops[axis].fill_null(0).to_numpy() for axis in ("x_m", "y_m"))
    pull = 1 / (1 + np.hypot(x_m - np.median(x_m), y_m - np.median(y_m)) / 900) ** 2
    calls = network.calls.with_columns(stop=network.stop)
    pairs = calls.join(calls, on="pattern").filter(pl.col("call") < pl.col("call_right")).select("stop", "stop_right")
    home, work = pairs.unique().sort(pl.all()).to_numpy().T
    weight = pull[work] * np.sqrt(pull[home])
    chosen = rng.choice(len(weight), count, p=weight / weight.sum())
    return (
        home[chosen],
        work[chosen],
        np.where(rng.random(count) < 0.6, rng.normal(8, 0.8, count), rng.uniform(6.5, 14, count)),
    )


def simulate_day(network: Network, date: dt.date, cards: int) -> SimulatedDay:
    """Simulate a day on which each card rides out and back. Each keeps its stops and rough times every day."""
    rng = np.random.default_rng(date.toordinal())
    home, work, leaves_h = _journeys(network, cards, np.random.default_rng(1))
    stays_h = np.where(leaves_h < 10, rng.normal(9.2, 1, cards), rng.uniform(2, 7, cards))
    wanted = pl.DataFrame(
        {
            "card_id": [f"C{7_000_000 + 37 * card}" for card in range(cards)] * 2,
            "origin": network.stops["stop_id"].gather(np.concatenate([home, work])),
            "destination": network.stops["stop_id"].gather(np.concatenate([work, home])),
            "arrival_s": 3600 * (np.concatenate([leaves_h, leaves_h + stays_h]) + rng.normal(0, 0.15, 2 * cards)),
        }
    ).sort("origin", "destination", "arrival_s")  # as the index has them

    buses = retimed(network.service_on(date), true_traffic(network))
    first = np.repeat(buses.first_time[:-1], np.diff(buses.first_time))
    link_s = np.where(first == np.arange(len(first)), 0, np.diff(buses.times_s, prepend=0))
    delay_s = np.cumsum(link_s * (rng.lognormal(-0.02, 0.2, len(link_s)) - 1))
    buses = buses._replace(times_s=buses.times_s + np.round(delay_s - delay_s[first]).astype(np.int64))

    riding = ride(network, buses, index_riders(wanted, network, buses))
    trip = owners(buses.first_time)[riding.boarded]
    pattern = network.patterns[buses.pattern[trip]]

    def tapped(time_s: Floats) -> pl.Expr:
        return pl.lit(dt.datetime.combine(date, dt.time())) + pl.duration(seconds=pl.lit(time_s.astype(np.int64)))

    taps = wanted.select(
        "card_id",
        pattern["route_id"],
        pattern["direction_id"],
        vehicle_id=pl.Series(trip).cast(pl.String),
        board_stop_id="origin",
        board_time=tapped(buses.times_s[riding.boarded] + rng.uniform(0, 12, wanted.height)),
        alight_stop_id="destination",
        alight_time=tapped(buses.times_s[riding.alighted] + rng.normal(0, 4, wanted.height)),
        arrival_s="arrival_s",
    )
    return SimulatedDay(taps.filter(riding.wait_s < 1800).sort("board_time", "card_id"), buses)


def as_exported(taps: pl.DataFrame) -> pl.DataFrame:
    """What a fare system would send: no truth, no vehicles, a few tap-outs missing and a few rows twice."""
    forgot = pl.int_range(pl.len()) % 97 == 0
    taps = taps.drop("arrival_s", "vehicle_id").with_columns(
        pl.when(~forgot).then(pl.col("alight_stop_id", "alight_time"))
    )
    return pl.concat([taps, taps.gather_every(500)])


def write_inputs(folder: Path, days: int, cards: int) -> None:
    """Write the feed, and a file of taps for each day."""
    (folder / "taps").mkdir(parents=True, exist_ok=True)
    write_feed(folder / "gtfs.zip")
    network = read_network(read_feed(folder / "gtfs.zip"))
    for date in (FIRST_DAY + dt.timedelta(day) for day in range(days)):
        taps = as_exported(simulate_day(network, date, cards).taps)
        taps.write_csv(folder / "taps" / f"{date}.csv", datetime_format="%Y-%m-%d %H:%M:%S")
