"""A small simulated city, for the demo and the tests."""
