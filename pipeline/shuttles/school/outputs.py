"""A service as tables and files. Only `students_table` knows of any one student, and it goes to private/ alone."""

import os
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.foundation.files import write_json
from pipeline.shuttles.school.graph import NO_RIDE, SCHOOL
from pipeline.shuttles.school.service import ShuttleService

PRIVATE = "private"


def route_ids(service: ShuttleService) -> list[str]:
    """Return the published id of each route: R1, R2 and so on."""
    return [f"R{bus + 1}" for bus in range(len(service.routes))]


def stop_ids(service: ShuttleService) -> dict[int, str]:
    """Return the published id of each vertex in use: S1, S2 and so on, and "school"."""
    vertices = dict.fromkeys(stop for route in service.routes for stop in route)
    return {vertex: f"S{number}" for number, vertex in enumerate(vertices, 1)} | {SCHOOL: "school"}


def calls_table(service: ShuttleService) -> pl.DataFrame:
    """Return every call of every route, with the school last: route_id, stop_id, lat, lon, ride_s and load."""
    ids, allocation = stop_ids(service), service.allocation
    degrees = service.survey.streets.plane.lon_lat(service.sites.points).tolist()
    rows = []
    for bus, (route_id, route) in enumerate(zip(route_ids(service), service.routes, strict=True)):
        loads = np.cumsum([((allocation.route == bus) & (allocation.stop == stop)).sum() for stop in route])
        calls = zip([*route, SCHOOL], [*service.sites.graph.estimate(route), 0], [*loads, 0], strict=True)
        for stop, ride_s, load in calls:
            lon, lat = degrees[stop]
            rows.append((route_id, ids[stop], lat, lon, int(ride_s), int(load)))
    schema = {"route_id": str, "stop_id": str, "lat": float, "lon": float, "ride_s": int, "load": int}
    return pl.DataFrame(rows, schema, orient="row")


def students_table(service: ShuttleService) -> pl.DataFrame:
    """Return a private row for each student: their home, their mode and any ride, or why they were left out."""
    survey = service.survey
    routes = route_ids(service)
    stops = stop_ids(service)
    rows = [{"student_id": student, "left_out": reason} for student, reason in survey.left_out.items()]
    rides = zip(service.allocation.route, service.allocation.stop, service.saving_s, strict=True)
    for (student, profile), (bus, stop, saving_s) in zip(survey.profiles.items(), rides, strict=True):
        lon, lat = survey.streets.plane.lon_lat(profile.home).tolist()
        row = {"student_id": student, "home_lat": lat, "home_lon": lon, "mode": profile.mode}
        if bus != NO_RIDE:
            row |= {"route_id": routes[bus], "stop_id": stops[stop], "saving_s": int(saving_s)}
        rows.append(row | {"commute_s": round(profile.to_go_s[0])})
    schema = {"student_id": str, "home_lat": float, "home_lon": float, "mode": str, "route_id": str, "stop_id": str}
    return pl.DataFrame(rows, schema | {"saving_s": int, "commute_s": int, "left_out": str}).sort("student_id")


def paths(service: ShuttleService) -> dict[str, list[tuple[float, float]]]:
    """Return the (lon, lat) points along each route, by its id."""
    degrees = (service.survey.streets.plane.lon_lat(line).tolist() for line in service.lines)
    return {
        route_id: [(lon, lat) for lon, lat in line] for route_id, line in zip(route_ids(service), degrees, strict=True)
    }


def write_files(service: ShuttleService, folder: Path) -> None:
    """Write stops.csv, routes.geojson, and private/students.csv, which only its owner may read."""
    calls_table(service).filter(pl.col("stop_id") != "school").drop("load").write_csv(folder / "stops.csv")
    features = [
        {
            "type": "Feature",
            "properties": {"route_id": route_id, "km": km},
            "geometry": {"type": "LineString", "coordinates": line if len(line) > 1 else line * 2},
        }
        for (route_id, line), km in zip(paths(service).items(), service.km, strict=True)
    ]
    write_json(folder / "routes.geojson", {"type": "FeatureCollection", "features": features})
    # The modes are set at creation, so there is no moment at which others may read.
    (folder / PRIVATE).mkdir(mode=0o700)
    with open(folder / PRIVATE / "students.csv", "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        students_table(service).write_csv(file)
