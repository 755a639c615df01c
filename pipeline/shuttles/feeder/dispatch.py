"""ADPT for a booking system. It reads orders as JSON lines, and journals each decision before it answers."""

import datetime as dt
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import ConfigDict, Field, field_validator

from pipeline.foundation.errors import InputError, check_known
from pipeline.foundation.settings import Settings
from pipeline.shuttles.feeder.adpt import Dispatcher, offers_without_orders
from pipeline.shuttles.feeder.area import Area
from pipeline.shuttles.feeder.demand import DAY_START
from pipeline.shuttles.feeder.journal import Journal
from pipeline.shuttles.feeder.parameters import ServiceParameters
from pipeline.shuttles.feeder.problem import Boarding, Order, Refusal, Trip

Json = dict[str, Any]


class Request(Settings):
    """An order as a booking system sends it. Any other keys are neither read nor kept."""

    model_config = ConfigDict(extra="ignore", str_strip_whitespace=True)

    order_id: str = Field(min_length=1, max_length=200)
    station_id: str = Field(max_length=200)
    arrival_time: dt.datetime
    booked_time: dt.datetime | None = None

    @field_validator("arrival_time", "booked_time", mode="before")
    @classmethod
    def _iso(cls, text: object) -> dt.datetime | None:
        if text in (None, ""):
            return None
        try:
            time = dt.datetime.fromisoformat(str(text).strip())
        except ValueError:
            time = dt.datetime.min
        if ":" not in str(text) or not 1990 <= time.year < 2100:
            raise ValueError("not a date with a time, such as 2026-03-02T07:30:00")
        return time


class Desk:
    """Takes orders for any service date. Each date has its own clock, trips and buses."""

    def __init__(self, area: Area, parameters: ServiceParameters, journal: Journal) -> None:
        parameters.warn_if_changed({"date_order": "dispatch takes ISO dates only"})
        self.area, self.journal = area, journal
        self.zone = ZoneInfo(parameters.time_zone) if parameters.time_zone else None
        offers = offers_without_orders(area, parameters.limits, parameters.seed)
        self.days: defaultdict[dt.date, Dispatcher] = defaultdict(lambda: Dispatcher(offers))
        self.decided: dict[tuple[dt.date, str], tuple[Order, Json]] = {}
        try:
            for entry in journal.entries():
                self._restore(entry)
        except (ValueError, LookupError, TypeError, InputError):
            raise InputError(
                f"{journal.path}: line {len(self.decided) + 1} is not a decision of dispatch for these stations."
            ) from None

    def answers(self, lines: Iterable[bytes]) -> Iterator[Json]:
        """The decision, or the error, for each line that is not blank."""
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            values: Json = {}
            try:
                values = _parsed(line, f"line {number}")
                yield self._answer(self._local(Request.read(values, f"line {number}")))
            except InputError as error:
                order_id = values.get("order_id")
                order_id = str(order_id) if isinstance(order_id, str | int) else None
                yield {"order_id": order_id, "status": "error", "line": number, "error": str(error)}

    def _local(self, request: Request) -> Request:
        times = {name: time for name, time in request if isinstance(time, dt.datetime) and time.tzinfo}
        if times and not self.zone:
            raise InputError(
                "a time has an offset, so start dispatch with the local zone, as in --set time_zone=Asia/Singapore."
            )
        return request.model_copy(
            update={name: time.astimezone(self.zone).replace(tzinfo=None) for name, time in times.items()}
        )

    def _order(self, request: Request) -> tuple[dt.date, Order]:
        check_known([request.station_id], self.area.numbers, "unknown station")
        date = (request.arrival_time - DAY_START).date()
        arrival_s, known_s = (
            _seconds(date, time) for time in (request.arrival_time, request.booked_time or request.arrival_time)
        )
        return date, Order(
            arrival_s, len(self.decided), self.area.numbers[request.station_id], known_s, request.order_id
        )

    def _answer(self, request: Request) -> Json:
        date, order = self._order(request)
        if (date, order.order_id) in self.decided:  # a caller that missed the answer asks again
            before, answer = self.decided[date, order.order_id]
            if (before.station, before.arrival_s) != (order.station, order.arrival_s):
                raise InputError(f"order {order.order_id!r} is decided already, for another station or time.")
            return answer
        day = self.days[date]
        answer = {"order_id": order.order_id} | self._told(date, day.decide(order))
        self.journal.append({"order": request.model_dump(mode="json"), "now_s": day.now_s, "answer": answer})
        self.decided[date, order.order_id] = order, answer
        return answer

    def _told(self, date: dt.date, decision: Trip | Refusal) -> Json:
        if isinstance(decision, Refusal):
            return {"status": "refused", "reason": decision.value, "explanation": decision.explanation}
        times = [(_midnight(date) + dt.timedelta(seconds=time_s)).isoformat() for time_s in decision.times_s]
        return {
            "status": "accepted",
            "service_date": str(date),
            "trip_id": f"T{self.days[date].bookings.trips.index(decision) + 1}",
            "bus_id": f"B{decision.bus + 1}",
            "pickup_time": times[decision.boardings[-1].place],
            "calls": [
                {"station_id": self.area.ids[station], "time": time}
                for station, time in zip(decision.line, times, strict=True)
            ],
        }

    def _restore(self, entry: Json) -> None:
        """From what was answered, and not by deciding again: the settings or travel times may have changed."""
        (date, order), answer = self._order(Request.model_validate(entry["order"])), entry["answer"]
        day = self.days[date]
        day.now_s = entry["now_s"]
        if answer["status"] == "accepted":
            number, times = int(answer["trip_id"][1:]) - 1, [call["time"] for call in answer["calls"]]
            if number == len(day.bookings.trips):
                line = tuple(self.area.numbers[call["station_id"]] for call in answer["calls"])
                times_s = [_seconds(date, dt.datetime.fromisoformat(time)) for time in times]
                day.commit(Trip(line, times_s, bus=int(answer["bus_id"][1:]) - 1))
            day.bookings.trips[number].boardings.append(Boarding(order, times.index(answer["pickup_time"])))
        self.decided[date, order.order_id] = order, answer


def _parsed(line: bytes, where: str) -> Json:
    try:
        values = json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict):
        raise InputError(f"{where}: not a JSON object in UTF-8.")
    return values


def _midnight(date: dt.date) -> dt.datetime:
    return dt.datetime.combine(date, dt.time())


def _seconds(date: dt.date, time: dt.datetime) -> int:
    return (time - _midnight(date)) // dt.timedelta(seconds=1)
