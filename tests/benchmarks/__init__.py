"""Benchmarks, run by nox. pytest does not collect them."""
