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
EXTRA_JOURNEYS = 200  # so that a tiny feed still has enough to plan on
TRAVEL_SHARE = 0.75  # of the cards, on any one day
PEAKS = ((7.9, 0.9, 1.3), (17.0, 1.3, 1.0))  # each has its hour, its spread in hours, and its height over the base
BASE_HOURS, BASE_DEMAND = (5, 7, 18.5, 23), (0.3, 1, 1, 0.3)  # demand rises at dawn and falls in the evening
CHANGE_SHARE = 0.6  # so many look for a second bus, and about a third of them find one
SHORTEST_CHANGE_S, LONGEST_CHANGE_S = 60, 1500
LONGEST_DETOUR = 1.5  # of a journey with a change, over the straight line
PLACE_M = 250  # stops within one square of this size are one place to change at
MOST_ROUTES_THAT_PULL, PULL_POWER = 5, 1.8  # a place's pull on riders grows as this power of its routes, up to so many
HOME_POWER = 0.3  # the home end of a journey follows only this power of the pull, as homes are spread out
CHANGE_POWER = 3.0  # those who want a second bus alight by this power of a place's routes
PLACE_SPREAD, ROUTE_SPREAD = 0.6, 0.35  # the lognormal sigma of each one's popularity
RIDE_S = 720  # the mean, where the route goes on for long enough
CANDIDATES = 6  # how many stops, or onward buses, a rider chooses among
LONGEST_GAP_S = 3600
DAILY_SPREAD_S = 420  # the standard deviation of a card's time from day to day
KEY_SPAN_S = 2**20  # over any time of day, so that `group * KEY_SPAN_S + time` sorts by group and then by time


class Cardholders:
    """Fare cards that each have one usual journey, of one or two legs.

    A row is one call of one trip of the service. Every private array here is indexed by row.

    Args:
        network: The feed's stops and patterns.
        service: The timetable that they ride.
        is_ridden: By row, whether riders may use it.

    Attributes:
        usual: One line for each leg of each card's journey, with the columns that `index_journeys` reads.
    """

    def __init__(self, network: Network, service: Service, is_ridden: Bools) -> None:
        self._rng = np.random.default_rng(0)
        self._service = service
        call = service.trips.calls(network.first_call)
        stop = network.stop[call]
        self._last_row = service.trips.first_time[service.trip + 1] - 1  # of the same trip
        self._route = integers(network.patterns["route_id"].rle_id())[network.call_pattern[call]]
        self._place = _places(network)[stop]
        self._xy_m = network.stops.select("x_m", "y_m").to_numpy()[stop]
        self._can_board = is_ridden & network.boards[call] & (np.arange(len(call)) < self._last_row)
        self._can_alight = is_ridden & network.alights[call]

        places = self._place.max() + 1
        place_and_route = np.unique(np.stack([self._place, self._route])[:, is_ridden], axis=1)
        self._routes_here = np.bincount(place_and_route[0], minlength=places)[self._place]
        popularity = self._rng.lognormal(0, PLACE_SPREAD, places)[self._place]
        self._pull = np.minimum(self._routes_here, MOST_ROUTES_THAT_PULL) ** PULL_POWER * popularity

        service_hours = service.trips.take(is_ridden[service.trips.first_time[:-1]]).hours
        daily_journeys = min(JOURNEYS_A_SERVICE_HOUR * service_hours + EXTRA_JOURNEYS, MOST_JOURNEYS)
        legs = self._draw_legs(cards=round(daily_journeys / TRAVEL_SHARE))
        if legs.is_empty():
            raise InputError(f"{network.feed.path}: no bus lets riders on at one place and off at another.")
        board = integers(legs["board"])
        stop_ids = network.stops["stop_id"]
        planning = draw_planning(len(board), None, self._rng)
        by_headway = service.ids["by_headway"].to_numpy()[service.trip[board]]
        self.usual = legs.select("journey_id", "leg_number").with_columns(
            copy=0,
            origin=stop_ids.gather(stop[board]),
            destination=stop_ids.gather(stop[integers(legs["alight"])]),
            wanted_s=service.leaves_s[board] - self._rng.random(len(board)) * _gaps_s(network, service)[board],
            plans_above_s=np.where(by_headway, np.inf, planning.plans_above_s),
            margin_s=planning.margin_s,
        )

    def on(self, date: dt.date) -> pl.DataFrame:
        """Return the legs of those who travel on a date, each a little earlier or later than usual."""
        rng = np.random.default_rng(date.toordinal())
        card = integers(self.usual["journey_id"])
        cards = card.max(initial=0) + 1
        shifted_s = pl.col("wanted_s") + rng.normal(0, DAILY_SPREAD_S, cards)[card]
        legs = self.usual.with_columns(shifted_s.clip(0).cast(pl.Int64))
        return legs.filter(rng.random(cards)[card] < TRAVEL_SHARE)

    def _draw_legs(self, cards: int) -> pl.DataFrame:
        """Draw each card's legs, with the rows at which they `board` and `alight`.

        Mornings lead to busy places, and afternoons from them. A card that finds nowhere to alight is left out.
        """
        hour = self._service.leaves_s / 3600
        weight = self._draw_boarding_weights(hour)
        if not weight.any():
            return pl.DataFrame()
        board = self._rng.choice(len(weight), cards, p=weight / weight.sum())
        changes = self._rng.random(cards) < CHANGE_SHARE
        destination_pull = self._pull ** np.where(hour < 12, 1, HOME_POWER)
        alight_to_change = self._draw_alighting(board, self._routes_here**CHANGE_POWER)
        alight = np.where(changes, alight_to_change, self._draw_alighting(board, destination_pull))
        second_board = self._draw_connection(alight)
        second_alight = self._draw_alighting(second_board, destination_pull)
        ridden_m = self._apart_m(board, alight) + self._apart_m(alight, second_alight)
        is_detour = ridden_m > LONGEST_DETOUR * self._apart_m(board, second_alight)
        changes &= (second_board >= 0) & (second_alight >= 0) & ~is_detour
        journey = np.arange(cards)
        first = pl.DataFrame({"journey_id": journey, "leg_number": 1, "board": board, "alight": alight})
        second = pl.DataFrame({"journey_id": journey, "leg_number": 2, "board": second_board, "alight": second_alight})
        return pl.concat([first.filter(alight >= 0), second.filter(changes & (alight >= 0))])

    def _draw_boarding_weights(self, hour: Floats) -> Floats:
        """Return each row's relative chance of starting a journey, from its hour, its route and its place."""
        peaks = sum(height * np.exp(-(((hour - peak) / spread) ** 2) / 2) for peak, spread, height in PEAKS)
        demand = (1 + peaks) * np.interp(hour, BASE_HOURS, BASE_DEMAND)
        popularity = self._rng.lognormal(0, ROUTE_SPREAD, self._route.max() + 1)[self._route]
        morning, later = (pull / pull.mean() for pull in (self._pull**HOME_POWER, self._pull))
        return np.asarray(self._can_board * demand * popularity * np.where(hour < 12, morning, later))

    def _draw_alighting(self, board: Ints, pull: Floats) -> Ints:
        """Draw a later row of the same trip for each boarding row, or -1 if none is found.

        A few candidates are drawn at about a usual ride's length, and one is chosen in proportion to its row's `pull`.
        """
        time_key = self._service.trip * KEY_SPAN_S + self._service.trips.times_s
        ride_s = self._rng.gamma(2, RIDE_S / 2, (len(board), CANDIDATES))
        rows = np.searchsorted(time_key, time_key[board, None] + ride_s)
        # A ride that outlasts its trip ends at any of the stops ahead.
        stops_ahead = np.maximum(self._last_row[board] - board, 1)[:, None]
        any_ahead = board[:, None] + 1 + self._rng.integers(stops_ahead, size=rows.shape)
        rows = np.minimum(np.where(rows > self._last_row[board, None], any_ahead, rows), len(time_key) - 1)
        is_open = self._can_alight[rows] & (self._place[rows] != self._place[board, None]) & (rows > board[:, None])
        # The greatest weight over an exponential draw is a choice in proportion to weight.
        random_key = is_open * pull[rows] / self._rng.exponential(size=rows.shape)
        return np.where(random_key.any(axis=1), rows[np.arange(len(board)), random_key.argmax(axis=1)], -1)

    def _draw_connection(self, alight: Ints) -> Ints:
        """Draw, for each alighting row, a row at which another route leaves the same place soon after, or -1."""
        rows = np.flatnonzero(self._can_board)
        rows = rows[np.lexsort((self._service.leaves_s[rows], self._place[rows]))]
        departure_key = self._place[rows] * KEY_SPAN_S + self._service.leaves_s[rows]
        arrival_key = self._place[alight] * KEY_SPAN_S + self._service.trips.times_s[alight]
        start = np.searchsorted(departure_key, arrival_key + SHORTEST_CHANGE_S)
        end = np.searchsorted(departure_key, arrival_key + LONGEST_CHANGE_S)
        connection = np.full(len(alight), -1)
        for _ in range(CANDIDATES):
            row = rows[np.minimum(self._rng.integers(start, np.maximum(end, start + 1)), len(rows) - 1)]
            connection = np.where((end > start) & (self._route[row] != self._route[alight]), row, connection)
        return connection

    def _apart_m(self, rows: Ints, other_rows: Ints) -> Floats:
        """Return the straight distance between the stops of each pair of rows, or NaN without coordinates."""
        return np.asarray(np.hypot(*(self._xy_m[rows] - self._xy_m[other_rows]).T))


def _places(network: Network) -> Ints:
    """Number the places to change at, and return each stop's: its grid square, or else its station, or else itself."""
    square = pl.concat_str((pl.col("x_m", "y_m") // PLACE_M).cast(pl.Int64), separator=" ")
    return integers(network.stops.select(pl.coalesce(square, "parent_station", "stop_id").rank("dense")).to_series())


def _gaps_s(network: Network, service: Service) -> Ints:
    """Return, by row, the time since the same pattern's bus before left that call. A first bus has no gap.

    `boards.gaps_before` differs: it counts every route that goes a rider's way, and gives a first bus the gap after it.
    """
    boards = boards_of(network, service)
    gap_s = np.empty_like(service.leaves_s)
    gap_s[boards.row] = np.diff(boards.leaves_s, prepend=0)
    first_departures = boards.first[:-1][np.diff(boards.first) > 0]
    gap_s[boards.row[first_departures]] = 0
    return np.minimum(gap_s, LONGEST_GAP_S)
