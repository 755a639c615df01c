"""How long each link between two stops takes, through the day."""
