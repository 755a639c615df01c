"""The names that columns of vehicle data go by, and which kind of table a set of them makes."""

from collections.abc import Collection

from pipeline.foundation.tables.columns import Columns, plain, spellings
from pipeline.foundation.tables.grid import Grid
from pipeline.ingest.vehicles.rows import Kind

ENTITY = "entityvehicle vehicle vehicleposition -"  # what flattening a GTFS-Realtime feed puts before a field
TIME = "timestamp datetime time ts"
ZONE = "- utc local"
FIX = f"{ENTITY} gps"
DEGREES = "- deg degrees dd wgs84 e6 e7"
ARRIVAL, DEPARTURE = "arrival arrive arrived arr", "departure depart departed dep leave"
# Beside a time that is called actual, these are the timetable's.
PLAIN_ARRIVALS, PLAIN_DEPARTURES = (spellings(call, f"{TIME} at -", ZONE) for call in (ARRIVAL, DEPARTURE))

KNOWN_AS = {
    "vehicle_id": [
        *spellings(ENTITY, "vehicleid"),
        *spellings("vehicle veh bus fleet coach", "id no number num ref code -"),
        "车辆编号",
    ],
    "vehicle_label": [*spellings(ENTITY, "vehiclelabel"), "label"],
    "agency_id": [*spellings("agency", "id code name -"), "operator_ref"],
    "trip_id": [
        "trip_id_scheduled",
        "scheduled_trip_id",
        "gtfs_trip_id",
        *spellings(ENTITY, "trip -", "tripid"),
        "trip",
    ],
    "performed_id": ["trip_id_performed"],
    "route_id": [
        *spellings(ENTITY, "trip -", "routeid"),
        *spellings("route line", "id no number code shortname name -"),
        "线路",
        "线路号",
    ],
    "position_time": [
        *spellings("entityvehicle vehicle vehicleposition position location gps fix event report", TIME, ZONE),
        *spellings("recorded reported", "at attime time"),
        "act_time",
        "定位时间",
        *spellings(TIME, ZONE),
        *spellings("utc local", TIME),
        "时间",
    ],
    "feed_time": spellings("header feedheader feed snapshot download fetch poll", TIME, ZONE),
    "date": [*spellings("- gps position event", "date"), "日期"],
    "service_date": [
        *spellings("service operating business", "date day"),
        "opd_date",
        *spellings(ENTITY, "trip -", "startdate"),
    ],
    "lat": [*spellings(FIX, "position -", "latitude lat", DEGREES), "纬度", "y"],
    "lon": [*spellings(FIX, "position -", "longitude lon lng long", DEGREES), "经度", "x"],
    "point": ["wkt", "geometry", "geom", "the_geom", "location", "position"],
    "stop_id": [*spellings("stop busstop station", "id code no number -"), "location_id"],
    "stop_sequence": ["scheduled_stop_sequence", "gtfs_stop_sequence", "stop_seq"],
    "actual_arrival_time": [*spellings("actual observed act", ARRIVAL, f"{TIME} -", ZONE), "到站时间", *PLAIN_ARRIVALS],
    "actual_departure_time": [
        *spellings("actual observed act", DEPARTURE, f"{TIME} -", ZONE),
        "离站时间",
        *PLAIN_DEPARTURES,
    ],
    "actual_trip_start": [],
    "actual_trip_end": [],
    "schedule_trip_start": [],
    "schedule_trip_end": [],
    "trip_start_stop_id": [],
    "trip_end_stop_id": [],
    "start_time": spellings(ENTITY, "trip -", "starttime"),
    "trip_type": [],
    "schedule_relationship": spellings(ENTITY, "trip -", "schedulerelationship"),
}

VISIT_TIMES = ("actual_arrival_time", "actual_departure_time")
NEEDED_COLUMNS: dict[Kind, list[tuple[str, ...]]] = {
    "position": [("vehicle_id", "vehicle_label"), ("position_time", "feed_time"), ("lat", "point"), ("lon", "point")],
    "visit": [("vehicle_id", "vehicle_label", "trip_id", "performed_id"), VISIT_TIMES, ("stop_id", "stop_sequence")],
    "trip": [("performed_id",), ("vehicle_id", "trip_id")],
}
MAPPING_ADVICE = "; if it has another name, say which under [vehicles.columns] in taptable.toml"


def column_indices(grid: Grid, columns: Columns) -> dict[str, int]:
    """Return the index in the table of each of our columns that it has.

    A plain departure beside an actual arrival, or the reverse, is the timetable's, and is left out.
    """
    indices = columns.positions(grid)
    visit_times = [column for column in VISIT_TIMES if column in indices]
    planned = [
        column for column in visit_times if plain(grid.headers[indices[column]]) in PLAIN_ARRIVALS + PLAIN_DEPARTURES
    ]
    if not any(_says_actual(grid.headers[indices[column]]) for column in visit_times):
        return indices
    return {column: index for column, index in indices.items() if column not in planned}


def kind_of(grid: Grid, columns: Columns, headers: dict[str, str]) -> Kind:
    """Return whether a table's rows are positions, visits or trips, or refuse it if it lacks a needed column.

    Args:
        columns: The names that our columns go by, for the message.
        headers: The table's header for each of our columns that it has.
    """
    kind = _likeliest_kind(headers)
    for group in NEEDED_COLUMNS[kind]:
        if not _any_of(group, headers):
            raise columns.missing(grid, group[0], MAPPING_ADVICE)
    return kind


def _likeliest_kind(headers: dict[str, str]) -> Kind:
    """Return the kind of table that these columns suggest, even if some that it needs are missing."""
    has_place = _any_of(("lat", "lon", "point"), headers)
    has_time = _any_of(("position_time", "feed_time"), headers)
    has_stop = _any_of(("stop_id", "stop_sequence"), headers)
    visit_headers = [headers[column] for column in VISIT_TIMES if column in headers]
    # A position may come with a forecast of the next arrival, and a visit with its stop's place.
    if visit_headers and (not (has_place and has_time) or (has_stop and any(map(_says_actual, visit_headers)))):
        return "visit"
    if has_place or has_time:
        return "position"
    if has_stop:
        return "visit"
    return "trip" if _any_of(("performed_id", "actual_trip_start", "schedule_trip_start"), headers) else "position"


def _says_actual(header: str) -> bool:
    """Return whether a header calls its time actual or observed."""
    return plain(header).startswith(("act", "observed"))


def _any_of(wanted: Collection[str], present: Collection[str]) -> bool:
    return any(column in present for column in wanted)
