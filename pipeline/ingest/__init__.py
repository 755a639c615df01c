"""Tap files to rides.

Each file is first staged: typed, pseudonymised and split by service date. Each date is then built
from the staged rows of all its files, so a late or replaced file re-does only its own dates.
"""
