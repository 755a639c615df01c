"""Which buses ran, and when each called at each stop."""
