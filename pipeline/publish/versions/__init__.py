"""Version folders, and the decisions that promote them."""
