"""Whether `review` finds what a plan did to punctuality, after five weekdays on it.

python -m benchmarks.refereed.reviews [cairns] [seattle] [kingston]
"""

import json
import sys

from benchmarks.refereed.measure import TOWNS, UNSEEN_DAY, tool, town, town_workspace
from benchmarks.timing import say, taptable

DRIVEN_DAYS = [f"2026-03-{day:02}" for day in range(9, 14)]
DRAWS = 40  # of the referee's traffic, as its days differ by far more than the error that is measured


def reviewed(folder):
    """Promote a plan, drive the feed that is handed on, and set the review beside the referee."""
    workspace = town_workspace(folder)
    version = taptable("run", workspace, "--for", UNSEEN_DAY, "--set=until=2026-03-31", "--json").version
    taptable("promote", workspace, version.name, "--force")
    feed = workspace / "schedules/default/gtfs.zip"
    driven = [json.loads(tool("drive.py", folder, feed, date, "--taps", workspace / "taps")) for date in DRIVEN_DAYS]
    ran = taptable("review", workspace, version.name, "--json")
    found = json.loads(ran.out)["on_time_share"]
    today, planned = json.loads(tool("road.py", folder, version, "--days", DRAWS)).values()
    say(f"{folder.name}: {ran}; with nothing new, {taptable('review', workspace, version.name)}")
    say(f"  referee {planned['on_time_share'] - today['on_time_share']:+.1%}, forecast {found['forecast']:+.1%}")
    # The two differ if the feed that is handed on is not quite the version's.
    _, own = json.loads(tool("road.py", folder, version)).values()
    say(
        f"  on the same three draws, the version {own['on_time_share']:.1%}, as driven {driven[0]['on_time_share']:.1%}"
    )
    say(f"  observed {found['after'] - found['before']:+.1%}, from {found['before']:.1%} to {found['after']:.1%}")
    say(f"  the version's part {found['change']:+.1%}, from {found['low']:+.1%} to {found['high']:+.1%}")


if __name__ == "__main__":
    for name in sys.argv[1:] or TOWNS:
        reviewed(town(name))
