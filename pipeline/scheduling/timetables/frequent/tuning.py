"""The constants of the search, each with what it trades. They are not settings: no user can change them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchTuning:
    """How the search moves, and how fast its penalties rise.

    A penalty on buses is a multiple of the worth of a minute's service (see `RiderCost.worth_of_a_second`).
    """

    # How many trips a pattern may gain or lose by any time of day, in one move. More moves further, but is slower.
    band: int = 3
    # The first penalty on buses. A lower one gets further from the starting plan, and leaves more to undo.
    softest: float = 0.03
    # The penalty on buses when annealing ends. A higher one fits the fleet sooner, and freezes the plan sooner.
    stiffest: float = 10.0
    # A penalty on buses that no gain to riders outweighs. A higher one would only cost precision.
    wall: float = 1e7
    # The share of the sweeps that polish. They spend what is left of the limits, but cannot leave a local optimum.
    polishing_share: float = 0.1
    # Sweeps between exact counts of the buses and reviews of the cost. Fewer keep both truer, and take longer.
    recount_every: int = 4

    # The percent by which 1% over the budget raises the price of service. More reacts sooner, and overshoots.
    hours_gain: float = 15.0
    # The largest step in the logarithm of the price of service. More also reacts sooner, and overshoots.
    widest_price_step: float = 0.5
    # How many times cheaper than at first service may get. Cheaper spends more of a loose budget, and recovers slowly.
    greatest_discount: int = 200
    # The share of the budget to stay under by, and again each extra sweep. More fits sooner, and leaves hours unused.
    hours_margin: float = 0.0005
    # The factor on the price of service each polishing sweep. Lower spends the last hours sooner, on poorer trips.
    polishing_price_decay: float = 0.8

    # Sweeps after annealing, for a plan that does not fit yet. More rescue more plans, and delay a failure.
    extra_sweeps: int = 30
    # The factor on the penalty on buses each extra sweep. Higher fits sooner, at more cost to riders.
    extra_penalty_growth: float = 1.5
    # The factor on the price of service each extra sweep over the budget. Higher fits sooner, and cuts too much.
    extra_price_growth: float = 1.3
    # Extra sweeps between raising the stocks of terminals that stay short. Fewer give in before a penalty has worked.
    yield_every: int = 2
    # Extra sweeps before a plan that is far over the fleet is given up. Fewer save time, and lose some that would fit.
    stalled_after: int = 10
    # A plan is far over the fleet beyond this multiple of it, plus a bus. Higher spends longer on hopeless plans.
    stalled_fleet_ratio: float = 1.01
    # Tries on fewer hours after a stall. More may avoid falling back on a poorer plan, and each is a whole search.
    retries: int = 6
    # The largest share of its hours that a retry keeps. Lower fits in fewer tries, and leaves more to put back.
    retry_hours_share: float = 0.97

    # Minutes from a given departure beyond which its repair counts all slots alike. More keeps closer, on fewer trips.
    repair_reach_minutes: int = 5
    # What a repair earns for a departure that it keeps. Under 1, it adds none that the rules do not ask for.
    repair_reward: float = 0.5

    # Sweeps that save no bus before the search for the least fleet ends. More may find fewer buses, and take longer.
    leanest_patience: int = 8
    # The factor on the penalty on buses after each sweep that saves none. Higher saves a bus sooner, for more hours.
    leanest_penalty_growth: int = 4
    # The percent of its best fleet so far which that search aims at. Lower takes longer strides, and misses more often.
    leanest_aim_percent: int = 98
    # Sweeps that save no bus before short terminals get larger stocks. Fewer give in before a penalty has worked.
    leanest_yield_after: int = 2


@dataclass(frozen=True)
class ValueTuning:
    """How waits, crowding and moved trips are weighed against each other."""

    # Waiting beyond this quantile of today's waits counts twice. Lower shields more riders, and serves fewer in time.
    long_wait_quantile: float = 0.95
    # The factor by which that quantile may grow before the served bonus shrinks. Higher serves more, less fairly.
    long_wait_tolerance: float = 1.05
    # The bonus also shrinks while the mean wait is over this share of today's. Lower is safer, and serves fewer.
    mean_wait_aim: float = 0.99
    # The factor by which the bonus shrinks. Lower mends the waits sooner, and gives up more served riders.
    bonus_decay: float = 0.6
    # The least blur of the threshold. More suits buses that stray, and aims less sharply at those that do not.
    least_blur_s: float = 15

    # The first price of an overloaded trip, in trips' worth. Higher crowds less, and lengthens waits elsewhere.
    first_crowding_price: float = 0.25
    # The factor on that price while more trips are overloaded than today. Higher ends crowding sooner, and overshoots.
    crowding_price_growth: float = 2
    # The cap on that price, in trips' worth. With too few buses no price helps, and a higher one only lengthens waits.
    dearest_crowding_price: float = 4
    # How far apart today's trips may be and still tell each other's peak load. Wider is steadier, and blunts the peaks.
    load_smoothing_minutes: float = 45

    # The share of `max_route_loss` that longer waits may use up. The rest is left for what the search does not see.
    loss_share: float = 0.7
    # The factor on the weight of a route's riders when they lose more. Higher mends that sooner, and overshoots.
    rider_weight_growth: float = 1.8

    # The share of `move_charge` that a small move is spared. Higher makes more small moves, and fewer large ones.
    small_move_refund: float = 0.6


@dataclass(frozen=True)
class MinFleetTuning:
    """How `min_fleet` looks for the least fleet."""

    # Bisection ends within this share of the fleet. Finer takes more trials, and the search's noise is about as large.
    tolerance: float = 0.01
    # The largest share of the fleet that a trial takes away. More needs fewer trials, each from a less fitting start.
    step_down: float = 0.15
    # The share of the fleet that is added while targets are missed. More meets them sooner, and leaves more to bisect.
    step_up: float = 0.3
    # With this share of its fleet idle, a plan is taken to gain nothing by more. Lower gives up sooner, maybe wrongly.
    idle_share: float = 0.15
    # Beyond this multiple of today's fleet, the targets count as out of reach. Higher delays that answer.
    most_times_today: int = 4
    # Each trial after the first has this many times fewer sweeps. More is quicker, and may fail a fleet that would do.
    sweeps_divisor: int = 2
    # The first penalty on buses in those trials. Higher keeps more of the good plan that each starts from.
    softest: float = 0.3
    # The standard errors by which the targets must be beaten. More holds on more unseen days, and costs buses.
    standard_errors: float = 3
