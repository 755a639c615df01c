"""Reviews: what a version did on the street, from the like days before it and those that ran on it."""
