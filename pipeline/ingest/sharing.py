"""Decides which ledger takes a file, when the folders of taps and of vehicles are one, or one lies in the other."""

from pathlib import Path

from pipeline.workspace.folder import Workspace

VEHICLE_TABLES = ("vehicle_locations", "stop_visits", "trips_performed")


def is_of_vehicles(workspace: Workspace, path: Path) -> bool:
    """Return whether a file belongs to the vehicles' ledger, and not to the taps'.

    The nearer folder decides. If one folder holds both, as with a whole TIDES export, the table's name does.
    """
    if not workspace.settings.sources.vehicles:
        return False
    if not workspace.settings.sources.taps:
        return True
    taps, vehicles = (
        (workspace.root / folder.expanduser()).resolve()
        for folder in (workspace.settings.sources.taps, workspace.settings.sources.vehicles)
    )
    if taps == vehicles:
        return any(table in f"{path.parent.name}/{path.name}".lower() for table in VEHICLE_TABLES)
    parents = {parent.resolve() for parent in path.parents}
    if taps.is_relative_to(vehicles):
        return taps not in parents
    return vehicles in parents
