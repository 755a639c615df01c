"""Whether the feed's night trips end before the next service day starts."""

import numpy as np

from pipeline.foundation.clock import DAY_S, clock_text
from pipeline.foundation.progress import log
from pipeline.network.patterns import Network

STARTS_S = range(0, DAY_S // 2 + 1, 900)


def warn_of_night_trips(network: Network, day_start_s: int, *, only_if_mendable: bool = False) -> None:
    """Say so if trips run past `day_start`, and name the start that puts the fewest trips on a wrong day.

    A network that runs round the clock may have no better start.
    """
    departure_s, end_s = network.schedule.departure_s, network.schedule.arrival_s - DAY_S

    def astray(start_s: int) -> int:
        return int(np.count_nonzero((end_s > start_s) | (departure_s < start_s)))

    late = np.count_nonzero(end_s > day_start_s)
    if not late:
        return
    best_s = min(STARTS_S, key=lambda start_s: astray(start_s) + np.count_nonzero(end_s == start_s))
    is_mendable = 2 * astray(best_s) <= astray(day_start_s)
    if is_mendable or not only_if_mendable:
        log.warning(
            "%s: %s trips run past day_start (%s), until %s, so their later riders count for the next day%s.",
            network.feed.path,
            f"{late:,}",
            clock_text(day_start_s),
            clock_text(int(end_s.max()) + DAY_S),
            f'; set day_start = "{clock_text(best_s)}" under [taps] in taptable.toml' if is_mendable else "",
        )
