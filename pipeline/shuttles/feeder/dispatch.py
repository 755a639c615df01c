"""ADPT for a booking system. It reads orders and events as JSON lines, and journals each before it answers."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pipeline.foundation.errors import InputError, check_known
from pipeline.shuttles.feeder.adpt import Dispatcher, offers_without_orders
from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.buses import Progress
from pipeline.shuttles.feeder.demand import DAY_START
from pipeline.shuttles.feeder.journal import Journal
from pipeline.shuttles.feeder.learning import Learner
from pipeline.shuttles.feeder.messages import Cancellation, Delay, Json, Message, Position, Request, message_of, parsed
from pipeline.shuttles.feeder.parameters import ServiceParameters
from pipeline.shuttles.feeder.problem import Boarding, Order, Refusal, Trip

FURTHEST_M = 20_000  # from every station; a position beyond this is a fault, such as 0, 0


class Decided(NamedTuple):
    """An order with its trip, or else with the answer that it has none."""

    order: Order
    outcome: Trip | Json


class OrderTaker:
    """Takes orders for any service date. Each date has its own clock, trips and buses."""

    def __init__(self, area: Area, parameters: ServiceParameters, journal: Journal) -> None:
        parameters.warn_if_changed({"date_order": "dispatch takes ISO dates only"})
        self.area = replace(area)  # a copy, as its legs will be learned
        self.journal = journal
        self.limits = parameters.limits
        self.zone = ZoneInfo(parameters.time_zone) if parameters.time_zone else None
        offers = offers_without_orders(self.area, self.limits, parameters.seed)
        self.learner = Learner(self.area)
        self.days: defaultdict[dt.date, Dispatcher] = defaultdict(lambda: Dispatcher(offers, parameters.fleet))
        self.decided: dict[tuple[dt.date, str], Decided] = {}
        restored = 0
        try:
            for entry in journal.entries():
                self._restore(entry)
                restored += 1
        except (ValueError, LookupError, TypeError, InputError):
            raise InputError(
                f"{journal.path}: line {restored + 1} is not a decision of dispatch for these stations."
            ) from None

    def answers(self, lines: Iterable[bytes]) -> Iterator[Json]:
        """Yield the decision, or the error, for each line that is not blank."""
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            values: Json = {}
            try:
                values = parsed(line, f"line {number}")
                match self._local(message_of(values, f"line {number}")):
                    case Request() as request:
                        yield self._book(request)
                    case Cancellation() as cancellation:
                        yield self._cancel(cancellation)
                    case Delay() | Position() as report:
                        yield self._follow(report)
            except InputError as error:
                order_id = values.get("order_id")
                order_id = str(order_id) if isinstance(order_id, str | int) else None
                yield {"order_id": order_id, "status": "error", "line": number, "error": str(error)}

    def _local(self, message: Message) -> Message:
        """Return the message with any times that have an offset converted to the local clock."""
        times = {name: time for name, time in message if isinstance(time, dt.datetime) and time.tzinfo}
        if times and not self.zone:
            raise InputError(
                "a time has an offset, so start dispatch with the local zone, as in --set time_zone=Asia/Singapore."
            )
        return message.model_copy(
            update={name: time.astimezone(self.zone).replace(tzinfo=None) for name, time in times.items()}
        )

    def _order(self, request: Request) -> tuple[dt.date, Order]:
        """Return a request's service date, and the request as an order."""
        check_known([request.station_id], self.area.numbers, "unknown station")
        date = (request.arrival_time - DAY_START).date()
        order = Order(
            arrival_s=_seconds(date, request.arrival_time),
            row=len(self.decided),
            station=self.area.numbers[request.station_id],
            known_s=_seconds(date, request.booked_time or request.arrival_time),
            order_id=request.order_id,
        )
        return date, order

    def _book(self, request: Request) -> Json:
        """Decide an order, journal the decision, and return the answer. A repeated order is not decided again."""
        date, order = self._order(request)
        if before := self.decided.get((date, order.order_id)):  # a caller that missed the answer asks again
            if (before.order.station, before.order.arrival_s) != (order.station, order.arrival_s):
                raise InputError(f"order {order.order_id!r} is decided already, for another station or time.")
            return self._answer(date, before)
        day = self.days[date]
        decision = day.decide(order)
        decided = Decided(order, _refused(decision) if isinstance(decision, Refusal) else decision)
        answer = self._answer(date, decided)
        self.journal.append({"order": request.model_dump(mode="json"), "now_s": day.now_s, "answer": answer})
        self.decided[date, order.order_id] = decided
        return answer

    def _answer(self, date: dt.date, decided: Decided) -> Json:
        """Return the answer for a decided order, with its trip's times as they now stand."""
        order, trip = decided
        if not isinstance(trip, Trip):
            return {"order_id": order.order_id} | trip
        pickup_s = next(trip.times_s[place] for rider, place in trip.boardings if rider == order)
        return {
            "order_id": order.order_id,
            "status": "accepted",
            "service_date": str(date),
            "trip_id": self._trip_id(date, trip),
            "bus_id": f"B{trip.bus + 1}",
            "pickup_time": _clock(date, pickup_s),
            "calls": [
                {"station_id": self.area.ids[station], "time": _clock(date, time_s)}
                for station, time_s in zip(trip.line, trip.times_s, strict=True)
            ],
        }

    def _trip_id(self, date: dt.date, trip: Trip) -> str:
        """Return a trip's published id: T1, T2 and so on within its date."""
        return f"T{self.days[date].bookings.numbers[trip] + 1}"

    def _cancel(self, cancellation: Cancellation) -> Json:
        """Journal a cancellation, free its seat, and return the answer."""
        order_id, asked = cancellation.order_id, cancellation.service_date
        dates = [date for date in self.days if (date, order_id) in self.decided and asked in (None, date)]
        if len(dates) != 1:
            why = "is of several dates, so give its service_date" if dates else "is not known"
            raise InputError(f"order {order_id!r} {why}.")
        self.journal.append({"cancelled": order_id, "service_date": str(dates[0])})
        return self._free_seat(dates[0], order_id)

    def _free_seat(self, date: dt.date, order_id: str) -> Json:
        """Take an order off its trip, if it has one, and return the answer."""
        order, trip = self.decided[date, order_id]
        if isinstance(trip, Trip):
            withdrawn = self._trip_id(date, trip) if self.days[date].cancel(trip, order) else None
            self.decided[date, order_id] = Decided(order, {"status": "cancelled", "withdrawn_trip_id": withdrawn})
        return self._answer(date, self.decided[date, order_id])

    def _follow(self, report: Delay | Position) -> Json:
        """Retime a bus's trips from a report of it, journal that, and answer with the pickups that have moved."""
        date = (report.time - DAY_START).date()
        buses = {f"B{number + 1}": number for number in range(len(self.days[date].buses))}
        check_known([report.bus_id], buses, f"no trip on {date} has the bus")
        day = self.days[date]
        now_s = _seconds(date, report.time)
        bus = day.buses[buses[report.bus_id]]
        if now_s < bus.reported_s:
            raise InputError(f"bus {report.bus_id} has a later report already, of {_clock(date, bus.reported_s)}.")
        progress = (
            bus.delayed(now_s, report.delay_s) if isinstance(report, Delay) else bus.placed(now_s, *self._place(report))
        )
        times_s = bus.forecast(progress) if progress else {}
        moved = [
            {
                "order_id": order.order_id,
                "trip_id": self._trip_id(date, trip),
                "pickup_time": _clock(date, new_s[place]),
                "was": _clock(date, trip.times_s[place]),
                "over_max_wait_s": max(new_s[place] - order.arrival_s - self.limits.max_wait_s, 0),
            }
            for trip, new_s in times_s.items()
            for order, place in trip.boardings
            if new_s[place] != trip.times_s[place]
        ]
        entry = {"bus": buses[report.bus_id], "service_date": str(date), "now_s": now_s, "progress": progress}
        entry["times_s"] = [(day.bookings.numbers[trip], new_s) for trip, new_s in times_s.items()]
        self.journal.append(entry)
        self._move(entry)
        return {"order_id": None, "status": "noted", "bus_id": report.bus_id, "moved": moved}

    def _place(self, position: Position) -> list[float]:
        """Return the latitude and longitude of a reported position, or raise an error if it cannot be right."""
        if position.station_id is not None:
            check_known([position.station_id], self.area.numbers, "unknown station")
            return list(self.area.places[self.area.numbers[position.station_id]])
        place = [position.lat or 0.0, position.lon or 0.0]
        if self.area.away_m(*place).min() > FURTHEST_M:
            raise InputError(f"{position.lat}, {position.lon} is far from every station; are lat and lon swapped?")
        return place

    def _move(self, entry: Json) -> None:
        """Apply a journal entry about a bus: retime its trips, and learn from any leg that it has just driven."""
        day = self.days[dt.date.fromisoformat(entry["service_date"])]
        day.now_s = max(day.now_s, entry["now_s"])
        bus = day.buses[entry["bus"]]
        bus.reported_s = entry["now_s"]
        for number, times_s in entry["times_s"]:
            day.bookings.retime(day.bookings.trips[number], times_s)
        if entry["progress"] and (progress := Progress(*entry["progress"])).is_there:
            if driven := bus.leg_driven(progress):
                self.learner.learn(*driven)
            bus.last_seen = progress

    def _restore(self, entry: Json) -> None:
        """Replay one journal entry as it was answered, without deciding again: the settings may have changed."""
        if "bus" in entry:
            self._move(entry)
        elif "cancelled" in entry:
            self._free_seat(dt.date.fromisoformat(entry["service_date"]), entry["cancelled"])
        else:
            self._restore_order(entry)

    def _restore_order(self, entry: Json) -> None:
        """Replay an order's entry, making its trip again if it was the trip's first."""
        date, order = self._order(Request.model_validate(entry["order"]))
        answer = outcome = entry["answer"]
        day = self.days[date]
        day.now_s = entry["now_s"]
        if answer["status"] == "accepted":
            number = int(answer["trip_id"][1:]) - 1
            times = [call["time"] for call in answer["calls"]]
            if number == len(day.bookings.trips):
                line = tuple(self.area.numbers[call["station_id"]] for call in answer["calls"])
                times_s = [_seconds(date, dt.datetime.fromisoformat(time)) for time in times]
                day.commit(Trip(line, times_s, bus=int(answer["bus_id"][1:]) - 1))
            outcome = day.bookings.trips[number]
            outcome.boardings.append(Boarding(order, times.index(answer["pickup_time"])))
        self.decided[date, order.order_id] = Decided(order, outcome)


def _refused(refusal: Refusal) -> Json:
    """Return the part of an answer that says why an order is refused."""
    return {"status": "refused", "reason": refusal.value, "explanation": refusal.explanation}


def _clock(date: dt.date, time_s: int) -> str:
    """Format seconds since a date's midnight as an ISO date and time."""
    return (_midnight(date) + dt.timedelta(seconds=time_s)).isoformat()


def _midnight(date: dt.date) -> dt.datetime:
    return dt.datetime.combine(date, dt.time())


def _seconds(date: dt.date, time: dt.datetime) -> int:
    """Return a time in seconds since a date's midnight."""
    return (time - _midnight(date)) // dt.timedelta(seconds=1)
