"""A program that was written against a release keeps working.

Each text file here lists what one released commit offers, as `offered.py` saw it there. Lines are never taken out.
"""

from pathlib import Path

import pytest
from offered import offered

pytestmark = pytest.mark.extended
FORMATS = {"da218e5": 1, "a98c0eb": 2}  # of each release's workspace


@pytest.mark.parametrize("commit", FORMATS)
def test_nothing_that_a_release_offered_has_gone(commit, tmp_path):
    released = set(Path(__file__).with_name(f"{commit}.txt").read_text().splitlines())
    assert sorted(released - offered(FORMATS[commit], tmp_path)) == []
