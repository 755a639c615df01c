"""The gate's objections, as a report heads them."""

from pipeline.scheduling.objections import Kind

KIND_WORDS: dict[Kind, str] = {
    "rule": "It breaks a rule",
    "limit": "It is over its budget",
    "no_gain": "It shows no gain",
    "harm": "It harms riders",
    "less_punctual": "It is less punctual",
    "unlike_street": "The model is unlike the street",
    "coverage": "It leaves people out",
    "validator": "Its GTFS is not valid",
}
