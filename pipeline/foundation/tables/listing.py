"""Which files in a folder or a zip are meant as data."""

from pathlib import Path, PurePosixPath

NOTES = (".md", ".pdf", ".doc", ".docx", ".html", ".log", ".md5", ".sha256", ".json", ".xml")
UNFINISHED = (".part", ".partial", ".filepart", ".crdownload", ".tmp", ".swp")


def is_table(name: str) -> bool:
    """Return whether a file's name suggests data, and not a hidden file, a note or an unfinished copy."""
    path = PurePosixPath(name.lower())
    hidden = any(part.startswith((".", "~$", "_")) for part in path.parts)
    return not (hidden or path.suffix in NOTES + UNFINISHED or path.stem in ("readme", "thumbs", "desktop"))


def table_files(folder: Path) -> dict[str, Path]:
    """Return the data files in a folder and below it, by their names within it."""
    paths = {path.relative_to(folder).as_posix(): path for path in sorted(folder.rglob("*")) if path.is_file()}
    return {name: path for name, path in paths.items() if is_table(name)}
