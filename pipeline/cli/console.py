"""What the commands print. Results go to standard output, and progress to standard error."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from pipeline.foundation.progress import log
from pipeline.publish.reports.figures import scorecard_table
from pipeline.publish.reports.grounds import no_taps_in_words, not_modelled_in_words, replay_in_words
from pipeline.publish.reports.money import money_in_words, money_table
from pipeline.publish.reports.self_check import self_check_warning
from pipeline.publish.reports.what_if import beside_origin
from pipeline.publish.versions.folder import Version

LOGGED_FROM_S, SHOWN_FROM_S = 0.5, 5  # a step that is quicker leaves no line in a log, or on a terminal


class _Progress(logging.Handler):
    """A terminal gets one live line, with the present step and the time so far. Long steps also leave a line each."""

    def __init__(self) -> None:
        super().__init__()
        self.console = Console(stderr=True, highlight=False, soft_wrap=True)
        self.live = Progress(
            *(SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)),
            console=self.console,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),  # results that go to a file must stay out of the display
        )
        self.task = self.live.add_task("")
        self.least_s = SHOWN_FROM_S if self.console.is_terminal else LOGGED_FROM_S

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.DEBUG and getattr(record, "took_s", self.least_s) >= self.least_s:
            self.console.print(Text(record.getMessage(), "yellow" if record.levelno > logging.INFO else "dim"))
        if self.console.is_terminal and hasattr(record, "doing"):
            self.live.update(self.task, description=record.doing or "")
            self.live.start()


@contextmanager
def showing_progress() -> Iterator[None]:
    handler = _Progress()
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        if handler.console.is_terminal:
            handler.live.stop()
        log.removeHandler(handler)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], numbers_from: int = 1) -> None:
    """Cells are shown as text, never as markup, and are not cut short when the output is a file."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, header in enumerate(headers):
        table.add_column(Text(header), justify="right" if place >= numbers_from else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text("" if cell is None else str(cell)) for cell in row))
    console = Console(highlight=False)
    (console if console.is_terminal else Console(highlight=False, width=10_000)).print(table)


def print_version(version: Version, verdict: str | None = None) -> None:
    """Print a version's scores and what they rest on, and then the verdict or else the gate's objections."""
    scorecard = scorecard_table(version.manifest)
    print_table(scorecard.columns, scorecard.iter_rows())
    for line in [
        *replay_in_words(version.manifest),
        *no_taps_in_words(version.manifest),
        *not_modelled_in_words(version.manifest, {}),
    ]:
        print(line)
    if money := version.manifest.get("money"):
        if (table := money_table(money)).height:
            print_table(table.columns, table.iter_rows())
        print(*money_in_words(money), sep="\n")
    if version.manifest.get("todays_cost", {}).get("trips_without_block"):
        print("Today's buses and bus hours are an estimate, as the feed does not give every trip a block.")
    if warning := self_check_warning(version.manifest):
        print(warning)
    for doubt in version.manifest.get("warnings", ()):
        print(f"Warning: {doubt}.")
    if origin := beside_origin(version.manifest):
        print(origin.text)
        print_table(origin.table.columns, origin.table.iter_rows())
    for line in [verdict] if verdict else [f"It did not pass the gate, as {why}." for why in version.objections]:
        print(line)
    print(f"Report: {version.path / 'report.html'}", flush=True)
