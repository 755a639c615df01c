"""What every group of settings shares: durations with units, and `--set`."""

import datetime as dt

import pytest

from pipeline.foundation.errors import InputError, UsageError
from pipeline.foundation.settings import parse_assignments
from pipeline.jobs.plan_settings import read_plan
from pipeline.workspace.settings import Punctuality, Record


@pytest.mark.parametrize(
    ("written", "seconds"),
    [("90s", 90), ("5min", 300), ("1.5h", 5400), ("1.1h", 3960), (" 1 h 30 Min", 5400), ("90", 90), (90, 90)],
)
def test_a_duration_is_read_in_seconds(written, seconds):
    assert Punctuality.read({"late_s": written}, "test").late_s == seconds


def test_durations_work_in_every_group_and_are_stored_as_the_same_seconds():
    def stored(*assignments):
        return read_plan("test", parse_assignments(assignments), "test").parameters.model_dump(mode="json")

    keys = ["max_headway_s", "routes.1.min_layover_s", "duty_rules.min_break_s", "time_limit_s"]
    assert stored(*(f"{key}=20min" for key in keys)) == stored(*(f"{key}=1200" for key in keys))
    assert stored("keep_routes=5min")["keep_routes"] == ["5min"]
    assert Record.read({"every_s": dt.timedelta(seconds=7.5)}, "test").every_s == 7.5


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("5km", "'5km': write a number of seconds, or a duration such as"),
        ("1h30", "'1h30': write a number"),
        ("1,5h", "'1,5h': write a number"),
        ("-5min", "'-5min': write a number"),
        ("0.5s", "fractional"),
        ("2h", "less than or equal to 3600 seconds"),
    ],
)
def test_a_bad_duration_is_refused_by_its_key(written, cause):
    with pytest.raises(InputError, match=f"max_shift_s = .*{cause}"):
        read_plan("test", {"max_shift_s": written}, "test")


def test_one_key_may_not_be_set_to_two_values():
    assert parse_assignments(["a.b=1", "a.c=2", "a.b=1"]) == {"a": {"b": 1, "c": 2}}
    with pytest.raises(UsageError, match=r"--set a\.b is given more than once"):
        parse_assignments(["a.b=1", "a.b=2"])
