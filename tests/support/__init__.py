"""Helpers, references and stand-ins for the tests."""
