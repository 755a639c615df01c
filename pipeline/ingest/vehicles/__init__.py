"""Vehicle positions, stop visits and performed trips."""
