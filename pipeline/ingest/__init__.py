"""Takes in the agency's files: taps, which become rides, and vehicle data.

Each file is first staged: typed, pseudonymised and split by service date. Each date is then built
from the staged rows of all its files, so a late or replaced file re-does only its own dates.
"""
