"""Infers from rides what a plan needs: the buses that ran, link times, destinations, arrivals and waits.

Each day is worked out on its own and kept as sums (`day`). A window of days then adds them up (`window`).
"""
