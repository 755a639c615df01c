"""Makes a workspace, with settings that are proposed from a sample of its taps."""

import json
import shutil
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory

from pipeline.foundation.errors import InputError, UsageError
from pipeline.foundation.files import replacing
from pipeline.foundation.progress import log
from pipeline.foundation.tables.columns import plain
from pipeline.foundation.tables.formats import grids_in
from pipeline.foundation.tables.grid import Reading
from pipeline.foundation.tables.listing import table_files
from pipeline.foundation.web import checked_address, is_address
from pipeline.ingest.taps.day_start import warn_of_night_trips
from pipeline.ingest.taps.headers import KNOWN_AS, headers_of, lacking, tap_columns
from pipeline.ingest.taps.tides import other_table
from pipeline.network.feed import Feed
from pipeline.network.input_feed import read_input_feed
from pipeline.network.patterns import read_network
from pipeline.workspace.downloaded_feed import DOWNLOAD_FOLDER, DownloadedFeed
from pipeline.workspace.folder import SETTINGS_FILE, create_store
from pipeline.workspace.settings import TEMPLATE, Taps

RIDE_COLUMNS = ("card_id", "route_id", "board_stop_id", "board_time", "alight_stop_id", "alight_time")
FILES_TRIED = 15  # the smallest, for one whose headers can be read


def create_workspace(folder: Path, gtfs: Path | str, taps: Path | None, vehicles: Path | None = None) -> None:
    """Check the inputs, and write `taptable.toml` and an empty store.

    Args:
        folder: The new workspace's.
        gtfs: Today's timetable: a path, or an http(s) address.
        taps: The folder that tap files come to, if there is one.
        vehicles: The folder of vehicle positions or stop visits, if there is one.
    """
    settings = folder / SETTINGS_FILE
    if settings.exists():
        raise InputError(f"{settings}: this is a workspace already.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file, and a workspace is a folder.")
    if not taps and not vehicles:
        raise UsageError("a workspace needs a folder of taps, a folder of vehicles, or both.")
    if taps and not taps.is_dir():
        raise InputError(f"{taps}: there is no such folder of taps.")
    if vehicles and not vehicles.is_dir():
        raise InputError(f"{vehicles}: there is no such folder of vehicle positions.")
    address = str(gtfs) if is_address(str(gtfs)) else None
    feed = _first_download(address, folder) if address else read_input_feed(Path(gtfs))
    warn_of_night_trips(read_network(feed), Taps().day_start_s)

    def source(path: Path) -> str:
        """Return a path as TOML: relative if it is within the workspace, so that it moves with it."""
        path, root = path.resolve(), folder.resolve()
        return _text(str(path.relative_to(root) if path.is_relative_to(root) else path))

    template = Template(TEMPLATE.read_text(encoding="utf-8"))
    text = template.substitute(
        gtfs=_text(address) if address else source(Path(gtfs)),
        taps=f"taps = {source(taps)}" if taps else '# taps = "exports"             # a folder of tap files',
        vehicles=f"vehicles = {source(vehicles)}"
        if vehicles
        else '# vehicles = "positions"       # a folder of vehicle positions or stop visits',
        columns="\n".join(_proposed_columns(taps) if taps else []),
    )
    create_store(folder)
    with replacing(settings) as draft:
        draft.write_text(text, encoding="utf-8")


def _first_download(address: str, folder: Path) -> Feed:
    """Download the feed for a new workspace, and return it. Nothing is made in `folder` unless the feed is good."""
    try:
        checked_address(address)
    except ValueError as error:
        raise UsageError(f"the feed's address: {error}.") from None
    with TemporaryDirectory() as scratch:
        trial = DownloadedFeed(address, Path(scratch) / DOWNLOAD_FOLDER)
        trial.fetch()
        kept = shutil.copytree(trial.folder, folder / "store" / DOWNLOAD_FOLDER, dirs_exist_ok=True)
    return DownloadedFeed(address, kept).read()


def _text(value: str) -> str:
    """Return a string as TOML, in quotes."""
    return json.dumps(value, ensure_ascii=False)


def _proposed_columns(taps: Path) -> list[str]:
    """Return the lines of `[taps.columns]` that suit the smallest readable file of taps in a folder."""
    columns = tap_columns()
    for name, path in sorted(table_files(taps).items(), key=lambda item: item[1].stat().st_size)[:FILES_TRIED]:
        try:
            grid = grids_in(path, name, Reading(), columns.recognise)[0]
            headers = headers_of(grid, columns)
        except InputError:
            continue
        if other_table(grid, headers):
            continue
        if missing := lacking(headers):
            log.warning(
                "%s: no header is known as %s; say which it is under [taps.columns].", path, " or ".join(missing)
            )
        return _column_lines(name, headers, [header for header in grid.headers if header not in headers.values()])
    return []


def _column_lines(file_name: str, headers: Mapping[str, str], others: Sequence[str]) -> list[str]:
    """Return a line for each header that we know by another name, and a guess, commented out, for each missing column.

    Args:
        headers: The file's header for each of our columns that it has.
        others: Its other headers.
    """
    lines = []
    for column, header in headers.items():
        # A line overrules the usual names in every file, so that for a less usual one is commented out.
        is_usual = plain(header) in map(plain, [column, *KNOWN_AS[column]])
        lines += [f"{'' if is_usual else '# '}{column} = {_text(header)}"] if header != column else []
    # A header with several digits in it may be a record's value, and so a card id.
    spare = {plain(header): header for header in others if sum(map(str.isdigit, plain(header))) < 3}
    if not spare:
        return lines
    is_one_row_a_tap = "stop_id" in headers
    for column in [] if is_one_row_a_tap else [column for column in RIDE_COLUMNS if column not in headers]:
        names = [plain(column), *KNOWN_AS[column]]
        guess = next((match for name in names for match in get_close_matches(name, spare, n=1, cutoff=0.75)), None)
        lines.append(f"# {column} = {_text(spare[guess] if guess else '')}")
    return [*lines, f"# Other columns of {_text(file_name)}: {', '.join(map(_text, spare.values()))}"]
