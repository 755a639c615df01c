"""One bus through its day: the calls that it has promised, how far it has got, and when it will make the rest."""

from typing import NamedTuple

from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.problem import Trip

AT_STATION_M = 60
APPROACH_M_PER_S = 4.3  # as the crow flies, on the way to the day's first call
OFF_TIME_M_PER_S = 0.5  # in placing a bus, a second off its times counts like this far off its way


class Call(NamedTuple):
    """A bus's call at a station."""

    trip: Trip
    place: int  # in the trip's line
    promised_s: int  # as first told; the bus never leaves sooner

    @property
    def station(self) -> int:
        """The station called at."""
        return self.trip.line[self.place]

    @property
    def expected_s(self) -> int:
        """The time at which the call is now expected."""
        return self.trip.times_s[self.place]


class Progress(NamedTuple):
    """What one report shows of a bus."""

    call: int  # the one that it is at, or is on its way to
    due_s: int  # when it can make that call
    is_there: bool = False


class Bus:
    """One bus's day: the calls of all its trips in order, and the last at which it was seen."""

    def __init__(self, area: Area) -> None:
        self.area = area
        self.calls = list[Call]()
        self.last_seen = Progress(-1, 0)  # at a station
        self.reported_s = 0

    def take(self, trip: Trip) -> None:
        """Add a trip to the end of the day."""
        self.calls += [Call(trip, place, time_s) for place, time_s in enumerate(trip.times_s)]

    def give_up(self, trip: Trip) -> None:
        """Take the last trip away again."""
        del self.calls[-len(trip.line) :]
        self.last_seen = self.last_seen._replace(call=min(self.last_seen.call, len(self.calls) - 1))

    def delayed(self, now_s: int, delay_s: int) -> Progress | None:
        """Return the progress of a bus that is this far behind its promises, or None if it has made every call."""
        ahead = range(self.last_seen.call + 1, len(self.calls))
        due = (Progress(call, self.calls[call].promised_s + delay_s) for call in ahead)
        return next(
            (progress for progress in due if max(progress.due_s, self.calls[progress.call].expected_s) >= now_s), None
        )

    def placed(self, now_s: int, lat: float, lon: float) -> Progress | None:
        """Return the likeliest progress of a bus that is seen at a place, or None if it has made every call.

        Each call to come is scored by how far the place is off the way to it, and how far off its time the bus would
        be.

        Args:
            now_s: When the bus is at `lat` and `lon`.
        """
        away_m = self.area.away_m(lat, lon)
        scored = []
        for number in range(max(self.last_seen.call, 0), len(self.calls)):
            call = self.calls[number]
            before = self.calls[number - 1].station
            to_go_m = away_m[call.station]
            off_m = 0.0
            if to_go_m <= AT_STATION_M:
                progress = Progress(number, now_s, is_there=True)
            elif number == self.last_seen.call:
                continue
            elif number:
                by_here_m = away_m[before] + to_go_m
                leg_s = self.area.legs[before, call.station].arrive(now_s) - now_s
                off_m = by_here_m - self.area.apart_m[before, call.station]
                progress = Progress(number, now_s + round((leg_s * to_go_m / by_here_m) + off_m / 2 / APPROACH_M_PER_S))
            else:
                progress = Progress(number, now_s + round(to_go_m / APPROACH_M_PER_S))
                off_m = to_go_m
            scored.append((off_m + OFF_TIME_M_PER_S * abs(progress.due_s - call.expected_s), progress))
        return min(scored)[1] if scored else None

    def leg_driven(self, progress: Progress) -> tuple[int, int, int, int] | None:
        """Return (from, to, when it left, seconds taken) if the bus was just seen at both ends of a trip's leg."""
        if not progress.is_there or progress.call != self.last_seen.call + 1 or not self.calls[progress.call].place:
            return None
        before, call = self.calls[progress.call - 1 : progress.call + 1]
        left_s = max(self.last_seen.due_s, before.promised_s)
        return (before.station, call.station, left_s, progress.due_s - left_s) if progress.due_s > left_s else None

    def forecast(self, progress: Progress) -> dict[Trip, list[int]]:
        """Return the new times of each trip that moves. A delay carries on until the bus has time in hand."""
        times_s: dict[Trip, list[int]] = {}
        time_s, before = progress.due_s, None
        for call in self.calls[progress.call :]:
            time_s = self.area.legs[before.station, call.station].arrive(time_s) if before else time_s
            time_s = max(time_s, call.promised_s)
            before = call
            if time_s != call.expected_s:
                times_s.setdefault(call.trip, list(call.trip.times_s))[call.place] = time_s
        return times_s
