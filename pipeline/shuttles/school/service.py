"""A solver's routes, with their riders and their scores."""

from dataclasses import dataclass
from functools import cached_property

from pipeline.foundation.arrays import Floats, Ints
from pipeline.shuttles.school.graph import NO_RIDE, Allocation, Route
from pipeline.shuttles.school.plane import along_m
from pipeline.shuttles.school.sites import Sites
from pipeline.shuttles.school.survey import Survey


@dataclass(frozen=True, eq=False, repr=False)
class ShuttleService:
    """A school's shuttle routes and who rides them, with the survey and the sites that they rest on."""

    survey: Survey
    sites: Sites
    routes: list[Route]
    allocation: Allocation

    @cached_property
    def lines(self) -> list[Floats]:
        """The points along the roads that each route drives."""
        return [self.sites.line(route) for route in self.routes]

    @cached_property
    def saving_s(self) -> Ints:
        """What each student would have saved on the day that was kept back."""
        return self.sites.unseen.savings_s(self.routes, self.allocation)

    @property
    def km(self) -> list[float]:
        """The length of each route."""
        return [round(float(along_m(line)[-1]) / 1000, 1) for line in self.lines]

    def scores(self) -> dict[str, float]:
        """Return the scorecard. The mean saving is over all students, even those who do not ride or are left out."""
        return {
            "students": self.survey.students,
            "riders": int((self.allocation.route != NO_RIDE).sum()),
            "mean_saving_s": round(int(self.saving_s.sum()) / self.survey.students, 1),
            "routes": len(self.routes),
            "longest_route_s": max(map(self.sites.graph.duration_s, self.routes), default=0),
            "km": round(sum(self.km), 1),
        }
