"""A setting that has no effect is accepted with a warning, and one that has an effect gets none."""

from dataclasses import replace

import numpy as np
import pytest
import tiny

from pipeline.foundation.errors import InputError
from pipeline.jobs import daily
from pipeline.scheduling.solvers import SOLVERS
from pipeline.workspace.folder import open_workspace

RIDERS = tiny.random_riders(np.random.default_rng(0), 200)
KEPT = {"keep_routes": ["2"], "sweeps": 4}


def warned_of(caplog):
    return [record.args[0] for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("solver", "others", "setting", "name"),
    [
        ("line", {}, {"seed": 1}, "seed"),
        ("greedy", {}, {"seed": 1}, "seed"),
        ("fixed_interval", {"fleet": 6}, {"polish": 1}, "polish"),
        ("fixed_interval", {"fleet": 6}, {"max_layover_s": 600}, "max_layover_s"),
        ("replan", {"sweeps": 4}, {"move_charge": 5}, "move_charge"),
        ("replan", KEPT, {"routes": {"2": {"max_headway_s": 300}}}, "routes.2.max_headway_s"),
    ],
)
def test_a_parameter_that_cannot_change_the_plan_is_warned_of(solver, others, setting, name, caplog):
    plain = tiny.solve(RIDERS, solver, **others)
    assert warned_of(caplog) == []
    assert tiny.solve(RIDERS, solver, **others, **setting).blocks.equals(plain.blocks)
    assert warned_of(caplog) == [name]


@pytest.mark.parametrize(
    ("solver", "settings"),
    [
        ("replan", {"seed": 1, "move_charge": 0, "sweeps": 4}),
        ("replan", KEPT | {"routes": {"1": {"max_headway_s": 1500}, "2": {"min_layover_s": 60}}}),
        ("fixed_interval", {"polish": 1, "max_layover_s": 600}),
        ("top_k", {"fleet": 6, "polish": 1, "max_layover_s": 900}),
    ],
)
def test_a_parameter_that_does_what_it_says_is_not(solver, settings, caplog):
    tiny.solve(RIDERS, solver, **settings)
    assert warned_of(caplog) == []


def test_a_charge_for_moving_is_not_warned_of_if_there_is_a_starting_plan(caplog):
    problem, parameters = tiny.problem_for(RIDERS, move_charge=5, sweeps=4)
    SOLVERS["replan"].solve(replace(problem, earlier=problem.published), parameters)
    assert warned_of(caplog) == []


@pytest.mark.parametrize(
    ("inference", "names"),
    [
        ({"timed_share": 0.5, "route_expansion_factors": {"1": 2}}, []),
        ({"timed_share": 0.5, "arrivals": "one_to_five_minutes"}, ["timed_share"]),
        ({"route_expansion_factors": {"1": 2, "11": 2}}, ["route_expansion_factors.11"]),
    ],
)
def test_a_setting_that_cannot_change_the_riders_is_warned_of(inference, names, tmp_path, caplog):
    tiny.write_zip(tmp_path / "gtfs.zip", tiny.feed_files())
    (tmp_path / "taptable.toml").write_text('[sources]\ngtfs = "gtfs.zip"\ntaps = "taps"\n')
    workspace = open_workspace(tmp_path, {"inference": inference})
    (tmp_path / "taps").mkdir()
    with pytest.raises(InputError, match="no usable day"):
        daily.run(workspace)
    assert warned_of(caplog) == names
