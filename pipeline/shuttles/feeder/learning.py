"""Travel times that follow what the shuttles themselves take."""

from collections import defaultdict, deque
from statistics import median

from pipeline.shuttles.feeder.area import Area

LEAST_DRIVES = 3  # before a leg's time changes; their median then outvotes one breakdown
MOST_DRIVES = 15  # of a leg in one hour of the day; more are steadier, and slower to follow roadworks
HOURS = range(30)


class Learner:
    """Scales each leg of an area, hour by hour, by the median of its latest drives against the stated time."""

    def __init__(self, area: Area) -> None:
        self.area = area
        self.stated = dict(area.legs)
        self.ratios: defaultdict[tuple[int, int, int], deque[float]] = defaultdict(lambda: deque(maxlen=MOST_DRIVES))

    def learn(self, here: int, there: int, left_s: int, taken_s: int) -> None:
        """Rescale a leg of the area by one more drive, which also counts for the hours before and after its own.

        Args:
            here, there: The stations at the leg's two ends.
            left_s: When the bus left the first.
            taken_s: How long it took.
        """
        stated = self.stated[here, there]
        hour = left_s // 3600
        for near in (hour - 1, hour, hour + 1):
            self.ratios[here, there, near].append(taken_s / (stated.arrive(left_s) - left_s))
        by_hour = (self.ratios.get((here, there, hour), ()) for hour in HOURS)
        scales = [median(ratios) if len(ratios) >= LEAST_DRIVES else 1 for ratios in by_hour]
        self.area.legs[here, there] = stated.scaled(scales)
