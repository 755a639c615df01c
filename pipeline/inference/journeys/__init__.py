"""Where riders got off."""
