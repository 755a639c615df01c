"""A feeder's demand from the warehouse: the riders who go to a hub from the stops around it."""

import datetime as dt

import numpy as np
import polars as pl
from scipy.sparse.csgraph import shortest_path

from pipeline.foundation.arrays import Floats, Ints, integers
from pipeline.foundation.clock import DAY_S, seconds_of
from pipeline.foundation.errors import InputError, nearest
from pipeline.foundation.files import digest
from pipeline.inference.stored_model import StoredModel
from pipeline.network.links import QUARTER_S, QUARTERS, find_links
from pipeline.network.patterns import Network
from pipeline.network.terminals import DETOUR, SIDE_M_PER_S, TERMINAL_M
from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.demand import MOST_DAYS, FeederDemand, day_of, split
from pipeline.shuttles.feeder.parameters import PlanParameters
from pipeline.shuttles.version import Agency
from pipeline.workspace.folder import SETTINGS_FILE, Workspace

REACH_SHARE = 0.8  # of the longest wait, within which every station is to be of a start


def hub_demand(workspace: Workspace, stored: StoredModel, parameters: PlanParameters) -> FeederDemand:
    """Turn recent days' riders to the hub into orders, with their stops as stations and inferred drive times."""
    source, network, history = workspace.root / SETTINGS_FILE, stored.network, stored.index.history
    stops = network.stops.drop_nulls(["lat", "lon"])
    berths = _named(stops, str(parameters.hub), f"{source}: the hub")
    hub = berths.row(0, named=True)
    stops = stops.with_columns(away_m=((pl.col("x_m") - hub["x_m"]) ** 2 + (pl.col("y_m") - hub["y_m"]) ** 2).sqrt())
    around = stops.filter(pl.col("away_m") <= parameters.radius_m).join(berths, on="stop", how="anti")

    riders = {day: _riders(stored, day, around, berths, parameters) for day in history.days[-MOST_DAYS - 1 :]}
    riders = {day: table for day, table in riders.items() if table.height}
    if not riders:
        raise InputError(
            f"{source}: no rider of a recent {history.day_type} went to {parameters.hub!r} "
            f"from within {parameters.radius_m:,} m{' in those hours' if parameters.hours else ''}."
        )
    everyone = pl.concat(riders.values())
    starts = [_named(stops, name, f"{source}: the start")["stop_id"][0] for name in parameters.starts]
    if hub["stop_id"] in starts:
        raise InputError(f"{source}: the hub {parameters.hub!r} cannot also be a start.")
    used = stops.filter(pl.col("stop_id").is_in([hub["stop_id"], *starts, *everyone["station_id"].unique()]))
    stations = used.sort(pl.col("stop") != hub["stop"], "stop")

    arrival_s = integers(everyone["arrival_s"])
    first, last = (arrival_s.min() - parameters.max_route_s) // QUARTER_S, arrival_s.max() // QUARTER_S + 4
    quarters = np.arange(max(first, 0), min(last, QUARTERS), 2)
    streets = stops.filter(pl.col("away_m") <= 1.5 * stations["away_m"].to_numpy().max() + TERMINAL_M)
    link_s = stored.traffic.seconds[:, quarters]
    meters, seconds = _drives(network, streets, stations, link_s)

    ids = stations["stop_id"]
    starts = starts or ids.gather(spread_starts(seconds.max(axis=2), REACH_SHARE * parameters.max_wait_s)).to_list()
    roles = ["hub", *("start" if stop_id in starts else "stop" for stop_id in ids[1:])]
    area = Area(
        stations.select(station_id="stop_id", name="stop_name", lat="lat", lon="lon", role=pl.Series(roles)),
        _travel_times(ids, quarters * QUARTER_S, meters, seconds),
    )
    learned_from, unseen = split([day_of(day, table, area) for day, table in riders.items()])
    passengers = {str(day): digest(table.rows()) for day, table in riders.items()}
    inputs = {"gtfs": network.feed.sha256, "passengers": passengers}
    return FeederDemand(source, area, learned_from, unseen, Agency.of(network.feed), inputs)


def _named(stops: pl.DataFrame, name: str, what: str) -> pl.DataFrame:
    """A stop with its platforms, by id or else by name."""
    found = stops.filter((pl.col("stop_id") == name) | (pl.col("parent_station") == name))
    if found.is_empty():
        found = stops.filter(pl.col("stop_name").str.to_lowercase() == name.lower())
    if found.is_empty():
        known = [*stops["stop_name"], *stops["stop_id"]]
        raise InputError(f"{what} {name!r} is not the id or the name of a stop with a position{nearest(name, known)}.")
    return found


def _riders(
    stored: StoredModel, date: dt.date, origins: pl.DataFrame, berths: pl.DataFrame, parameters: PlanParameters
) -> pl.DataFrame:
    riders = stored.passengers(date).filter(
        pl.col("origin").is_in(origins["stop_id"].implode()),
        pl.col("destination").is_in(berths["stop_id"].implode()),
        pl.col("arrival_s") >= 0,
    )
    if parameters.hours:
        from_s, until_s = map(seconds_of, parameters.hours)
        riders = riders.filter((pl.col("arrival_s") - from_s) % DAY_S <= (until_s - from_s) % DAY_S)
    return (
        riders.sort("arrival_s", "origin")
        .select(
            "arrival_s", known_s="arrival_s", station_id="origin", order_id=pl.format(f"{date}-{{}}", pl.row_index())
        )
        .collect()
    )


def _drives(network: Network, streets: pl.DataFrame, stations: pl.DataFrame, link_s: Floats) -> tuple[Floats, Floats]:
    """Metres [from, to] and seconds [from, to, period] between stations, by the way that is usually quickest.

    A way follows the links that buses drive, and may cross between stops that are close together.
    A crossing, and a drive for which there is no way, is timed as a deadhead.
    """
    node = {stop_id: place for place, stop_id in enumerate(streets["stop_id"])}
    x_m, y_m = streets["x_m"].to_numpy(), streets["y_m"].to_numpy()
    apart_m = np.hypot(x_m - x_m[:, None], y_m - y_m[:, None])
    link = np.full(apart_m.shape, -1)
    for number, here, there in find_links(network).ends.select("link", "from_stop_id", "to_stop_id").iter_rows():
        if here in node and there in node:
            link[node[here], node[there]] = number
    deadhead_s = DETOUR * apart_m / SIDE_M_PER_S
    usual_s = np.where(link >= 0, link_s.mean(axis=1)[link], deadhead_s).clip(1)
    origin = integers([node[stop_id] for stop_id in stations["stop_id"]])
    is_edge = (link >= 0) | (apart_m <= TERMINAL_M)
    reached_s, before = shortest_path(usual_s * is_edge, "D", indices=origin, return_predecessors=True)

    row = np.arange(len(origin))
    meters, seconds = np.zeros(reached_s.shape), np.zeros((*reached_s.shape, link_s.shape[1]))
    for there in reached_s.argsort(axis=1, kind="stable").T[1:]:  # outward from every origin at once
        here = np.where(before[row, there] >= 0, before[row, there], origin)
        step = link[here, there]
        meters[row, there] = meters[row, here] + apart_m[here, there] * np.where(step >= 0, 1, DETOUR)
        seconds[row, there] = seconds[row, here] + np.where(
            step[:, None] >= 0, link_s[step], deadhead_s[here, there, None]
        )
    return meters[:, origin], seconds[:, origin]


def spread_starts(seconds: Floats, within_s: float) -> list[int]:
    """Choose starts by farthest-point traversal, until every station is within `within_s` of one.

    Station 0 is the hub, and the first start is the station furthest from it.
    """
    starts = [1 + int(seconds[1:, 0].argmax())]
    while (reach_s := seconds[starts, 1:].min(axis=0)).max() > within_s:
        starts.append(1 + int(reach_s.argmax()))
    return starts


def _travel_times(ids: pl.Series, start_s: Ints, meters: Floats, seconds: Floats) -> pl.DataFrame:
    here, there, period = np.indices(seconds.shape).reshape(3, -1)
    table = {
        "from_id": ids.gather(here),
        "to_id": ids.gather(there),
        "start_s": start_s[period],
        "meters": integers(meters.round())[here, there],
        "seconds": integers(np.ceil(seconds)).clip(1).ravel(),
    }
    return pl.DataFrame(table).filter(here != there)
