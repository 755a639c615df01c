"""Decides which ledgers take a file, when the folders of taps and of vehicles are one, or one lies in the other."""

import zipfile
from contextlib import suppress
from pathlib import Path

from pipeline.workspace.folder import Workspace

TRIPS_PERFORMED = "trips_performed"  # taps and vehicle records both name their trips through it
VEHICLE_TABLES = ("vehicle_locations", "stop_visits", TRIPS_PERFORMED)


def is_of_vehicles(workspace: Workspace, path: Path) -> bool:
    """Return whether the vehicles' ledger takes a file.

    The nearer folder decides. If one folder holds both, as with a whole TIDES export, the names of its tables do.
    """
    if not workspace.settings.sources.vehicles:
        return False
    if not workspace.settings.sources.taps:
        return True
    taps, vehicles = _folders(workspace)
    if taps == vehicles:
        return _names_any(_own_name(path), VEHICLE_TABLES) or _names_any(_zipped_names(path), VEHICLE_TABLES)
    parents = {parent.resolve() for parent in path.parents}
    if taps.is_relative_to(vehicles):
        return taps not in parents
    return vehicles in parents


def is_of_taps(workspace: Workspace, path: Path) -> bool:
    """Return whether the taps' ledger takes a file of its folder.

    It takes what the vehicles' does not. Both take `trips_performed`, and a zip that has fares beside vehicle tables.
    """
    if not is_of_vehicles(workspace, path) or TRIPS_PERFORMED in _own_name(path):
        return True
    taps, vehicles = _folders(workspace)
    return taps == vehicles and _names_any(_zipped_names(path), ("fare_transactions", TRIPS_PERFORMED))


def _folders(workspace: Workspace) -> tuple[Path, Path]:
    """Return the folders of taps and of vehicles, which the settings must name."""
    sources = workspace.settings.sources
    taps, vehicles = (workspace.root / Path(folder or "").expanduser() for folder in (sources.taps, sources.vehicles))
    return taps.resolve(), vehicles.resolve()


def _own_name(path: Path) -> str:
    """Return a file's name with its folder's, since either may say which table it is."""
    return f"{path.parent.name}/{path.name}".lower()


def _zipped_names(path: Path) -> str:
    """Return the names of the files in a zip, one to a line. Any other file has none, and nor has a broken zip."""
    if path.suffix.lower() == ".zip":
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return "\n".join(archive.namelist()).lower()
    return ""


def _names_any(names: str, tables: tuple[str, ...]) -> bool:
    """Return whether a text has the name of one of these tables in it."""
    return any(table in names for table in tables)
