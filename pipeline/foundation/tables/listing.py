"""Which files in a folder or a zip are meant as data."""

import os
from collections.abc import Iterator
from pathlib import Path

NOTES = (".md", ".pdf", ".doc", ".docx", ".html", ".log", ".md5", ".sha256", ".json", ".xml")
UNFINISHED = (".part", ".partial", ".filepart", ".crdownload", ".tmp", ".swp")


def is_table(name: str) -> bool:
    """Return whether a file's name suggests data, and not a hidden file, a note or an unfinished copy."""
    *folders, file = name.lower().removeprefix("./").split("/")  # a path object is slow, over thousands of snapshots
    hidden = any(part.startswith((".", "~$", "_")) for part in (*folders, file))
    stem = file.rpartition(".")[0] or file
    return not (hidden or file.endswith(NOTES + UNFINISHED) or stem in ("readme", "thumbs", "desktop"))


def is_hidden(name: str) -> bool:
    """Return whether a file or one of its folders is hidden, as the files that programs keep for themselves are."""
    return name.startswith((".", "~$")) or "/." in name or "/~$" in name


def files_in(folder: Path, prefix: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Yield each file in a folder and below it, in order, with its name within the folder after `prefix`."""
    try:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from files_in(Path(entry.path), f"{prefix}{entry.name}/")
        elif entry.is_file():
            yield prefix + entry.name, entry


def table_files(folder: Path) -> dict[str, Path]:
    """Return the data files in a folder and below it, by their names within it."""
    return {name: folder / name for name, _ in files_in(folder) if is_table(name)}
