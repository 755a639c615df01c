"""Made-up riders for any timetable. They go where and when it has buses, and most where routes meet."""

import datetime as dt

import numpy as np
import polars as pl

from pipeline.foundation.arrays import Bools, Floats, Ints, integers
from pipeline.foundation.errors import InputError
from pipeline.inference.demand.planning import draw_planning
from pipeline.network.boards import boards_of
from pipeline.network.patterns import Network
from pipeline.network.service import Service

JOURNEYS_A_SERVICE_HOUR, MOST_JOURNEYS = 30, 150_000
TRAVEL_SHARE = 0.75  # of the cards, on any one day
PEAKS = ((7.9, 0.9, 1.3), (17.0, 1.3, 1.0))  # each has its hour, its spread in hours, and its height over the base
CHANGE_SHARE, LONGEST_CHANGE_S = 0.6, 1500  # so many look for a second bus, and about a third of them find one
LONGEST_DETOUR = 1.5  # of a journey with a change, over the straight line
PLACE_M = 250  # stops within one square of this size are one place to change at
RIDE_S = 720  # the mean, where the route goes on for long enough
WEIGHED = 6  # how many stops a rider chooses among
LONGEST_GAP_S, DAILY_SPREAD_S = 3600, 420


class Cardholders:
    """Cards that each have one usual journey, on the rows of a service that `is_ridden` marks."""

    def __init__(self, network: Network, service: Service, is_ridden: Bools) -> None:
        self._rng, self._service = np.random.default_rng(0), service
        call = service.trips.calls(network.first_call)
        stop, self._last = network.stop[call], service.trips.first_time[service.trip + 1] - 1
        self._route = integers(network.patterns["route_id"].rle_id())[network.call_pattern[call]]
        self._place, self._at_m = _places(network)[stop], network.stops.select("x_m", "y_m").to_numpy()[stop]
        self._boards = is_ridden & network.boards[call] & (np.arange(len(call)) < self._last)
        self._alights = is_ridden & network.alights[call]
        self._routes_here = np.bincount(np.unique(np.stack([self._place, self._route])[:, is_ridden], axis=1)[0])
        self._routes_here = np.pad(self._routes_here, (0, self._place.max()))[self._place]
        self._pull = (
            np.minimum(self._routes_here, 5) ** 1.8 * self._rng.lognormal(0, 0.6, self._place.max() + 1)[self._place]
        )

        hours = service.trips.take(is_ridden[service.trips.first_time[:-1]]).hours
        legs = self._legs(round(min(JOURNEYS_A_SERVICE_HOUR * hours + 200, MOST_JOURNEYS) / TRAVEL_SHARE))
        if legs.is_empty():
            raise InputError(f"{network.feed.path}: no bus lets riders on at one place and off at another.")
        board, ids = integers(legs["board"]), network.stops["stop_id"]
        planning = draw_planning(len(board), None, self._rng)
        by_headway = service.ids["by_headway"].to_numpy()[service.trip[board]]
        self.usual = legs.select("journey_id", "leg_number").with_columns(
            copy=0,
            origin=ids.gather(stop[board]),
            destination=ids.gather(stop[integers(legs["alight"])]),
            wanted_s=service.leaves_s[board] - self._rng.random(len(board)) * _gaps_s(network, service)[board],
            plans_above_s=np.where(by_headway, np.inf, planning.plans_above_s),
            margin_s=planning.margin_s,
        )

    def on(self, date: dt.date) -> pl.DataFrame:
        """The legs of those who travel on a date, each a little earlier or later than usual."""
        rng, card = np.random.default_rng(date.toordinal()), integers(self.usual["journey_id"])
        cards = card.max(initial=0) + 1
        shifted_s = pl.col("wanted_s") + rng.normal(0, DAILY_SPREAD_S, cards)[card]
        legs = self.usual.with_columns(shifted_s.clip(0).cast(pl.Int64))
        return legs.filter(rng.random(cards)[card] < TRAVEL_SHARE)

    def _legs(self, cards: int) -> pl.DataFrame:
        """The rows where each card boards and alights. Mornings lead to busy places, and afternoons from them."""
        hour = self._service.leaves_s / 3600
        busy = 1 + sum(height * np.exp(-(((hour - peak) / spread) ** 2) / 2) for peak, spread, height in PEAKS)
        busy *= np.interp(hour, (5, 7, 18.5, 23), (0.3, 1, 1, 0.3))
        liked = self._rng.lognormal(0, 0.35, self._route.max() + 1)[self._route]
        morning, later = (pull / pull.mean() for pull in (self._pull**0.3, self._pull))
        weight = self._boards * busy * liked * np.where(hour < 12, morning, later)
        if not weight.any():
            return pl.DataFrame()
        board = self._rng.choice(len(weight), cards, p=weight / weight.sum())
        changes = self._rng.random(cards) < CHANGE_SHARE
        ends = self._pull ** np.where(hour < 12, 1, 0.3)
        alight = np.where(changes, self._alighting(board, self._routes_here**3.0), self._alighting(board, ends))
        again = self._connection(alight)
        end = self._alighting(again, ends)
        way_m = self._apart_m(board, alight) + self._apart_m(alight, end)
        changes &= (again >= 0) & (end >= 0) & ~(way_m > LONGEST_DETOUR * self._apart_m(board, end))
        journey = np.arange(cards)
        first = pl.DataFrame({"journey_id": journey, "leg_number": 1, "board": board, "alight": alight})
        second = pl.DataFrame({"journey_id": journey, "leg_number": 2, "board": again, "alight": end})
        return pl.concat([first.filter(alight >= 0), second.filter(changes & (alight >= 0))])

    def _alighting(self, board: Ints, pull: Floats) -> Ints:
        """A later row of each trip, drawn by its pull from a few at about a usual ride's length, or -1."""
        times_s = self._service.trip * 2**20 + self._service.trips.times_s
        wanted_s = times_s[board, None] + self._rng.gamma(2, RIDE_S / 2, (len(board), WEIGHED))
        rows, ahead = np.searchsorted(times_s, wanted_s), np.maximum(self._last[board] - board, 1)[:, None]
        anywhere = board[:, None] + 1 + self._rng.integers(ahead, size=rows.shape)
        rows = np.minimum(np.where(rows > self._last[board, None], anywhere, rows), len(times_s) - 1)
        is_open = self._alights[rows] & (self._place[rows] != self._place[board, None]) & (rows > board[:, None])
        luck = is_open * pull[rows] / self._rng.exponential(size=rows.shape)
        return np.where(luck.any(axis=1), rows[np.arange(len(board)), luck.argmax(axis=1)], -1)

    def _connection(self, alight: Ints) -> Ints:
        """A row at which another route leaves the same place soon after each of these, or -1."""
        rows = np.flatnonzero(self._boards)
        rows = rows[np.lexsort((self._service.leaves_s[rows], self._place[rows]))]
        leaves = self._place[rows] * 2**20 + self._service.leaves_s[rows]
        comes = self._place[alight] * 2**20 + self._service.trips.times_s[alight]
        start, end = np.searchsorted(leaves, comes + 60), np.searchsorted(leaves, comes + LONGEST_CHANGE_S)
        found = np.full(len(alight), -1)
        for _ in range(WEIGHED):
            row = rows[np.minimum(self._rng.integers(start, np.maximum(end, start + 1)), len(rows) - 1)]
            found = np.where((end > start) & (self._route[row] != self._route[alight]), row, found)
        return found

    def _apart_m(self, rows: Ints, others: Ints) -> Floats:
        """NaN where the feed gives no coordinates."""
        return np.asarray(np.hypot(*(self._at_m[rows] - self._at_m[others]).T))


def _places(network: Network) -> Ints:
    """For each stop, a number that it shares with those beside it."""
    square = pl.concat_str((pl.col("x_m", "y_m") // PLACE_M).cast(pl.Int64), separator=" ")
    return integers(network.stops.select(pl.coalesce(square, "parent_station", "stop_id").rank("dense")).to_series())


def _gaps_s(network: Network, service: Service) -> Ints:
    """For each row, the time since the bus before left its call. A first bus has no gap."""
    boards, gap_s = boards_of(network, service), np.empty_like(service.leaves_s)
    gap_s[boards.row] = np.diff(boards.leaves_s, prepend=0)
    gap_s[boards.row[boards.first[:-1][np.diff(boards.first) > 0]]] = 0
    return np.minimum(gap_s, LONGEST_GAP_S)
