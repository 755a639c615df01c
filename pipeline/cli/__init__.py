"""The `taptable` command. Commands import the product only when they run, so that `--help` is quick."""

import errno
import os
import sys

import typer

from pipeline import __version__
from pipeline.cli import analysis, feeder, main_job, operating, review, school
from pipeline.cli.repeats import refuse_repeats
from pipeline.foundation.errors import InputError, UsageError

app = typer.Typer(
    help="Taps in, timetable out: bus schedules planned from smart-card data.",
    epilog="Example: taptable demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (main_job, operating, analysis, review, feeder, school):
    app.add_typer(module.commands)


@app.callback(invoke_without_command=True)
def _start(version: bool = typer.Option(False, "--version", help="Print the version and stop.")) -> None:
    if version:
        print(f"taptable {__version__}")
        raise typer.Exit


def main() -> None:
    # Our matrices are small, and BLAS's threads slow them many times over whenever the cores are busy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Polars would mark its freed memory as spare but keep it, which counts against a container's limit.
    os.environ.setdefault("_RJEM_MALLOC_CONF", "muzzy_decay_ms:0")
    try:
        refuse_repeats(app, sys.argv[1:])
        app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except Exception as error:
        # Each library has its own exception for a full disk, and they agree only on the words.
        if "No space left" in str(error) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            sys.exit("Error: the disk is full. Nothing that was published is harmed; make room, and run this again.")
        if isinstance(error, OSError) and error.filename:
            sys.exit(f"Error: {error.filename}: {str(error.strerror).lower()}.")
        raise
