"""The demo's feeder plan: small buses for the simulated riders who go to the station in the morning."""

from pathlib import Path

from pipeline.demo.city import TERMINALS


def feeder_plan(inputs: Path) -> str:
    """The plan's table for taptable.toml. It uses the city's own taps, so it writes no inputs."""
    return f"""[plans.feeder]
kind = "feeder"
hub = "{TERMINALS[0, 0]}"
hours = [06:30:00, 09:30:00]
iterations = 800
"""
