"""The quality checks, which judge each day, and each route's day, before anything is learned from it."""
