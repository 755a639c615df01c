"""The quality gate: judges each day, and each route's day, before anything is learned from it."""
