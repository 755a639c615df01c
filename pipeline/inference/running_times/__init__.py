"""Estimates how long each link, from one stop to the next, takes through the day."""
