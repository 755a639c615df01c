"""Checks that the feed's night trips end before the next service day starts."""

import numpy as np

from pipeline.foundation.clock import DAY_S, clock_text
from pipeline.foundation.progress import log
from pipeline.network.patterns import Network

STARTS_S = range(0, DAY_S // 2 + 1, 900)  # the starts that may be advised: each quarter hour until noon


def warn_of_night_trips(network: Network, day_start_s: int, *, only_if_mendable: bool = False) -> None:
    """Log a warning if trips run past `day_start`, and name the start that puts the fewest trips on a wrong day.

    Args:
        day_start_s: When a service day begins, in seconds after midnight.
        only_if_mendable: Keep quiet unless another start would halve the trips on a wrong day. A network that runs
            round the clock may have no such start.
    """
    departure_s = network.schedule.departure_s
    end_s = network.schedule.arrival_s - DAY_S  # by the next day's clock

    def trips_on_wrong_day(start_s: int) -> int:
        return int(np.count_nonzero((end_s > start_s) | (departure_s < start_s)))

    late_trips = np.count_nonzero(end_s > day_start_s)
    if not late_trips:
        return
    best_s = min(STARTS_S, key=lambda start_s: trips_on_wrong_day(start_s) + np.count_nonzero(end_s == start_s))
    is_mendable = 2 * trips_on_wrong_day(best_s) <= trips_on_wrong_day(day_start_s)
    if is_mendable or not only_if_mendable:
        log.warning(
            "%s: %s trips run past day_start (%s), until %s, so their later riders count for the next day%s.",
            network.feed.path,
            f"{late_trips:,}",
            clock_text(day_start_s),
            clock_text(int(end_s.max()) + DAY_S),
            f'; set day_start = "{clock_text(best_s)}" under [taps] in taptable.toml' if is_mendable else "",
        )
