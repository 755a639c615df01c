"""Departures and blocks. Solvers are pure, and share one problem, one index, one scorer and one checker."""
