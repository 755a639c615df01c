"""The revision of each step that stores its results.

A step's stamp covers its revision. Raise one whenever the step would make something else of the same inputs: after an
upgrade the step is then done again, and so is all that rests on it.
"""

REVISIONS = {
    "staged": 3,  # how a file is read; only files that are still in their folder can be read again
    "staged_vehicles": 2,
    "rides": 3,
    "matched": 5,
    "checks": 3,
    "buses": 8,
    "passengers": 3,
    "models": 5,
    "services": 3,
    "solved": 7,
    "handed_on": 4,
    "reviews": 1,
    "warehouse": 5,
}
