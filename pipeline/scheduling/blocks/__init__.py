"""Blocks. A block is one bus's day, and an outing is the part of it from leaving the depot to coming back.

`garage` says what any blocks cost, `own` reads the agency's, `fewest` and `cheapest` make new ones, and `table` writes
them out.
"""
