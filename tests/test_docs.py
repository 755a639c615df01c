"""The manual's commands, queries and tables are true."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import pipeline
from pipeline.demo.workspace import demo_workspace
from pipeline.ingest.taps.days import REASONS
from pipeline.jobs.plan_settings import read_plan
from pipeline.publish.warehouse.dictionary import data_dictionary
from pipeline.quality.checks import CHECKS, limits_in_force
from pipeline.scheduling.duties.rules import DutyRules
from pipeline.scheduling.solvers import SOLVERS
from pipeline.workspace.settings import WorkspaceSettings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SHUTTLE_PAGES = ("feeder.md", "school.md")  # their commands need a user's own files, and have their own tests


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), flags=re.M | re.S)


def pages_with(language):
    return [
        pytest.param(page, id=page.name) for page in PAGES if blocks(page, language) and page.name not in SHUTTLE_PAGES
    ]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The demo's workspace, without the duties and the shuttles that would slow every example."""
    folder = demo_workspace(tmp_path_factory.mktemp("docs") / "demo").root
    settings = folder / "taptable.toml"
    settings.write_text(settings.read_text().partition("\nduties = true")[0])
    pipeline.run(folder)
    return folder


@pytest.fixture
def here(demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "demo")
    shutil.copy(demo / "simulated/gtfs.zip", tmp_path / "feed.zip")
    shutil.copytree(demo / "simulated/taps", tmp_path / "exports")
    monkeypatch.chdir(tmp_path)


@pytest.mark.extended
@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("page", pages_with("sh"))
def test_commands_run(page, taptable):
    """VERSION stands for the one that was made last."""
    version = "VERSION"
    for line in (line for block in blocks(page, "sh") for line in block.splitlines()):
        program, *arguments = shlex.split(line.replace("VERSION", version), comments=True)
        if program == "cp":
            shutil.copy(*arguments)
            continue
        ran = taptable(*arguments)
        assert (program, ran.status) == ("taptable", 0), (arguments, ran.err)
        version = [version, *re.findall(r"^Plan default, version ([\w-]+)", ran.out, flags=re.M)][-1]


@pytest.mark.parametrize("page", pages_with("sql"))
def test_queries_give_rows(page, planned):
    assert all(pipeline.query(planned, query).height for query in blocks(page, "sql"))


@pytest.mark.extended
@pytest.mark.usefixtures("here")
def test_the_python_example_runs_and_uses_every_function():
    [example] = blocks(ROOT / "docs/warehouse.md", "python")
    exec(example, names := {})
    assert names["scores"]["timetable"].to_list() == ["current", "planned"]
    assert set(re.findall(r"pipeline\.(\w+)\(", example)) == set(pipeline.__all__) - {"InputError"}


def test_every_setting_is_described():
    tables = [field.annotation for field in WorkspaceSettings.model_fields.values()] + [
        solver.parameters for solver in SOLVERS.values()
    ]
    keys = {key for table in tables for key in getattr(table, "model_fields", ())} | set(SOLVERS)
    assert keys <= set(re.findall(r"`(\w+)", (ROOT / "docs/settings.md").read_text()))


def test_every_duty_rule_is_described():
    assert DutyRules.model_fields.keys() <= set(re.findall(r"`(\w+)", (ROOT / "docs/duties.md").read_text()))


def test_each_checks_limits_are_as_stated():
    page = (ROOT / "docs/quality.md").read_text()
    for name, (limit, _) in CHECKS.items():
        cells = [
            ", ".join(f"{word} {value:g}" for word, value in (("under", low), ("over", high)) if value is not None)
            for low, high in ((limit.warn_below, limit.warn_above), (limit.fail_below, limit.fail_above))
        ]
        assert [cell.strip() for cell in re.search(rf"^\| `{name}` .*", page, flags=re.M)[0].split("|")[3:5]] == cells


@pytest.mark.parametrize("page", pages_with("toml"))
def test_settings_are_valid(page):
    for block in blocks(page, "toml"):
        config = WorkspaceSettings.read(tomllib.loads(block) | {"sources": {"gtfs": "", "taps": ""}}, page.name)
        assert limits_in_force(config.quality).keys() == CHECKS.keys()
        assert [read_plan(name, plan, page.name).name for name, plan in config.plans.items()] == ["default"]


def test_each_reason_to_reject_a_row_is_described():
    table = (ROOT / "docs/inputs.md").read_text().split("### Rejected rows")[1].split("\n## ")[0]
    assert set(re.findall(r"`([a-z_]+)`(?=[^|\n]* \| )", table)) == set(REASONS)


def test_the_dictionary_is_current():
    assert (ROOT / "docs/dictionary.md").read_text() == data_dictionary(), "run make docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), flags=re.M)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]
