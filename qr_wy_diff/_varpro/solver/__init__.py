"""The search for x, and the test of where it ended.

One solver serves one fit and a block of them. It sees the problem as an `Objective`, and
computes by the `Ops` of that objective.
"""
