"""The search for x, and the test of where it ended."""
