"""Which ledger takes a file, when the folders of taps and of vehicles are one, or one lies in the other."""

from pathlib import Path

from pipeline.workspace.folder import Workspace

VEHICLE_TABLES = ("vehicle_locations", "stop_visits", "trips_performed")


def is_of_vehicles(workspace: Workspace, path: Path) -> bool:
    """The nearer folder decides. In one that holds a whole TIDES export, the table's name does."""
    if not workspace.settings.sources.vehicles:
        return False
    taps, vehicles = (
        (workspace.root / folder.expanduser()).resolve()
        for folder in (workspace.settings.sources.taps, workspace.settings.sources.vehicles)
    )
    if taps == vehicles:
        return any(table in f"{path.parent.name}/{path.name}".lower() for table in VEHICLE_TABLES)
    inner, is_vehicles = (taps, False) if taps.is_relative_to(vehicles) else (vehicles, True)
    return is_vehicles if any(parent.resolve() == inner for parent in path.parents) else not is_vehicles
