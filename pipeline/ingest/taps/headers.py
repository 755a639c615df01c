"""The columns of a tap file, the names that they go by, and which of them a file needs."""

import re
from collections.abc import Collection, Mapping

from pipeline.foundation.tables.columns import Columns, plain, spellings
from pipeline.foundation.tables.grid import Grid

ON = "board boarding tapin tapon checkin entry enter origin from start ridestart on in departure"
OFF = "alight alighting tapout tapoff checkout exit destination dest to end rideend off out arrival"
STOP = "stopid stop stopcode stopno stopnumber stationid station stopstn busstop"
TIME = "datetime timestamp time ts at"
LAT, LON = "lat latitude", "lon lng long longitude"
PLACED = "- tap event transaction gps stop vehicle"
KNOWN_AS = {
    "card_id": [*spellings("card smartcard token", "id no number num serial uid -"), "卡号"],
    "route_id": [
        *spellings("route line busroute", "id no number code shortname name -"),
        "serviceno",
        "线路",
        "线路号",
    ],
    "direction_id": ["direction", "dir", "方向"],
    "vehicle_id": [*spellings("vehicle bus", "id no number -"), "fleetnumber", "车辆编号"],
    "board_stop_id": [*spellings(ON, STOP), *spellings(STOP, ON), "origin", "上车站点", "上车站"],
    "board_time": [*spellings(ON, TIME), *spellings(TIME, ON), "boardedat", "上车时间"],
    "board_date": [*spellings(ON, "date"), "上车日期"],
    "board_lat": [*spellings(f"{ON} {PLACED}", LAT), *spellings(LAT, ON), "latitud", "纬度"],
    "board_lon": [*spellings(f"{ON} {PLACED}", LON), *spellings(LON, ON), "longitud", "经度"],
    "alight_stop_id": [*spellings(OFF, STOP), *spellings(STOP, OFF), "destination", "下车站点", "下车站"],
    "alight_time": [*spellings(OFF, TIME), *spellings(TIME, OFF), "alightedat", "下车时间"],
    "alight_date": [*spellings(OFF, "date"), "下车日期"],
    "alight_lat": [*spellings(OFF, LAT), *spellings(LAT, OFF)],
    "alight_lon": [*spellings(OFF, LON), *spellings(LON, OFF)],
    "date": [*spellings("ride trip travel tap event transaction", "date"), "日期"],
    "service_date": [*spellings("service operating business", "date day"), "opd_date"],
    "trip_id": ["trip_id_scheduled", "gtfs_trip_id"],
    "trip_id_performed": [],
    "stop_sequence": spellings("scheduled gtfs board boarding -", "stopsequence stopseq"),
    "trip_stop_sequence": [],
    "stop_id": spellings("- tap", STOP),
    "tap_time": [*spellings("tap event transaction -", TIME), "act_time"],
    "tap_type": ["fare_action", *spellings("tap event transaction", "type kind -"), "inout", "type", "action"],
    "outcome": [
        *spellings("tap validation transaction event -", "outcome result status"),
        *spellings("- is", "accepted approved success successful valid denied declined rejected voided cancelled"),
    ],
    "num_riders": ["number_of_riders", "rider_count", "party_size", "group_size"],
}
# These count only where a file has none of the names above.
LESS_USUAL = {
    "card_id": spellings("- id nro num numero", "tarjeta cartao carte") + spellings("karten", "nummer id"),
    "route_id": spellings("- id cod codigo", "linea ruta linha ligne linie"),
    "vehicle_id": spellings("- id", "vehiculo veiculo vehicule fahrzeug") + spellings("veh coach", "id no number"),
    "stop_id": spellings("- id cod codigo", "parada paradero paragem arret haltestelle fermata"),
    "tap_time": ["fecha_hora", "data_hora", "date_heure", "hora", "heure", "uhrzeit", "zeit", "交易时间"],
    "date": ["fecha", "datum"],
    "tap_type": [
        *spellings("tipo", "transaccion transacao evento -"),
        *spellings("txn trx record", "type"),
        "交易类型",
    ],
    "outcome": ["resultado", "resultat", "ergebnis", "esito"],
}
TIMES = ("board_time", "alight_time", "tap_time", "board_date", "alight_date", "date")
SAMPLE_ROWS = 1000
MAPPING_ADVICE = "; if it has another name, say which under [taps.columns] in taptable.toml"


def tap_columns(stated: Mapping[str, str] | None = None) -> Columns:
    """Return the names that each tap column may go by, with the headers that the settings have `stated`.

    A time's header may also name its zone, as `time_utc` does.
    """
    names = {column: [*usual, *LESS_USUAL.get(column, ())] for column, usual in KNOWN_AS.items()}
    for column in TIMES:
        bare = [column, *names[column]]
        names[column] += [
            form for zone in ("local", "utc", "gmt") for name in bare for form in (name + zone, zone + name)
        ]
    return Columns(names, stated)


def headers_of(grid: Grid, columns: Columns) -> dict[str, str]:
    """Return the file's header for each of our columns that it has.

    If it has no column of times, a column of dates that holds times of day serves as `tap_time`.
    """
    headers = {column: grid.headers[place] for column, place in columns.positions(grid).items()}
    if "date" in headers and not headers.keys() & {"board_time", "tap_time"}:
        dates = grid.rows[str(grid.headers.index(headers["date"]))].head(SAMPLE_ROWS)
        clocks = dates.str.extract(r"(\d+:\d\d)")
        if clocks.str.contains("[1-9]").any():  # a spreadsheet writes 00:00 after a bare date
            headers["tap_time"] = headers.pop("date")
    return headers


def lacking(present: Collection[str]) -> list[str]:
    """Return the columns that a tap file needs besides those `present`.

    A vehicle or coordinates stand in for a stop and a route.
    """
    has = set(present)
    has_trip = has & {"trip_id", "trip_id_performed"}
    can_be_placed = "vehicle_id" in has or has >= {"board_lat", "board_lon"}
    has_stop = has & {"board_stop_id", "stop_id"} or (has_trip and has & {"stop_sequence", "trip_stop_sequence"})
    needs = {
        # Beside a stop for the tap-out, that of the tap-in is likelier misnamed than absent.
        "board_stop_id": has_stop or (can_be_placed and "alight_stop_id" not in has),
        "board_time": has & {"board_time", "tap_time"},
        "route_id": "route_id" in has or has_trip or can_be_placed,
    }
    return [column for column, is_met in needs.items() if not is_met]


def says_utc(header: str) -> bool:
    """Return whether a header names UTC, as `time_utc` and `GMT Time` do, and `Time (UTC+8)` does not."""
    return bool(re.fullmatch(r"(utc|gmt)\D*|\D*(utc|gmt)", plain(header)))
