"""The constants of the search, each with what it trades. They are not settings: no user can change them."""

from dataclasses import dataclass

# Stops between timepoints are published as if the bus took this share of its mean time. Less, and riders wait longer
# for it; more, and it more often leaves before they come.
TIGHTNESS = 0.85


@dataclass(frozen=True)
class TimedTuning:
    """Prices are in seconds of felt time for each rider of an average trip, unless they say otherwise."""

    # Running-time periods of a pattern in a day. More follow the traffic closer, and are harder to read and to drive.
    most_periods: int = 10
    # The squared seconds of misfit that a period must save. Lower makes more of them, on less evidence.
    period_charge: float = 2 * 60.0**2
    # Chosen timepoints are at least this far apart. Closer keeps buses nearer their times, and holds them more.
    timepoint_spacing_s: float = 300
    # A trip with no other of its route and way for this long is a lone one, and keeps its start.
    lone_s: int = 7200
    # The journeys that the search looks at. More give smoother demand, and take longer.
    most_journeys: int = 250_000
    # The flows that shifts are judged on, by the sum of the squares of their buses. More gains a little, and is slower.
    most_work: int = 1_000_000

    # Of a departure from a timepoint that is not on time. Higher is more punctual, and slower.
    lateness_price: float = 120
    # That price is raised while a plan is not on time this much more often than today, which allows for another day
    # being different. Where today is punctual already, it is enough to mend this share of the departures that are not.
    # Higher ones are more punctual, and slower.
    punctuality_margin: float = 0.03
    off_time_cut: float = 0.25
    aimed_off_time_cut: float = 0.18  # that is wanted in any case, where punctuality is all that a plan can claim
    # Early and late departures must each fall by this much of the share by which both do, give or take the next share
    # of all departures. Higher keeps the two more in step, and takes more tries.
    fair_part: float = 0.85
    off_time_slack: float = 0.002
    # How often those prices may be raised in all. Each time costs a short search.
    most_raises: int = 6
    # Of a trip that no longer comes again at the same minute, in the last sweep. It is twice that in each before.
    regularity_price: float = 20
    # The share of such trips that may be lost, and how much of that to shifts; the rest is kept for new headways.
    # More allows finer changes, and is harder for riders to remember.
    regularity_loss: float = 0.045
    shifts_regularity_loss: float = 0.02
    # The same, for the rise in the share of headways that are like neither of those beside them.
    evenness_loss: float = 0.018
    shifts_evenness_loss: float = 0.008
    # Of each second by which a rule or a budget is broken. Higher mends it sooner, at any cost to riders.
    wall: float = 30
    # How much of the riders' time off the bus falls as service grows. It sets the first price of a bus's time.
    elasticity: float = 0.6
    # Of that price, where saved time cannot be spent. Higher saves more hours, and keeps less recovery.
    idle_price_share: float = 0.3
    # How far one search may move a trip that no rule holds. Further finds more meetings, and sees the riders less well.
    reach_s: int = 600
    # Sweeps of the first search, and of each later one. Little is gained after these.
    first_sweeps: int = 5
    later_sweeps: int = 2

    # Rounds of new headways, blocks and times. Each gains about half of what the last did.
    rounds: int = 4
    # Of felt time: a later round that gains less is the last. Lower gains a little more, and takes longer.
    least_gain: float = 0.002
    # How many times the usual regularity and evenness may be lost, to meet a budget that is under today's hours.
    cut_lenience: float = 3
    # The rise in the rest that blocks must give, after a round that left too little. Higher cuts more trips for it.
    rest_step: float = 0.008
    # The headways that a route may be given, in minutes: those that come again at the same minutes past each hour.
    ladder: tuple[int, ...] = (3, 4, 5, 6, 10, 12, 15, 20, 30, 60)
    # The hours at which a headway may change. More bands fit the demand closer, and are harder to remember.
    band_hours: tuple[int, ...] = (0, 7, 9, 12, 15, 18, 21, 48)
    # Changes of headway that are blocked in full, each round. More spend the budget better, and take longer.
    most_trials: int = 90
    # Of `max_route_loss`, what cuts may use up. The rest is left for the shifts, and for the model's error.
    loss_share: float = 0.7
    # On the weight of a route's riders, each round that they lose more. Higher mends that sooner, and overshoots.
    heed_growth: float = 1.6
    # Of the capacity, the mean peak load that a cut may lead to. Higher saves more, and leaves riders behind.
    fullest: float = 0.65
