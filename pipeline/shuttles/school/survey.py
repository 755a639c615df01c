"""What the traces show of a school and its students: the first half of the job, before any solver."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pipeline.foundation.arrays import Floats
from pipeline.foundation.errors import InputError
from pipeline.foundation.progress import log, step
from pipeline.network.patterns import Network
from pipeline.shuttles.school.candidates import Directions
from pipeline.shuttles.school.commutes import find_commutes
from pipeline.shuttles.school.fixes import read_fixes
from pipeline.shuttles.school.parameters import SchoolParameters
from pipeline.shuttles.school.profiles import Profile, profile
from pipeline.shuttles.school.streets import Streets, read_streets


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """The school, its bell, and how each student gets there. Students are numbered in the order of `profiles`."""

    streets: Streets
    school: Floats  # (east, north)
    bell_s: int
    profiles: Mapping[str, Profile]
    left_out: Mapping[str, str]  # the other students, with the reason
    fixes_set_aside: Mapping[str, int]

    @property
    def students(self) -> int:
        """The number of students, with those who are left out."""
        return len(self.profiles) + len(self.left_out)

    @property
    def students_left_out(self) -> dict[str, int]:
        """How many students are left out, by reason."""
        return dict(sorted(Counter(self.left_out.values()).items()))


def take_survey(fixes_file: Path, roads_file: Path, network: Network, parameters: SchoolParameters) -> Survey:
    """Read the map and the fixes, and find the school, its bell, and each student's way to it.

    Args:
        fixes_file: The table of students' location fixes.
        roads_file: The OpenStreetMap extract.
        network: The transit that students may ride today.
    """
    with step("Reading the map"):
        streets = read_streets(roads_file)
    school = None
    if parameters.school_lat is not None and parameters.school_lon is not None:
        school = streets.plane.points(parameters.school_lat, parameters.school_lon)
        if not streets.covers(school):
            raise InputError(
                f"{roads_file}: school_lat and school_lon are off this map; check that they are not swapped."
            )
    with step("Finding homes and trips"):
        fixes = read_fixes(fixes_file, streets, parameters, network.feed.time_zone)
        _warn(fixes_file, "fixes set aside", fixes.set_aside)
        commutes = find_commutes(fixes, streets, school, parameters.bell_s)
    with step(f"Finding the ways of {len(commutes.commuters):,} students"):
        directions = Directions(streets, network, commutes.school, commutes.usual_date, commutes.bell_s)
        if not directions.transit.reaches_school:
            log.warning("%s: nothing in the feed runs to the school before the bell.", network.feed.path)
        profiles = {student: profile(commuter, directions) for student, commuter in commutes.commuters.items()}
    survey = Survey(streets, commutes.school, commutes.bell_s, profiles, commutes.left_out, fixes.set_aside)
    _warn(fixes_file, "students left out", survey.students_left_out)
    return survey


def _warn(file: Path, what: str, counts: Mapping[str, int]) -> None:
    """Log a warning with these counts by reason, if there are any."""
    if counts:
        reasons = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in counts.items())
        log.warning("%s: %s: %s.", file, what, reasons)
