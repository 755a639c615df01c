"""The demo's feeder plan: small buses for the simulated riders who go to the station in the morning."""

from pipeline.demo.streets import TERMINALS


def feeder_plan() -> str:
    """Return the feeder plan's table for taptable.toml. The plan uses the town's own taps."""
    return f"""[plans.feeder]
kind = "feeder"
hub = "{TERMINALS[0, 0]}"
hours = [07:00:00, 09:00:00]
radius_m = 1400
max_wait_s = 900
iterations = 800
"""
