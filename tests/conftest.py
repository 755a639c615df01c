import shutil
import sys
from typing import NamedTuple

import pytest
import tiny
from hypothesis import settings

import pipeline
from benchmarks.grid import write_inputs
from pipeline.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The manual's examples take the longest, so one worker begins with them."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def taptable(capsys, monkeypatch):
    """Runs the command in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["taptable", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Ran(stopped.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """A grid of frequent buses, with three days of taps. Read it only."""
    folder = tmp_path_factory.mktemp("inputs")
    write_inputs(folder, days=3, cards=4000)
    return folder


@pytest.fixture(scope="session")
def planned(inputs, tmp_path_factory):
    """A workspace that has been run once, with its inputs inside it. Read it only."""
    folder = tmp_path_factory.mktemp("planned") / "city"
    shutil.copytree(inputs, folder / "inputs")
    pipeline.init(folder, gtfs=folder / "inputs/gtfs.zip", taps=folder / "inputs/taps")
    pipeline.run(folder)
    return folder


@pytest.fixture
def city(planned, tmp_path):
    """A copy of it, to change."""
    return shutil.copytree(planned, tmp_path / "city")


@pytest.fixture
def empty(tmp_path):
    """A workspace on the tiny network, whose taps go in `taps/`."""
    folder = tmp_path / "tiny"
    (folder / "taps").mkdir(parents=True)
    pipeline.init(folder, gtfs=tiny.write_zip(folder / "gtfs.zip", tiny.feed_files()), taps=folder / "taps")
    return folder
