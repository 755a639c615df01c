"""A workspace: its settings, its folders, and the format that they are stored in."""
