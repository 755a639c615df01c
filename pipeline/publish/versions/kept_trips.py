"""Which of a version's trips are copied into its feed just as the input has them."""

import numpy as np

from pipeline.foundation.arrays import Bools
from pipeline.scheduling.outcome import Outcome
from pipeline.scheduling.swaps import whole_swap


def is_kept_whole(outcome: Outcome) -> Bools:
    """Return, by trip of a schedule, whether it keeps its dwells at both ends, and stays frequency-based if it was.

    Trips of routes that are not planned all do. So does any other whose times are unchanged, unless its bus has a new
    turn that is too short for the dwell, or it is a frequency-based run among others that now have a timetable.
    """
    problem, service = outcome.problem, outcome.schedule.service
    network, trips, onward = problem.network, service.trips, outcome.comparison.after.blocks.onward
    is_changed, first_row = whole_swap(problem.published, service).comes, network.schedule.first_time
    first_dwell_s = network.dwell_s[first_row[trips.source_trip]] * ~is_changed
    last_dwell_s = network.dwell_s[first_row[trips.source_trip + 1] - 1] * ~is_changed

    before = np.flatnonzero(onward >= 0)
    after, own = onward[before], outcome.baseline.cost_model.own
    stand_s = trips.departure_s[after] - trips.arrival_s[before]
    is_todays_turn = own.onward[trips.source_trip[before]] == trips.source_trip[after]
    is_as_long = is_todays_turn & (stand_s >= own.stand_s[trips.source_trip[before]])
    is_short = ~is_as_long & (stand_s < last_dwell_s[before] + first_dwell_s[after])
    is_hurried = np.zeros(trips.trips, np.bool_)
    is_hurried[before[is_short]] |= last_dwell_s[before[is_short]] > 0
    is_hurried[after[is_short]] |= first_dwell_s[after[is_short]] > 0

    was_by_headway = network.trips["by_headway"].to_numpy()[trips.source_trip]
    is_timetabled = was_by_headway & (
        np.isin(trips.pattern, trips.pattern[is_changed]) | ~service.ids["by_headway"].to_numpy()
    )
    return np.asarray(~problem.plannable[trips.pattern] | ~(is_changed | is_hurried | is_timetabled))
