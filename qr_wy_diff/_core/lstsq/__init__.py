"""Least squares at any rank: `decomposition` finds the rank, and `rule` is the solver."""
