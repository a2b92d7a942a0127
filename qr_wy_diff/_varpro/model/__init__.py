"""The caller's functions, and their derivative."""
