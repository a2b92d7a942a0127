"""The caller's arguments, checked."""
