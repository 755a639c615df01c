"""Makes a workspace, with settings that are proposed from a sample of its taps."""

import json
from difflib import get_close_matches
from pathlib import Path
from string import Template

from pipeline.foundation.errors import InputError
from pipeline.foundation.files import replacing
from pipeline.foundation.progress import log
from pipeline.foundation.tables.columns import plain
from pipeline.foundation.tables.formats import grids_in
from pipeline.foundation.tables.grid import Reading
from pipeline.foundation.tables.listing import table_files
from pipeline.ingest.taps.day_start import warn_of_night_trips
from pipeline.ingest.taps.headers import KNOWN_AS, headers_of, lacking, tap_columns
from pipeline.ingest.taps.tides import other_table
from pipeline.network.input_feed import read_input_feed
from pipeline.network.patterns import read_network
from pipeline.workspace.folder import SETTINGS_FILE, create_store
from pipeline.workspace.settings import TEMPLATE, Taps

RIDE_COLUMNS = ("card_id", "route_id", "board_stop_id", "board_time", "alight_stop_id", "alight_time")


def create_workspace(folder: Path, gtfs: Path, taps: Path, vehicles: Path | None = None) -> None:
    """Check the inputs, and write `taptable.toml` and an empty store."""
    settings = folder / SETTINGS_FILE
    if settings.exists():
        raise InputError(f"{settings}: this is a workspace already.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file, and a workspace is a folder.")
    if not taps.is_dir():
        raise InputError(f"{taps}: there is no such folder of taps.")
    if vehicles and not vehicles.is_dir():
        raise InputError(f"{vehicles}: there is no such folder of vehicle positions.")
    warn_of_night_trips(read_network(read_input_feed(gtfs)), Taps().day_start_s)

    def source(path: Path) -> str:
        """Inputs within the workspace move with it."""
        path, root = path.resolve(), folder.resolve()
        return _text(str(path.relative_to(root) if path.is_relative_to(root) else path))

    template = Template(TEMPLATE.read_text(encoding="utf-8"))
    text = template.substitute(
        gtfs=source(gtfs),
        taps=source(taps),
        vehicles=f"vehicles = {source(vehicles)}"
        if vehicles
        else '# vehicles = "positions"       # a folder of vehicle positions or stop visits',
        columns="\n".join(_proposed_columns(taps)),
    )
    create_store(folder)
    with replacing(settings) as draft:
        draft.write_text(text, encoding="utf-8")


def _text(value: str) -> str:
    return json.dumps(value, ensure_ascii=False)


def _proposed_columns(taps: Path) -> list[str]:
    """A line for each header that we know by another name, and a guess, commented out, for each that is missing."""
    columns = tap_columns()
    for name, path in sorted(table_files(taps).items(), key=lambda item: item[1].stat().st_size)[:15]:
        try:
            grid = grids_in(path, name, Reading(), columns.recognise)[0]
            found = headers_of(grid, columns)
        except InputError:
            continue
        if other_table(grid, found):
            continue
        # A line overrules the usual names in every file, so that for a less usual one is commented out.
        lines = [
            f"{'' if plain(header) in map(plain, [column, *KNOWN_AS[column]]) else '# '}{column} = {_text(header)}"
            for column, header in found.items()
            if header != column
        ]
        # A header with several digits in it may be a record's value, and so a card id.
        spare = {plain(header): header for header in grid.headers if header not in found.values()}
        spare = {key: header for key, header in spare.items() if sum(map(str.isdigit, key)) < 3}
        for column in RIDE_COLUMNS if "stop_id" not in found and spare else ():
            if column not in found:
                names = [plain(column), *KNOWN_AS[column]]
                guess = next((match for known in names for match in get_close_matches(known, spare, 1, 0.75)), None)
                lines.append(f"# {column} = {_text(spare[guess] if guess else '')}")
        if missing := lacking(found):
            log.warning(
                "%s: no header is known as %s; say which it is under [taps.columns].", path, " or ".join(missing)
            )
        if spare:
            lines.append(f"# Other columns of {_text(name)}: {', '.join(map(_text, spare.values()))}")
        return lines
    return []
