"""The constants of the search for duties, each with what it trades. They are not settings: no user can change them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CuttingTuning:
    """How long column generation, the dive and the recuts go on, and how they move."""

    # The prices of a second on the road at which the first duties are found, before any program is solved.
    first_prices: tuple[float, ...] = (1.2, 1.12, 1.08)
    # The least half-width of the box in which a task's price may move in a round. Less is steadier, but slower.
    least_box_s: float = 40
    # The factors on that half-width where the price is at the box's edge, and where it is not.
    box_growth: float = 2
    box_decay: float = 0.7
    # Column generation ends once the pay is within this share of its lower bound. Less pays less, and takes longer.
    gap: float = 0.002
    # The most rounds of it before the dive, and after each step of the dive. More pay less, and take longer.
    first_rounds: int = 50
    later_rounds: int = 10
    # The pay has stalled once a round changes it by less than this share.
    stalled_share: float = 0.0003
    # The nodes that each search for a duty may expand, before the pay stalls and after. More tighten the bound.
    quick_branches: int = 30
    thorough_branches: int = 1000
    # The duties that are kept for each task. Beyond that, those with the highest reduced costs are dropped.
    duties_a_task: int = 6

    # The share of the remaining duties that each step of the dive aims to fix. Less pays less, and takes longer.
    dive_share: float = 0.1
    # How much of a duty the program must choose for it to be fixed: until that aim is met, and after.
    likely_share: float = 0.5
    sure_share: float = 0.95
    # With this few tasks left, an integer program ends the dive. More take longer.
    last_tasks: int = 20
    # The rounds of pricing at random prices that find duties for that program. More take longer.
    random_rounds: int = 15
    # The mean and the standard deviation of what is added to each price then, in quarters of a duty's mean pay.
    noise_mean: float = 0.2
    noise_deviation: float = 0.5

    # The most times that some duties are cut again. More pay less, and take longer.
    recuts: int = 10
    # Recuts end once the pay is within this share of its lower bound. Less takes longer.
    near_enough: float = 0.0025
    # The most duties in one recut. More find more, and each recut takes longer.
    recut_duties: int = 30
    # The mean of the noise on each duty's waste, by which they are chosen. More varies the choice, and aims it less.
    recut_noise_s: float = 300
