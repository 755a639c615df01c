"""A program that was written against a release keeps working.

Each text file here lists what one released commit offers, as `offered.py` saw it there. Lines are never taken out.
"""

from pathlib import Path

import pytest
from offered import offered
from workspaces import stored_workspace

pytestmark = pytest.mark.extended


def test_nothing_that_a_release_offered_has_gone(tmp_path):
    now = offered(stored_workspace(1, tmp_path), "2026-03-06")
    releases = {path.stem: set(path.read_text().splitlines()) for path in Path(__file__).parent.glob("*.txt")}
    assert "da218e5" in releases
    assert {commit: sorted(lines - now) for commit, lines in releases.items()} == {commit: [] for commit in releases}
