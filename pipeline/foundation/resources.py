"""Where `sql/` and `dags/` are: inside the package in a wheel, and beside it in a checkout."""

from pathlib import Path


def resource_folder(name: str) -> Path:
    """Return the path of `sql` or `dags`, wherever this installation keeps it."""
    package = Path(__file__).resolve().parents[1]
    packed = package / f"_{name}"
    return packed if packed.is_dir() else package.parent / name
