"""Estimates when riders came to their stops, and picks the riders that a plan learns from and is scored on."""
